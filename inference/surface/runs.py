"""Simulate a response surface, check it by direct runs between its nodes, and refine it where they disagree."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterable

import numpy as np
import torch

import torchsperm
from torchsperm.inference.surface.interpolation import Axis
from torchsperm.inference.surface.plan import MOST_NODES, Plan, count_nodes
from torchsperm.inference.surface.response import AXES, Check, Sheet, Surface, from_log_hazard, log_hazard
from torchsperm.model.scenario import Scenario
from torchsperm.sampling.encounter import Encounter
from torchsperm.sampling.settings import MOST_CELLS, SMALLEST_REL_ERROR, Execution, Sampling
from torchsperm.sampling.simulate import check_request

_REFINEMENTS = 3
_MOST_SCORE = 3.0
# A miss by less than this fraction of the sheet's median P is harmless, however precisely it is measured.
_HARMLESS_MISS = 0.01
# Near P = 1 a relative error says little about the hazard, and a smaller one costs almost nothing.
_NEARLY_SURE, _NEARLY_SURE_GAIN = 0.8, 3
_CELLS_TO_SPARE = 4
_RARE = 1e-3  # below this P the simulator samples differently, and its own cap on work is the right one
# The simulator warns, in these words, of a condition that missed its precision. Here the error is carried instead.
_IMPRECISE = "P lies between"

_Point = tuple[bool, tuple[float, ...]]


def check_plan(scenario: Scenario, plan: Plan, sampling: Sampling) -> None:
    """Refuse, before any work, a surface with a node that the simulator would refuse."""
    check_request([_at(scenario, point) for point in _nodes(plan)], sampling)


def simulate_surface(scenario: Scenario, plan: Plan, sampling: Sampling, execution: Execution) -> Surface:
    """The surface of `scenario` on the nodes of `plan`, with a node added wherever a check fails."""
    runs = _Runs(scenario, _capped(scenario, plan, sampling), execution)
    probes: dict[tuple[bool, int, float, float], _Point] = {}
    for refinement in range(_REFINEMENTS + 1):
        runs.ensure(_nodes(plan), "refining the response surface" if refinement else "simulating the response surface")
        sheets = {steers: runs.sheet(steers, axes) for steers, axes in plan.items()}
        stretches = [
            (steers, k, low, high)
            for steers, axes in plan.items()
            for k, axis in enumerate(axes)
            for low, high in itertools.pairwise(axis.nodes)
        ]
        probes = {key: probes.get(key) or _probe(sheets[key[0]], *key[1:]) for key in stretches}
        runs.ensure(probes.values(), "checking the response surface")
        checks = [_compare(sheets[steers], k, point[1], runs) for (steers, k, _, _), point in probes.items()]
        finer = {steers: _refined(steers, axes, checks) for steers, axes in plan.items()}
        if finer == plan or count_nodes(finer) > MOST_NODES:
            break
        plan = finer

    warnings = [warning for warning in distinct_warnings(runs.results.values()) if _IMPRECISE not in warning]
    if failed := [str(check) for check in checks if not check.passed]:
        warnings.append(
            f"The response surface changes faster than its nodes can follow, even after refining: {'; '.join(failed)}. "
            "The intervals leave out this error, so do not trust a fit that depends on those values."
        )
    return Surface(tuple(sheets.values()), tuple(checks), tuple(warnings))


def distinct_warnings(encounters: Iterable[Encounter]) -> list[str]:
    """The simulator's warnings. Of those that differ only in their numbers, the one at the lowest shear rate."""
    alike: dict[str, list[tuple[str, float]]] = {}
    for encounter in sorted(encounters, key=lambda encounter: encounter.scenario.shear_rate):
        for warning in encounter.warnings:
            wording = re.sub(r"\d[\d.,]*(e[-+]?\d+)?", "#", warning)
            alike.setdefault(wording, []).append((warning, encounter.scenario.shear_rate))
    warnings = []
    for found in alike.values():
        (first, lowest), (last, highest) = found[0], found[-1]
        spans_shear_rates = first != last and lowest < highest
        warnings.append(f"{first} Likewise at higher shear rates, up to {highest:g}/s." if spans_shear_rates else first)
    return warnings


def _capped(scenario: Scenario, plan: Plan, sampling: Sampling) -> Sampling:
    """Where P has collapsed to nearly 0, a relative error would take hours and add nothing to a fit.

    So no node gets more than a few times the cells that a straight swimmer in still water would need.
    """
    still = [_at(scenario, point) for point in _nodes(plan)]
    p = min(1.0, *(math.pi * s.egg_radius**2 * s.net_speed * s.exposure_time / s.water_volume for s in still))
    if sampling.cells or sampling.max_cells or p < _RARE:
        return sampling
    cells = min(_CELLS_TO_SPARE / (p * sampling.rel_error**2), MOST_CELLS)
    return dataclasses.replace(sampling, max_cells=math.ceil(cells))


