"""A point source in the unsteady flow, as a sum of Gaussian puffs that the flow at the egg stretches and turns.

That is exact where the flow is linear, well within the vortex's core, and needs no grid.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsperm.fields.point_source import age_quadrature
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.lookup import Lookup, locate, mix
from torchsperm.numerics.vectors import Vector

if TYPE_CHECKING:
    from torchsperm.flows.unsteady import UnsteadyShear

_PUFFS = 12
_ENTRIES = 7  # ln of the peak concentration, then the lower triangle of the matrix that makes the puff round
_FLOW_NODES_PER_ROW = 4


@dataclass(frozen=True)
class PuffField:
    """Each row of the table describes the puffs at one time. A static field stays at the last row."""

    puffs: int
    first_row: Tensor
    rows_per_second: Tensor
    table: Lookup

    def concentration(self, position: Vector, time: Tensor) -> Tensor:
        width = self.puffs * _ENTRIES
        row, fraction = locate(self.first_row + time * self.rows_per_second, self.table.size // width)
        # Leading axes run over a puff's entries and over the puffs.
        column = torch.arange(width, dtype=torch.int32, device=row.device)
        index = row * width + column.reshape(_ENTRIES, self.puffs, *[1] * position.x.ndim)
        peak, xx, yx, yy, zx, zy, zz = mix(self.table[index], self.table[index + width], fraction).unbind()
        x, y, z = position.x, position.y, position.z
        rounded = Vector(xx * x, yx * x + yy * y, zx * x + zy * y + zz * z)
        return torch.exp((peak - 0.5 * rounded.dot(rounded)).clamp(min=-60)).sum(0)


def puff_field(scenario: Scenario, flow: "UnsteadyShear") -> tuple[PuffField, float]:
    """The field, and the largest standard deviation that a puff reaches, in µm."""
    intervals = flow.frames.size // 4 - 1
    interval = scenario.exposure_time / intervals
    ends = torch.arange(0, intervals + 1, _FLOW_NODES_PER_ROW).clamp(min=1)
    count = round(_PUFFS * max(1.0, scenario.field_resolution))
    youngest = min(scenario.egg_radius**2 / (24 * scenario.diffusivity), scenario.exposure_time / 100)
    fractions, weights = age_quadrature(youngest / scenario.exposure_time, 1.0, count)
    ages = ends[:, None] * fractions  # in intervals
    whole = ages.round().long().clamp(min=1)
    covariance = _spreading(flow, intervals, interval, ends[:, None].expand_as(whole), whole)
    covariance = covariance * (2 * scenario.diffusivity * ages / whole)[..., None, None]

    rounding = torch.linalg.inv(torch.linalg.cholesky(covariance))
    mass = scenario.source_strength * interval * ends[:, None] * weights
    peak = (mass * (2 * math.pi) ** -1.5).log() + rounding.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    table = torch.cat([peak[..., None], rounding[(..., *torch.tril_indices(3, 3))]], dim=-1)
    last = len(ends) - 1
    clock = table.new_tensor([0, last / scenario.exposure_time] if scenario.evolving_field else [last, 0])
    oldest = covariance[:, -1] if scenario.evolving_field else covariance[-1]
    return PuffField(count, clock[0], clock[1], Lookup.of(table.mT)), float(torch.linalg.eigvalsh(oldest).max().sqrt())


def _spreading(flow: "UnsteadyShear", intervals: int, interval: float, ends: Tensor, lengths: Tensor) -> Tensor:
    """∫F·Fᵀ ds over the `lengths` intervals before each of `ends`, with F the flow's map from s to the end.

    Spans of 1, 2, 4, ... intervals are joined, which never subtracts large numbers.
    """
    along, across = flow.axes((torch.arange(intervals + 1, dtype=torch.float64) - 0.5) * interval)
    identity = torch.eye(3, dtype=torch.float64)
    # The gradient of simple shear squares to zero, so this is its exponential.
    span_map = identity + interval * along.stack()[:, :, None] * across.stack()[:, None]
    halfway = 0.5 * (identity + span_map)
    span_spread = interval * halfway @ halfway.mT
    total_map = identity.expand(*ends.shape, 3, 3).clone()
    total, cursor = torch.zeros_like(total_map), ends.clone()
    for span in (2**level for level in range(intervals.bit_length())):
        used = (lengths & span) > 0
        later, at = total_map[used], cursor[used]
        total[used] += later @ span_spread[at] @ later.mT
        total_map[used] = later @ span_map[at]
        cursor[used] -= span
        span_spread = span_spread + span_map @ span_spread.roll(span, 0) @ span_map.mT
        span_map = span_map @ span_map.roll(span, 0)
    return total
