"""What the three estimators have in common."""

import operator
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from torchsperm.dynamics.batch import Arrival, Launch
from torchsperm.sampling.arena import Arena

Array = NDArray[np.float64]

# P(t) is reported at this many evenly spaced times, the last of which is the exposure time.
REPORTED_TIMES = 64


@dataclass(frozen=True)
class Tally:
    """Sums over the cells of a chunk. Their size is fixed, and those of several chunks add.

    `by_egg` holds the sums for the scatter between eggs, in turbulence. `lessons` for a guide belong to a single
    chunk, and a sum has none.
    """

    cells: int
    hits: int
    steps: int
    sums: Array
    by_egg: Array = field(default_factory=lambda: np.zeros(1))
    lessons: Array | None = None

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*map(operator.add, self._addends(), other._addends()))

    def __sub__(self, other: "Tally") -> "Tally":
        return Tally(*map(operator.sub, self._addends(), other._addends()))

    def _addends(self) -> tuple[int, int, int, Array, Array]:
        return self.cells, self.hits, self.steps, self.sums, self.by_egg


class ProbabilityByTime(NamedTuple):
    """P and its variance at the reported times. `one_hit` is about what a single further hit would add to P.

    `egg_variance` is the variance of the final P between eggs, over its mean squared.
    """

    p: Array
    variance: Array
    one_hit: float
    eggs: int = 0
    egg_variance: float = 0.0
    egg_variance_se: float = 0.0


# A chunk asks for paths, gets their ends, and finally returns its tally. That lets many chunks share each batch.
Chunk = Generator[list[Launch], list[Arrival], Tally]


class Estimator(Protocol):
    """One way to estimate the encounter probability of an arena."""

    @property
    def name(self) -> str: ...

    @property
    def arena(self) -> Arena: ...

    @property
    def paths_per_cell(self) -> float: ...

    def sample(self, cells: int, generator: torch.Generator) -> Chunk: ...

    def curve(self, tally: Tally) -> ProbabilityByTime: ...

    def probability(self, tally: Tally) -> float:
        """The last P of `curve`, without the work for its variance."""


def accumulated(times: Array, weights: Array, exposure_time: float) -> Array:
    """The total weight of the events up to each reported time."""
    return accumulated_by(np.zeros(len(times), dtype=int), 1, times, weights, exposure_time)[0]


def accumulated_by(group: np.ndarray, groups: int, times: Array, weights: Array, exposure_time: float) -> Array:
    """The same as [group, reported time], for events that each belong to one of the `groups`."""
    bins = np.clip((times * (REPORTED_TIMES / exposure_time)).astype(int), 0, REPORTED_TIMES - 1)
    sums = np.bincount(group * REPORTED_TIMES + bins, weights, groups * REPORTED_TIMES)
    return sums.reshape(groups, REPORTED_TIMES).cumsum(1).astype(np.float64)


def steps_taken(arrivals: list[Arrival]) -> int:
    return sum(int(arrival.progress.steps.ceil().long().sum()) for arrival in arrivals)