class _Runs:
    """Every condition simulated so far."""

    def __init__(self, scenario: Scenario, sampling: Sampling, execution: Execution) -> None:
        # A seed of its own: a synthetic experiment made with the same seed must not share the surface's errors.
        seed = int(np.random.SeedSequence(sampling.seed).generate_state(1)[0])
        self.sampling = dataclasses.replace(sampling, seed=seed, common_random_numbers=False)
        self.scenario, self.execution = scenario, execution
        self.results: dict[_Point, Encounter] = {}

    def ensure(self, points: Iterable[_Point], description: str) -> None:
        missing = [point for point in points if point not in self.results]
        self._simulate(missing, self.sampling, description)
        finer = max(self.sampling.rel_error / _NEARLY_SURE_GAIN, SMALLEST_REL_ERROR)
        again = [point for point in missing if self.results[point].p > _NEARLY_SURE and not self.sampling.cells]
        self._simulate(again, dataclasses.replace(self.sampling, rel_error=finer), description)

    def _simulate(self, points: list[_Point], sampling: Sampling, description: str) -> None:
        if not points:
            return
        execution = self.execution
        if report := execution.progress:
            label = f"{description} ({len(points)} conditions)"
            execution = dataclasses.replace(execution, progress=lambda done, _: report(done, label))
        runs = torchsperm.simulate([_at(self.scenario, point) for point in points], sampling, execution)
        self.results.update(zip(points, runs, strict=True))

    def node(self, point: _Point) -> tuple[float, float]:
        """The log hazard and its standard error."""
        run = self.results[point]
        # With no hit, or no miss, there is only a 95 % limit. Half an event with an error of one e-folding spans it.
        if run.p <= 0:
            return log_hazard(min(run.high, 1) / 7), 1.0
        if run.p >= 1:
            missed = max(1 - run.low, 1e-12) / 7
            return log_hazard(1 - missed), -1 / math.log(missed)
        return log_hazard(run.p), min(run.se / ((run.p - 1) * math.log1p(-run.p)), 1.0)

    def sheet(self, steers: bool, axes: tuple[Axis, ...]) -> Sheet:
        pairs = torch.tensor([self.node(point) for point in _nodes({steers: axes})], dtype=torch.float64)
        values, errors = pairs.T.reshape(2, *(len(axis.nodes) for axis in axes))
        return Sheet(steers, axes, values, errors)


def _at(scenario: Scenario, point: _Point) -> Scenario:
    return scenario.replace(chemotaxis=point[0], **dict(zip(AXES, point[1], strict=True)))


def _nodes(plan: Plan) -> list[_Point]:
    return [(steers, at) for steers, axes in plan.items() for at in itertools.product(*(a.nodes for a in axes))]


def _probe(sheet: Sheet, k: int, low: float, high: float) -> _Point:
    """The middle of a stretch of axis `k`, on the grid line along which P changes most there."""
    first = sheet.axes[k].nodes.index(low)
    change = from_log_hazard(sheet.values).narrow(k, first, 2).diff(dim=k).abs()
    line = np.unravel_index(int(change.argmax()), change.shape)
    at = [axis.nodes[index] for axis, index in zip(sheet.axes, line, strict=True)]
    at[k] = sheet.axes[k].between(low, high)[0]
    return sheet.steers, tuple(at)


def _compare(sheet: Sheet, k: int, at: tuple[float, ...], runs: _Runs) -> Check:
    along = [axis.weights(torch.tensor(x, dtype=torch.float64)) for axis, x in zip(sheet.axes, at, strict=True)]
    weights = torch.einsum("i,j,k,l->ijkl", *along)
    predicted = (weights * sheet.values).sum()
    value, error = runs.node((sheet.steers, at))
    score = (value - predicted.item()) / max(math.hypot(error, (weights * sheet.errors).norm().item()), 1e-12)
    run, interpolated = runs.results[sheet.steers, at], from_log_hazard(predicted).item()
    harmless = abs(run.p - interpolated) < _HARMLESS_MISS * from_log_hazard(sheet.values.median()).item()
    return Check(sheet.steers, AXES[k], at, run.p, run.se, interpolated, score, abs(score) <= _MOST_SCORE or harmless)


def _refined(steers: bool, axes: tuple[Axis, ...], checks: list[Check]) -> tuple[Axis, ...]:
    failed = [check for check in checks if check.steers == steers and not check.passed]
    return tuple(axis.with_nodes([c.point[k] for c in failed if c.axis == axis.name]) for k, axis in enumerate(axes))
