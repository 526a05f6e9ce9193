"""In turbulence each chunk has eggs of its own: how many, and what their scatter adds to the error."""

import math
from typing import NamedTuple

import numpy as np

from torchsperm.fields.puffs import PUFF_ENTRIES, STRAIN_ENTRIES
from torchsperm.fields.spreading import puff_count
from torchsperm.model.scenario import Scenario
from torchsperm.model.turbulence import Intervals
from torchsperm.sampling.estimator import REPORTED_TIMES, Array, ProbabilityByTime, Tally, accumulated_by

MOST_BYTES = 110e6  # of a chunk's tables
# An egg's tables cost the more the more intervals they have, and more cells then share it.
_INTERVALS_A_CELL, _FEWEST_CELLS, _MOST_CELLS = 8, 32, 256
_STEPS_A_PLUME_ROW = 40  # an interval of an egg's tables takes as long as this many steps of a cell
_STEPS_A_FLOW_ROW = 8  # and without a plume, this many
_LEAST_EGG_VARIANCE = 0.1  # over P²; a first round may see less than there is
_MOST_CHOSEN_CELLS = 2048  # so that a chunk keeps enough eggs for their scatter


def has_own_eggs(scenario: Scenario) -> bool:
    """Whether eggs differ, so that P is a mean over them."""
    return scenario.is_turbulent and scenario.shear_rate > 0


def _bytes_an_egg(scenario: Scenario) -> int:
    plume = 2 * STRAIN_ENTRIES + 2 * PUFF_ENTRIES * (puff_count(scenario) + 1) if scenario.steers else 0
    _, before, during = Intervals.of(scenario)
    return 4 * ((before + during) * STRAIN_ENTRIES + during * plume)


def egg_count(scenario: Scenario, cells: int, cells_an_egg: float | None = None) -> int:
    """The eggs among which a chunk's cells are shared. It takes two to see their scatter."""
    _, before, during = Intervals.of(scenario)
    each = cells_an_egg or min(max((before + during) / _INTERVALS_A_CELL, _FEWEST_CELLS), _MOST_CELLS)
    return max(min(cells, 2), min(math.ceil(cells / each), int(MOST_BYTES / _bytes_an_egg(scenario))))


def best_cells_an_egg(scenario: Scenario, curve: ProbabilityByTime, tally: Tally) -> float | None:
    """How many cells should share an egg for the least variance at a given cost, as in any two-stage sample."""
    if not curve.p[-1]:
        return None
    _, before, during = Intervals.of(scenario)
    egg_cost = (before + during) * (_STEPS_A_PLUME_ROW if scenario.steers else _STEPS_A_FLOW_ROW)
    cell_cost = max(tally.steps / tally.cells, 1)
    between_eggs = max(curve.egg_variance + curve.egg_variance_se, _LEAST_EGG_VARIANCE)
    between_cells = max(curve.variance[-1] / curve.p[-1] ** 2 - curve.egg_variance / curve.eggs, 0) * tally.cells
    return min(max(math.sqrt(between_cells * egg_cost / (between_eggs * cell_cost)), _FEWEST_CELLS), _MOST_CHOSEN_CELLS)


def table_bytes(scenario: Scenario, cells: int) -> int:
    """The memory that a chunk's own tables take."""
    return egg_count(scenario, cells) * _bytes_an_egg(scenario) if has_own_eggs(scenario) else 0


class EggHits(NamedTuple):
    """The time and the weight of each, what it adds to the sum of the launches' squared weights, and its egg."""

    time: Array
    weight: Array
    square: Array
    egg: np.ndarray


def egg_sums(hits: EggHits, eggs: int, cells: int, exposure: float, trials: float = math.inf) -> Array:
    """The variance of a chunk's total by reported time, from its eggs alone, and then four sums for `with_eggs`.

    `trials` are the independent draws at each egg.
    """
    if eggs < 2:
        return np.zeros(REPORTED_TIMES + 4)
    totals = accumulated_by(hits.egg, eggs, hits.time, hits.weight, exposure)
    squares = (totals - totals.mean(0)) ** 2 * (eggs / (eggs - 1))
    by_chance = np.bincount(hits.egg, hits.square, eggs) - totals[:, -1] ** 2 / trials
    excess = squares[:, -1] - by_chance / max(1 - 1 / trials, 0.5)
    return np.r_[squares.sum(0), excess.sum(), excess.var(ddof=1) * eggs, cells**2 / eggs, eggs]


def with_eggs(curve: ProbabilityByTime, tally: Tally) -> ProbabilityByTime:
    """A curve whose variance counts only the cells, with the scatter between the tally's eggs, if it has any."""
    if not tally.by_egg.any():
        return curve
    excess, its_variance, scale, eggs = tally.by_egg[REPORTED_TIMES:]
    # Few eggs may happen to agree, but cannot truly scatter less than their cells do.
    variance = np.maximum(tally.by_egg[:REPORTED_TIMES] / tally.cells**2, curve.variance)
    scale *= max(curve.p[-1], curve.one_hit) ** 2
    scatter = (round(eggs), max(float(excess / scale), 0.0), math.sqrt(max(its_variance, 0.0)) / float(scale))
    return ProbabilityByTime(curve.p, variance, curve.one_hit, *scatter)
