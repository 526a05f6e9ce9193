"""Tabulated values that many cells share."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Lookup:
    """Flat rows of `size` numbers. In a batch, those of all conditions lie end to end, and `slot` is a cell's first."""

    values: Tensor
    size: int
    slot: Tensor

    @staticmethod
    def of(values: Tensor) -> "Lookup":
        return Lookup(values.reshape(-1), values.numel(), values.new_zeros(()))

    def __getitem__(self, index: Tensor) -> Tensor:
        return self.values[self.slot.to(torch.int32) * self.size + index]

    def row(self, number: Tensor) -> Tensor:
        """The whole row [..., entry] that lies `number` rows after a cell's first."""
        return self.values.view(-1, self.size)[self.slot.to(torch.int32) + number]

    def neighbours(self, index: Tensor, shift: int = 0) -> tuple[Tensor, Tensor]:
        """The value at `index` + `shift` and the one after it, which compile to a single load."""
        first = self.slot.to(torch.int32) * self.size + index
        if self.values.requires_grad:  # the gradient of overlapping windows would be twice the table's size
            return self.values[first + shift], self.values[first + (shift + 1)]
        this, following = self.values.unfold(0, 2, 1)[first + shift].unbind(-1)
        return this, following


@dataclass(frozen=True)
class Timeline:
    """For each egg, `rows` rows that follow each other in time. Time 0 is at the fractional row `start`."""

    table: Lookup
    rows: Tensor
    start: Tensor
    rows_per_second: Tensor

    @staticmethod
    def of(values: Tensor, rows_per_second: float, start: float = 0.0) -> "Timeline":
        """From `values` [egg, row, entry], at the first egg."""
        table = Lookup(values.reshape(-1), values.shape[2], values.new_zeros(()))
        return Timeline(table, *values.new_tensor([values.shape[1], start, rows_per_second]))

    def for_eggs(self, egg: Tensor) -> "Timeline":
        """With an egg for each cell."""
        return replace(self, table=replace(self.table, slot=egg * self.rows))

    def at(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """The row [..., entry] that holds at `time`, and the fraction of it that has passed."""
        row, fraction = locate(self.start + time * self.rows_per_second, self.rows + 1)
        return self.table.row(row), fraction


def locate(coordinate: Tensor, nodes: Tensor | int) -> tuple[Tensor, Tensor]:
    """The node below `coordinate` and the fraction beyond it. Outside the nodes, the nearest end counts."""
    # A comparison with NaN is false, so a failed path reads node 0 and never outside the table.
    inside = torch.where(coordinate > 0, torch.where(coordinate < nodes - 1, coordinate, nodes - 1.0), 0.0)
    below = torch.where(inside < nodes - 2, inside.floor(), nodes - 2.0)
    return below.to(torch.int32), inside - below


def mix(low: Tensor, high: Tensor, fraction: Tensor) -> Tensor:
    """Linear interpolation."""
    return low + fraction * (high - low)
