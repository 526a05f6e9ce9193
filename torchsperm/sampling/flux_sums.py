"""The flux estimator's hits, and their sums."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsperm.sampling.arena import Arena, Starts
from torchsperm.sampling.eggs import EggHits, egg_sums
from torchsperm.sampling.estimator import REPORTED_TIMES, Array, Tally, accumulated, accumulated_by
from torchsperm.sampling.legs import Hits
from torchsperm.sampling.pasts import Past

# For each source, its starts and the number that was drawn before thinning.
Drawn = Sequence[tuple[Starts, int]]

# The rows of a tally's sums, each by reported time: the weight of hits, and its variance; the control variate, its
# variance, and its covariance with that weight; and that weight again for each time of re-entry.
WEIGHT, VARIANCE, CONTROL, CONTROL_VARIANCE, COVARIANCE = range(5)
BY_BIRTH = slice(5, 5 + REPORTED_TIMES)


class Paths(NamedTuple):
    """Paths that have hit, with the number of their launch, counted through all sources, and their egg.

    The time of `birth`, at which they entered the water, is known only for some. Each of those stands for `dated`
    paths, and the others have 0.
    """

    launch: Tensor
    egg: Tensor | None
    weight: Tensor
    time: Tensor
    birth: Tensor
    dated: Tensor

    @staticmethod
    def of(starts: Starts, hits: Hits) -> "Paths":
        own = starts.select(hits.launch)
        return Paths(hits.launch, own.egg, hits.weight, hits.time, own.time, torch.ones_like(own.time))

    def with_past(self, crossed: Tensor, past: Past, its_crossing: Tensor) -> "Paths":
        """`its_crossing` says which of the traced crossings each of the `crossed` paths comes from."""
        changed = self._replace(weight=self.weight.clone(), birth=self.birth.clone(), dated=self.dated.clone())
        changed.weight[crossed] *= past.crowding[its_crossing]
        changed.birth[crossed] -= past.age[its_crossing]
        changed.dated[crossed] = past.dated[its_crossing]
        return changed


def summed(arena: Arena, cells: int, drawn: Drawn, found: Paths, control: Tensor, steps: int) -> Tally:
    """The tally of a chunk. `control` is the control variate of each launch, whose mean is known to be 0."""
    exposure = arena.scenario.exposure_time
    sums = np.zeros((BY_BIRTH.stop, REPORTED_TIMES))
    time = found.time.double().numpy()
    weight = found.weight.double().numpy()
    launch = found.launch.numpy()
    squares = _square_increments(launch, time, weight)
    source = np.searchsorted(np.cumsum([len(starts.time) for starts, _ in drawn]), launch, side="right")
    for index, (_, count) in enumerate(drawn):
        total, squared = (accumulated(time, values * (source == index), exposure) for values in (weight, squares))
        sums[WEIGHT] += total
        sums[VARIANCE] += (squared - total**2 / count) * (count / (count - 1))
    variates = control.double().numpy()
    sums[CONTROL] = variates.sum()
    sums[CONTROL_VARIANCE] = np.square(variates).sum()
    sums[COVARIANCE] = accumulated(time, weight * variates[launch], exposure)
    born, dated = np.rint(found.birth.numpy() * (REPORTED_TIMES / exposure)).astype(int), weight * found.dated.numpy()
    is_later = (born > 0) & (dated > 0)
    sums[BY_BIRTH] = accumulated_by(born[is_later] - 1, REPORTED_TIMES, time[is_later], dated[is_later], exposure)
    tally = Tally(cells, len(np.unique(launch[weight > 0])), steps, sums)
    if found.egg is None:
        return tally
    hits = EggHits(time, weight, squares, found.egg.numpy())
    return dataclasses.replace(tally, by_egg=egg_sums(hits, arena.eggs, cells, exposure))


def controlled(sums: Array) -> tuple[Array, Array]:
    """The weight of hits by reported time, and its variance. The control variate is spread over time like the hits."""
    total = sums[WEIGHT, -1]
    share = sums[WEIGHT] / total if total > 0 else np.arange(1, REPORTED_TIMES + 1) / REPORTED_TIMES
    variance = sums[VARIANCE] + 2 * share * sums[COVARIANCE] + share**2 * sums[CONTROL_VARIANCE]
    return sums[WEIGHT] + share * sums[CONTROL], variance


def _square_increments(launch: np.ndarray, time: Array, weight: Array) -> Array:
    """What each hit adds to the square of its launch's total. The copies of one launch are not independent."""
    order = np.lexsort((time, launch))
    before = np.cumsum(weight[order]) - weight[order]
    earlier = np.empty_like(weight)
    earlier[order] = before - before[np.searchsorted(launch[order], launch[order])]
    return weight * (weight + 2 * earlier)
