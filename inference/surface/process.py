"""The Gaussian process of one emulator, given its nodes and their Monte Carlo errors."""

import torch
from torch import Tensor

from torchsperm.inference.surface.kernel import Covariance, noisy_cholesky
from torchsperm.inference.surface.node import Node


class Process:
    """The posterior of the log hazard. Points are [count, axes]. The kernel is fitted, starting from `start`."""

    def __init__(self, start: Covariance, points: Tensor, nodes: list[Node]) -> None:
        self.points, self.nodes = points, nodes
        self.values = points.new_tensor([node.value for node in nodes])
        self.errors = points.new_tensor([node.error for node in nodes])
        departures = self.values - start.trend(points)
        self.level = departures.mean()
        self.kernel = start.fitted(points, departures - self.level, self.errors)
        self._lower = noisy_cholesky(self.kernel(points, points), self.errors)
        self.weights = self.solve((departures - self.level)[:, None])[:, 0]

    def solve(self, columns: Tensor) -> Tensor:
        """The inverse of the nodes' covariance, errors included, times `columns`."""
        return torch.cholesky_solve(columns, self._lower)

    def mean(self, points: Tensor) -> Tensor:
        """The expected log hazard."""
        return self.level + self.kernel.trend(points) + self.kernel(points, self.points) @ self.weights

    def covariance(self, points: Tensor) -> Tensor:
        """What remains uncertain, [count, count]."""
        explained = torch.linalg.solve_triangular(self._lower, self.kernel(self.points, points), upper=False)
        return self.kernel(points, points) - explained.T @ explained
