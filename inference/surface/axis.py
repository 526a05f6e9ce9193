"""One input of the emulator: its range, its coordinate, and the values at which it may be simulated."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# Distances along an axis, in e-foldings.
_LEVEL_SPACING = 0.2
_NARROWEST_GAP = 0.3  # a table's values that lie closer are taken for jitter
_ROUND_NUMBERS = (1, 1.5, 2, 3, 5, 7, 10)


@dataclass(frozen=True)
class Span:
    """Every value from `low` to `high`."""

    low: float
    high: float


@dataclass(frozen=True)
class Axis:
    """The coordinate is ln(value + offset): linear near 0, logarithmic far above the offset.

    Attributes:
        levels: the values that a node may have. Similar fits meet on them, and so share cached nodes.
        needed: the levels at which a fit reads the surface: a table's own values, or all.
    """

    name: str
    offset: float
    levels: tuple[float, ...]
    needed: tuple[float, ...]

    @classmethod
    def covering(cls, name: str, values: Span | Sequence[float], offset: float) -> "Axis":
        """A table's values are levels if they are few and distinct. Otherwise levels are even, so jitter is free."""
        if isinstance(values, Span):
            levels = _levels([values.low, values.high], offset)
            return cls(name, offset, levels, levels)
        distinct = sorted(set(values))
        if all(math.log((b + offset) / (a + offset)) >= _NARROWEST_GAP for a, b in itertools.pairwise(distinct)):
            return cls(name, offset, _levels(distinct, offset), tuple(distinct))
        low, high = distinct[0], distinct[-1]
        # Rounding outward lets similar tables share nodes. Other inputs have limits that it might cross.
        if name in ("shear_rate", "exposure_time", "egg_density"):
            low = 0.0 if low < offset else max(r for r in _round_numbers(low) if r <= low)
        if name in ("shear_rate", "exposure_time"):
            high = min(r for r in _round_numbers(high) if r >= high)
        return cls.covering(name, Span(low, high), offset)

    @property
    def span(self) -> Span:
        """The range that is simulated."""
        return Span(self.levels[0], self.levels[-1])

    @property
    def width(self) -> float:
        """The length of the range, in e-foldings."""
        return math.log((self.levels[-1] + self.offset) / (self.levels[0] + self.offset))

    @property
    def middle(self) -> float:
        """The value plus the offset, halfway along."""
        return (self.levels[0] + self.offset) * math.exp(self.width / 2)

    def at(self, fractions: Tensor) -> Tensor:
        """The values at these fractions of the way along."""
        low, high = self.levels[0], self.levels[-1]
        values = low + (low + self.offset) * torch.expm1(self.width * fractions)
        return torch.where(fractions >= 1, high, values.clamp(low, high))

    def fraction(self, values: Tensor) -> Tensor:
        """The inverse of `at`."""
        return ((values + self.offset) / (self.levels[0] + self.offset)).log() / self.width

    def nearest(self, fractions: Tensor, only_needed: bool = False) -> Tensor:
        """The levels nearest to these fractions of the way along."""
        levels = torch.tensor(self.needed if only_needed else self.levels, dtype=torch.float64)
        return levels[(fractions[:, None] - self.fraction(levels)).abs().argmin(1)]


def _levels(anchors: list[float], offset: float) -> tuple[float, ...]:
    """The anchors, with the gaps between them halved until they are narrow."""
    levels = set(anchors)
    for low, high in itertools.pairwise(anchors):
        width = math.log((high + offset) / (low + offset))
        parts = 2 ** math.ceil(math.log2(max(width / _LEVEL_SPACING, 4 if len(anchors) == 2 else 1)))
        inner = (float(f"{low + (low + offset) * math.expm1(width * k / parts):.3g}") for k in range(1, parts))
        levels.update(value for value in inner if low < value < high)
    return tuple(sorted(levels))


def _round_numbers(near: float) -> list[float]:
    decade = math.floor(math.log10(near))
    return [float(f"{digits}e{power}") for power in (decade - 1, decade) for digits in _ROUND_NUMBERS]
