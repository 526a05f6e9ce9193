"""Tabulated values that many cells share."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Lookup:
    """A flat table. In a batch, the tables of all conditions lie end to end and `slot` says which is a cell's."""

    values: Tensor
    size: int
    slot: Tensor

    @staticmethod
    def of(values: Tensor) -> "Lookup":
        return Lookup(values.reshape(-1), values.numel(), values.new_zeros(()))

    def __getitem__(self, index: Tensor) -> Tensor:
        # Unlike indexing, gather compiles without a test for negative indices.
        flat = (self.slot.to(torch.int32) * self.size + index).long()
        return self.values.gather(0, flat.reshape(-1)).reshape(flat.shape)


def locate(coordinate: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """The node below `coordinate` and the fraction beyond it. Outside the nodes, the nearest end counts."""
    # A comparison with NaN is false, so a failed path reads node 0 and never outside the table.
    inside = torch.where(coordinate > 0, torch.where(coordinate < nodes - 1, coordinate, nodes - 1.0), 0.0)
    below = torch.where(inside < nodes - 2, inside.floor(), nodes - 2.0)
    return below.to(torch.int32), inside - below


def mix(low: Tensor, high: Tensor, fraction: Tensor) -> Tensor:
    """Linear interpolation. `torch.lerp` compiles to more work."""
    return low + fraction * (high - low)
