"""A field stored as ln c on a grid that is fine at the egg and stretches along the filament."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsperm.numerics.lookup import Lookup, locate, mix
from torchsperm.numerics.vectors import Vector

_NODES_FOLDED = (96, 97, 48)
_NODES_WHOLE = (81, 81, 81)
# The spacing grows in proportion to the distance from the egg's centre plus this many egg radii.
_CORE_RADII = 1.0


@dataclass(frozen=True)
class Grid:
    """Nodes evenly spaced in ln(1 + |s|/core) along s = x, y − tilt·x and z.

    A folded grid uses the symmetries of steady shear, z → −z and (x, y) → (−x, −y), and holds a quarter of space.
    """

    shape: tuple[int, ...]
    folded: bool
    inverse_core: Tensor  # 1/µm
    tilt: Tensor
    density: Vector  # nodes per unit of the logarithm

    @staticmethod
    def covering(extent: list[float], tilt: float, egg_radius: float, folded: bool, resolution: float) -> "Grid":
        """A grid that reaches ±`extent` along each of its three coordinates."""
        shape = tuple(round((nodes - 1) * resolution) + 1 for nodes in (_NODES_FOLDED if folded else _NODES_WHOLE))
        core = _CORE_RADII * egg_radius
        density = [
            (nodes - 1 - origin) / math.log1p(reach / core)
            for nodes, origin, reach in zip(shape, _origin(shape, folded), extent, strict=True)
        ]
        numbers = torch.tensor([1 / core, tilt, *density], dtype=torch.float64)
        return Grid(shape, folded, numbers[0], numbers[1], Vector(*numbers[2:]))

    def axes(self, shift: float = 0.0) -> list[Tensor]:
        """x, y − tilt·x and z at each node number plus `shift`, µm."""
        densities = (self.density.x, self.density.y, self.density.z)
        stretched = [
            (torch.arange(nodes, dtype=density.dtype, device=density.device) + shift - origin) / density
            for nodes, origin, density in zip(self.shape, _origin(self.shape, self.folded), densities, strict=True)
        ]
        return [value.sign() * value.abs().expm1() / self.inverse_core for value in stretched]

    def nodes(self) -> Vector:
        """The positions of the nodes. The components broadcast to the grid's shape."""
        x, across, z = self.axes()
        return Vector(x[:, None, None], across[None, :, None] + self.tilt * x[:, None, None], z[None, None, :])

    def coordinates(self, position: Vector) -> list[Tensor]:
        """Positions as fractional node numbers."""
        x, across, z = position.x, position.y - self.tilt * position.x, position.z
        if self.folded:
            across = torch.where(x < 0, -across, across)
        densities = (self.density.x, self.density.y, self.density.z)
        coordinates = []
        for value, origin, density in zip((x, across, z), _origin(self.shape, self.folded), densities, strict=True):
            distance = density * torch.log(1 + value.abs() * self.inverse_core)
            coordinates.append(origin + torch.where(value < 0, -distance, distance) if origin else distance)
        return coordinates

    def interpolate(self, table: Lookup, position: Vector, offset: Tensor | int = 0) -> Tensor:
        """Trilinear interpolation of the node values that start at `offset` in `table`."""
        (i, along), (j, across), (k, up) = map(locate, self.coordinates(position), self.shape)
        row, plane = self.shape[2], self.shape[1] * self.shape[2]
        corner = i * plane + j * row + k + offset
        edges = [mix(*table.neighbours(corner, at), up) for at in (0, row, plane, plane + row)]
        return mix(mix(edges[0], edges[1], across), mix(edges[2], edges[3], across), along)


def _origin(shape: tuple[int, ...], folded: bool) -> tuple[float, ...]:
    """The node numbers of the egg's centre."""
    return (0, (shape[1] - 1) / 2, 0) if folded else tuple((nodes - 1) / 2 for nodes in shape)


@dataclass(frozen=True)
class GridField:
    """A static field. Interpolating ln c keeps its relative error small down to the plume's faint edge."""

    grid: Grid
    log_concentration: Lookup

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        return self.grid.interpolate(self.log_concentration, position).exp()


@dataclass(frozen=True)
class GrowingField:
    """Snapshots of a growing plume on one grid, evenly spaced in √t, which is how its edge advances."""

    grid: Grid
    log_concentration: Lookup
    inverse_duration: Tensor
    age: Tensor  # of the plume at time 0

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        nodes = math.prod(self.grid.shape)
        snapshots = self.log_concentration.size // nodes
        # Snapshot k belongs to the age duration·((k + 1)/snapshots)².
        clock = snapshots * ((self.age + time) * self.inverse_duration).clamp(min=0).sqrt()
        earlier, fraction = locate(clock - 1, snapshots)
        before, after = (self.grid.interpolate(self.log_concentration, position, (earlier + k) * nodes) for k in (0, 1))
        return mix(before, after, fraction).exp() * clock.clamp(max=1) ** 2
