"""A flow that the user gives as a function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsperm.flows.base import LocalFlow
from torchsperm.numerics.vectors import Vector

# Central differences over this fraction of the distance from the egg's centre balance truncation against
# float32 rounding; both are then near 10⁻⁴.
_DIFFERENCE_STEP = 2e-3


@dataclass(frozen=True)
class CustomFlow:
    """`function(x, y, z, t, shear_rate)` gives the velocity. Its gradient comes from central differences."""

    function: Callable[..., Any]
    shear_rate: Tensor
    incompressible: ClassVar[bool] = False

    def velocity(self, position: Vector, time: Tensor) -> Vector:
        components = self.function(position.x, position.y, position.z, time, self.shear_rate)
        return Vector(*(component + torch.zeros_like(position.x) for component in components))

    def _gradient(self, position: Vector, time: Tensor) -> list[Vector]:
        """∂u/∂x, ∂u/∂y and ∂u/∂z."""
        step = _DIFFERENCE_STEP * position.dot(position).sqrt()
        zero = torch.zeros_like(step)
        return [
            (self.velocity(position + shift, time) - self.velocity(position - shift, time)) * (0.5 / step)
            for shift in (Vector(step, zero, zero), Vector(zero, step, zero), Vector(zero, zero, step))
        ]

    def local(self, position: Vector, time: Tensor, direction: Vector) -> LocalFlow:
        by_x, by_y, by_z = self._gradient(position, time)
        vorticity = Vector(by_y.z - by_z.y, by_z.x - by_x.z, by_x.y - by_y.x)
        along = by_x * direction.x + by_y * direction.y + by_z * direction.z
        strain = along - vorticity.cross(direction) * 0.5
        return LocalFlow(self.velocity(position, time), vorticity, strain, by_x.x + by_y.y + by_z.z)
