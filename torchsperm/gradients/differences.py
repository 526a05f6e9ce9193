"""Central differences of P with common random numbers, as a check on autograd that shares none of its code."""

import dataclasses

import numpy as np

from torchsperm.dynamics.batch import Engine
from torchsperm.fields.plume import plume_key, plume_of
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.chunks import Task, run_tasks
from torchsperm.sampling.estimator import Array, Estimator, Tally

REPLICATES = 16
_RELATIVE_STEP = 0.1


def shifted_pair(estimator: Estimator, name: str) -> tuple[Estimator, Estimator, float]:
    """The estimator with one parameter lowered and raised, and the distance between the two values."""
    arena, scenario = estimator.arena, estimator.arena.scenario
    step = _RELATIVE_STEP * (scenario.baseline if name == "c_bg" else getattr(scenario, name))
    if name == "c_bg" and scenario.c_bg < step:  # only the sum matters, and c_bg cannot go below 0
        name = "threshold"

    def shifted(change: float) -> Estimator:
        moved = scenario.replace(**{name: getattr(scenario, name) + change})
        field = arena.system.field
        if scenario.steers and name != "threshold" and plume_key(moved) != plume_key(scenario):
            field = plume_of(moved).field
        return dataclasses.replace(estimator, arena=Arena.of(moved, field))  # type: ignore[type-var]

    return shifted(-step), shifted(step), 2 * step


def paired_tallies(pair: tuple[Estimator, ...], cells: int, seeds: list[int], engine: Engine) -> list[list[Tally]]:
    """For each estimator of the pair, one tally for each seed."""
    return [run_tasks([Task(estimator, cells, seed, "") for seed in seeds], engine) for estimator in pair]


def jackknifed_slope(pair: tuple[Estimator, ...], tallies: list[list[Tally]], distance: float) -> tuple[float, float]:
    """The difference quotient and its standard error, from leaving out one replicate at a time."""

    def slope(without: int | None) -> float:
        low, high = (
            estimator.curve(sum(kept[1:], kept[0])).p[-1]
            for estimator, side in zip(pair, tallies, strict=True)
            for kept in [[tally for index, tally in enumerate(side) if index != without]]
        )
        return float(high - low) / distance

    left_out: Array = np.array([slope(index) for index in range(len(tallies[0]))])
    return slope(None), float(left_out.std() * np.sqrt(len(left_out) - 1))
