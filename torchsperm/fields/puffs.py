"""A point source in a linear flow that changes in time, as a sum of Gaussian puffs. It needs no grid.

A row of a table describes one interval of time, as the water lay at its start. Positions are carried back there, so
what is interpolated changes only by diffusion. Interpolating a thin sheet while it turns would make it wobble.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsperm.numerics.lookup import Timeline
from torchsperm.numerics.vectors import Matrix, Vector

STRAIN_ENTRIES = 9  # A times the interval
# Then ln of each puff's peak concentration and the lower triangle of the matrix that makes it round; then the changes.
PUFF_ENTRIES = 7


def carried_back(strain: Matrix, position: Vector, fraction: Tensor | float) -> Vector:
    """exp(−fraction·strain)·position, to third order."""
    earlier = position
    for order in (3, 2, 1):
        earlier = position - strain.times(earlier) * (fraction / order)
    return earlier


def backward_map(strain: Matrix, fraction: Tensor | float) -> Matrix:
    """`carried_back` as a matrix."""
    return Matrix(*(carried_back(strain, axis, fraction) for axis in Matrix.identity(strain.x.x))).transposed()


def _rounded(puffs: Timeline, position: Vector, time: Tensor) -> tuple[Tensor, Vector]:
    """Along a last axis over the puffs: ln of the peak, and the position in standard deviations."""
    row, fraction = puffs.at(time)
    earlier = carried_back(Matrix.of(row[..., :STRAIN_ENTRIES].unbind(-1)), position, fraction)
    start, change = row[..., STRAIN_ENTRIES:].unflatten(-1, (2, PUFF_ENTRIES, -1)).unbind(-3)
    entries = zip(start.unbind(-2), change.unbind(-2), strict=True)
    peak, xx, yx, yy, zx, zy, zz = (value + fraction[..., None] * rise for value, rise in entries)
    x, y, z = earlier.x[..., None], earlier.y[..., None], earlier.z[..., None]
    return peak, Vector(xx * x, yx * x + yy * y, zx * x + zy * y + zz * z)


@dataclass(frozen=True)
class PuffField:
    """The plume of each egg."""

    puffs: Timeline

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        peak, rounded = _rounded(self.puffs, position, time)
        return torch.exp((peak - 0.5 * rounded.dot(rounded)).clamp(min=-60)).sum(-1)


@dataclass(frozen=True)
class MovingRegion:
    """An ellipsoid around each egg's plume, stored as a single puff whose surface is at one standard deviation."""

    puff: Timeline

    def to_ball(self, position: Vector, time: Tensor) -> Vector:
        """The linear map that takes the region to the unit ball."""
        rounded = _rounded(self.puff, position, time)[1]
        return Vector(rounded.x[..., 0], rounded.y[..., 0], rounded.z[..., 0])

    def levels(self, path: tuple[Vector, Vector, Vector], time: Tensor, dt: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As for a `Region`. Rows turn the unit ball differently, so only lengths from two times can be compared."""
        before, displacement, after = path
        start, straight, end = (
            self.to_ball(before, time),
            *(self.to_ball(at, time + dt) for at in (before + displacement, after)),
        )
        strain = Matrix.of(self.puff.at(time)[0][..., :STRAIN_ENTRIES].unbind(-1))
        swum = self.to_ball(displacement - strain.times(before) * (dt * self.puff.rows_per_second), time)
        return start.dot(start), straight.dot(straight) - start.dot(start) - swum.dot(swum), end.dot(end)
