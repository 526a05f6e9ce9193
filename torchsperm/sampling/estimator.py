"""What the three estimators have in common."""

from collections.abc import Generator
from dataclasses import dataclass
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
    """Sums over the cells of a chunk. Their size is fixed, and those of several chunks add."""

    cells: int
    hits: int
    steps: int
    sums: Array

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.cells + other.cells, self.hits + other.hits, self.steps + other.steps, self.sums + other.sums)

    def __sub__(self, other: "Tally") -> "Tally":
        return Tally(self.cells - other.cells, self.hits - other.hits, self.steps - other.steps, self.sums - other.sums)


class ProbabilityByTime(NamedTuple):
    """P and its variance at the reported times. `one_hit` is about what a single further hit would add to P."""

    p: Array
    variance: Array
    one_hit: float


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
    bins = np.clip((times * (REPORTED_TIMES / exposure_time)).astype(int), 0, REPORTED_TIMES - 1)
    return np.bincount(bins, weights, REPORTED_TIMES).cumsum().astype(np.float64)


def steps_taken(arrivals: list[Arrival]) -> int:
    return sum(int(arrival.progress.steps.ceil().long().sum()) for arrival in arrivals)
