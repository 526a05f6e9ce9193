"""From tracers to a concentration whose noise does not steer sperm.

Counting tracers fails at the plume's edge, four decades below its centre. So the field is a smooth guide, the sum
of a Gaussian fitted to each cloud, times a correction: tracers counted over tracers that the guide expects. The
correction is averaged over ever narrower neighbourhoods, and applied only where it stands out from the noise.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsperm.fields.grid import Grid
from torchsperm.fields.tracers import Cloud
from torchsperm.numerics.lookup import locate
from torchsperm.numerics.vectors import Vector

# Of the averaging kernels, in nodes. Repeating one removes more of the guide's bias than of the signal.
_WIDTHS = (8.0, 4.0, 4.0, 2.5, 2.5, 2.5, 2.5, 1.6, 1.6)
# The local mean of (misfit / counting error)² at which half of a correction is applied. Noise alone gives a few,
# since each tracer is counted at many ages.
_SIGNIFICANT = 16.0


def deposit(grid: Grid, position: Vector) -> Tensor:
    """The number of tracers at each node, each shared among its eight neighbours. Those off the grid are left out."""
    coordinates = grid.coordinates(position)
    on_grid = torch.stack([(at >= 0) & (at <= nodes - 1) for at, nodes in zip(coordinates, grid.shape, strict=True)])
    (i, along), (j, across), (k, up) = map(locate, coordinates, grid.shape)
    counts = along.new_zeros(math.prod(grid.shape))
    corner, present = ((i * grid.shape[1] + j) * grid.shape[2] + k).long(), on_grid.all(0)
    for (di, wi), (dj, wj), (dk, wk) in itertools.product(*(enumerate((1 - f, f)) for f in (along, across, up))):
        counts.index_add_(0, corner + (di * grid.shape[1] + dj) * grid.shape[2] + dk, wi * wj * wk * present)
    return counts.reshape(grid.shape)


def water_volumes(grid: Grid, egg_radius: float) -> Tensor:
    """The volume of water that each node stands for, with its mirror images, µm³."""
    sides = []
    for at, below, above in zip(grid.axes(), grid.axes(-0.5), grid.axes(0.5), strict=True):
        sides.append(above.clamp(max=at[-1]) - below.clamp(min=at[0]))
    nodes = grid.nodes()
    distance = nodes.dot(nodes).sqrt().clamp(min=1e-6 * egg_radius)
    x, y, z = sides[0][:, None, None], sides[1][None, :, None], sides[2][None, None, :]
    # A node's share of tracers has the variance side²/6 along each axis; this is the part outside the egg.
    blur = (((x * nodes.x) ** 2 + (y * nodes.y) ** 2 + (z * nodes.z) ** 2) / 6).sqrt() / distance + 1e-6 * egg_radius
    return (4 if grid.folded else 1) * x * y * z * torch.special.ndtr((distance - egg_radius) / blur)


def smooth_concentration(grid: Grid, clouds: Sequence[Cloud], egg_radius: float, resolution: float = 1.0) -> Tensor:
    """c/Q in s/µm³ at the grid's nodes."""
    nodes, volumes = grid.nodes(), water_volumes(grid, egg_radius)
    guide = mass = squared_mass = torch.zeros(grid.shape, dtype=volumes.dtype)
    for cloud in clouds:
        share = cloud.duration / len(cloud.position.x)
        counts = deposit(grid, cloud.position)
        mass, squared_mass = mass + share * counts, squared_mass + share**2 * counts
        guide = guide + cloud.duration * _gaussian_like(cloud.position, nodes, grid.folded)

    # With more tracers the kernels narrow, as their number to the power −1/5, while the nodes get closer.
    return _corrected(guide, volumes, mass, squared_mass, [width * resolution**0.8 for width in _WIDTHS])


def _corrected(guide: Tensor, volumes: Tensor, mass: Tensor, squared_mass: Tensor, widths: list[float]) -> Tensor:
    """Scale the guide towards the tracers' mass, with ever narrower kernels."""
    mass_of_one = (_blurred(squared_mass, widths[0]) + 1e-30) / (_blurred(mass, widths[0]) + 1e-30)
    for width in widths:
        found, expected = _blurred(mass, width), _blurred(guide * volumes, width) + 1e-30
        # The kernel averages over (2√π·width)³ nodes. Finding none where many are expected is evidence too.
        variance = 0.5 * (found + expected) * mass_of_one / (2 * math.sqrt(math.pi) * width) ** 3
        evidence = _blurred((found - expected) ** 2 / variance, 1.5 * width)
        trust = evidence**3 / (evidence**3 + _SIGNIFICANT**3)
        guide = guide * (1 + trust * (found / expected - 1)).clamp(min=0.05)
    return guide


def _gaussian_like(cloud: Vector, nodes: Vector, folded: bool) -> Tensor:
    """The density at `nodes` of the Gaussian with the cloud's mean and covariance."""
    points = cloud.stack()
    mean = points.new_zeros(3) if folded else points.mean(0)
    covariance = (points - mean).T @ (points - mean) / len(points)
    if folded:
        covariance = covariance * points.new_tensor([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    rounding = torch.linalg.inv(torch.linalg.cholesky(covariance))
    offset = nodes - Vector(*mean)
    rounded = Vector(*(offset.dot(Vector(*row)) for row in rounding))
    return (2 * math.pi) ** -1.5 * rounding.diagonal().prod() * torch.exp(-0.5 * rounded.dot(rounded).clamp(max=100))


def _blurred(values: Tensor, width: float) -> Tensor:
    for _ in range(3):
        index = torch.arange(values.shape[0], dtype=values.dtype)
        kernel = torch.exp(-0.5 * ((index[:, None] - index) / width).square().clamp(max=50))
        values = torch.tensordot(values, kernel / (math.sqrt(2 * math.pi) * width), dims=([0], [0]))
    return values
