"""A system in which every cell has its own copy of each parameter, so one backward pass gives each cell's gradient."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchsperm.dynamics.equations import System
from torchsperm.dynamics.setup import swimmer_of
from torchsperm.fields.grid import GridField
from torchsperm.fields.plume import log_concentration
from torchsperm.flows.stokes import StokesShear
from torchsperm.numerics.lookup import Lookup
from torchsperm.numerics.packing import converted
from torchsperm.numerics.vectors import Vector
from torchsperm.sampling.arena import Arena


@dataclass(frozen=True)
class _ShiftedField:
    """A grid field to first order in the change of the shear rate, times a factor for the release rate."""

    field: GridField
    by_shear: Lookup | None
    shear_change: Tensor
    factor: Tensor

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        value = self.factor * self.field.concentration(position, time)
        if self.by_shear is None:
            return value
        return value * (1 + self.shear_change * self.field.grid.interpolate(self.by_shear, position))


@dataclass(frozen=True)
class Linearised:
    """`by_shear` is ∂(ln c)/∂α on the field's grid."""

    arena: Arena
    names: tuple[str, ...]
    by_shear: Lookup | None

    @staticmethod
    def of(arena: Arena, names: tuple[str, ...]) -> "Linearised":
        if "shear_rate" not in names or not isinstance(arena.system.field, GridField):
            return Linearised(arena, names, None)
        value = torch.tensor(arena.scenario.shear_rate, dtype=torch.float64)
        with torch.no_grad(), forward_ad.dual_level():
            dual = forward_ad.make_dual(value, torch.ones_like(value))
            tangent = forward_ad.unpack_dual(
                log_concentration(arena.scenario, overrides={"shear_rate": dual})[1]
            ).tangent
        assert tangent is not None
        return Linearised(arena, names, Lookup.of(tangent.float()))

    def copies(self, count: int) -> Tensor:
        """The parameters' values, [parameter, cell], as a leaf for autograd."""
        values = torch.tensor([getattr(self.arena.scenario, name) for name in self.names], dtype=torch.float32)
        return values[:, None].repeat(1, count).requires_grad_()

    def system(self, copies: Tensor, steering: bool = True) -> System:
        scenario, plain = self.arena.scenario, self.arena.system
        given = dict(zip(self.names, copies, strict=True))
        shear_rate, release_rate = (
            given.get(name, copies.new_tensor(getattr(scenario, name))) for name in ("shear_rate", "release_rate")
        )
        field = None
        if steering and isinstance(plain.field, GridField):
            change, factor = shear_rate - shear_rate.detach(), release_rate / release_rate.detach()
            field = _ShiftedField(plain.field, self.by_shear, change, factor)
        flow = StokesShear(shear_rate, copies.new_tensor(scenario.egg_radius))
        return dataclasses.replace(
            plain, swimmer=converted(swimmer_of(scenario, given), copies), flow=flow, field=field
        )


def gradients(output: Tensor, inputs: list[Tensor]) -> Tensor:
    """The derivatives of each cell's `output` with respect to its own column of every input, stacked by rows."""
    if not output.requires_grad:
        return torch.zeros_like(torch.cat(inputs))
    return torch.cat(torch.autograd.grad(output.sum(), inputs, retain_graph=True, materialize_grads=True))
