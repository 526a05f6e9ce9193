"""Compress the uncertainty of a process into a few independent standard normal variables."""

import torch
from torch import Tensor

from torchsperm.inference.surface.process import Process

_MOST_ANCHORS = 120
_NEGLIGIBLE = 0.005  # of the variance


def uncertainty_modes(process: Process, points: Tensor, importance: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Anchors [count, axes], and each mode as weights on the kernel at the nodes and then the anchors, [modes, both].

    The modes are the principal components of the correlation between `points`, by their `importance`.
    """
    covariance = process.covariance(points)
    scales = (importance / covariance.diagonal().clamp(min=1e-14)).sqrt()
    chosen, columns = _pivoted_cholesky(covariance * scales.outer(scales))
    _, strengths, rotation = torch.linalg.svd(columns, full_matrices=False)
    remaining = strengths.square().flip(0).cumsum(0).flip(0)
    rotation = _folded(rotation[remaining > _NEGLIGIBLE * remaining[0]], most)

    at_anchors = torch.linalg.solve_triangular(columns[chosen].tril(), rotation, upper=False, left=False)
    at_anchors = at_anchors * scales[chosen]
    at_nodes = -at_anchors @ process.solve(process.kernel(process.points, points[chosen])).T
    return points[chosen], torch.cat([at_nodes, at_anchors], dim=1)


def _pivoted_cholesky(matrix: Tensor) -> tuple[list[int], Tensor]:
    """The rows that explain most of the others, and a factor [rows, pivots] of the matrix."""
    columns = matrix.new_zeros(len(matrix), _MOST_ANCHORS)
    unexplained = matrix.diagonal().clone()
    enough = _NEGLIGIBLE * unexplained.sum()
    chosen: list[int] = []
    while len(chosen) < _MOST_ANCHORS and unexplained.sum() > enough:
        pivot = int(unexplained.argmax())
        column = (matrix[pivot] - columns @ columns[pivot]) / unexplained[pivot].sqrt()
        columns[:, len(chosen)] = column
        unexplained -= column**2
        chosen.append(pivot)
    return chosen, columns[:, : len(chosen)]


def _folded(modes: Tensor, most: int) -> Tensor:
    """Dropping the weak modes would understate the uncertainty, so several of them share one variable instead.

    That keeps the variance at a point on average, and invents some correlation between distant points.
    """
    if len(modes) <= most:
        return modes
    alone, shared = most // 2, most - most // 2
    slots = torch.arange(len(modes) - alone) % shared
    return torch.cat([modes[:alone], modes.new_zeros(shared, modes.shape[1]).index_add(0, slots, modes[alone:])])
