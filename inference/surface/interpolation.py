"""Cubic splines along one axis of a response surface, as weights on its nodes.

The weights do not depend on the nodes' values, so the nodes' errors pass through linearly, and no shape is assumed.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchsperm.errors import InputError

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Axis:
    """The nodes of one parameter. The spline runs in asinh(value/scale): linear near 0, logarithmic far above."""

    name: str
    nodes: tuple[float, ...]
    scale: float

    def coordinate(self, value: float) -> float:
        """Where `value` lies along the spline."""
        return math.asinh(value / self.scale)

    def between(self, low: float, high: float, parts: int = 2, digits: int = 3) -> list[float]:
        """The values that cut the stretch from `low` to `high` into equal parts, without its ends."""
        inner = np.linspace(self.coordinate(low), self.coordinate(high), parts + 1)[1:-1]
        return [float(f"{self.scale * math.sinh(coordinate):.{digits}g}") for coordinate in inner]

    def with_nodes(self, added: list[float]) -> "Axis":
        """A finer axis."""
        return Axis(self.name, tuple(sorted({*self.nodes, *added})), self.scale)

    def weights(self, values: Tensor) -> Tensor:
        """Each node's weight, [..., nodes], differentiable in `values`. A value beyond the nodes is an error."""
        low, high = self.nodes[0], self.nodes[-1]
        outside = (values < low * (1 - _ROUNDING)) | (values > high * (1 + _ROUNDING))
        if outside.any():
            raise InputError(
                f"{self.name} = {values[outside][0].item():g} is outside the response surface, which was simulated "
                f"from {low:g} to {high:g} and is never extrapolated."
            )
        if len(self.nodes) == 1:
            return torch.ones(*values.shape, 1, dtype=torch.float64)
        knots, coefficients = self._spline
        coordinates = torch.asinh(values / self.scale)
        piece = torch.bucketize(coordinates.detach().contiguous(), knots[1:-1])
        offset = (coordinates - knots[piece])[..., None]
        cubic, square, linear, constant = coefficients[:, piece]
        return ((cubic * offset + square) * offset + linear) * offset + constant

    @functools.cached_property
    def _spline(self) -> tuple[Tensor, Tensor]:
        knots = np.array([self.coordinate(node) for node in self.nodes])
        return torch.as_tensor(knots), torch.as_tensor(CubicSpline(knots, np.eye(len(knots)), bc_type="natural").c)
