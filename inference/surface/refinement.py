"""Simulate a response surface in rounds, each of which goes where the ones before left most to learn.

The choice of nodes is deterministic, so a second request finds them all in the cache and gives the same numbers.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor

from torchsperm.inference.surface.checks import failure_warnings
from torchsperm.inference.surface.emulator import Emulator
from torchsperm.inference.surface.plan import EmulatorPlan, SurfacePlan
from torchsperm.inference.surface.response import Surface
from torchsperm.inference.surface.runs import Runs, node_warnings
from torchsperm.inference.surface.survey import Survey
from torchsperm.numerics.threads import torch_threads
from torchsperm.sampling.settings import Execution

_REFINEMENTS = 6
_FOLLOW_UPS = 2  # further rounds, only for failed checks
_FOCUS_BEFORE = (0, 1, 3)  # the refinements that ask for it anew; each time costs a rough fit
_MOST_MODES, _MOST_MODES_OF_A_CONTROL = 60, 20

# Given the surface so far: by `steers` and by input, the points at which a fit needs it, as vectors of equal length.
Focus = Callable[[Surface], Mapping[bool, Mapping[str, Tensor]]]


def obtain_surface(plan: SurfacePlan, execution: Execution, focus: Focus | None = None) -> Surface:
    """The surface, from cached nodes and new ones. An emulator with one input is cheap, and is refined everywhere."""
    runs = Runs(plan.sampling, execution)
    with _reproducibly():
        surveys = [Survey(emulator, plan.sampling) for emulator in plan.emulators]
        chosen = {survey: survey.first_points() for survey in surveys}
    _simulate(chosen, runs, "simulating the response surface")

    steerable = [survey for survey in surveys if len(survey.plan.axes) > 1]
    for refinement in range(_REFINEMENTS + _FOLLOW_UPS):
        if focus and steerable and refinement in _FOCUS_BEFORE:
            _refocus(steerable, focus(_surface(surveys)))
        choose = Survey.next_points if refinement < _REFINEMENTS else Survey.follow_ups
        with _reproducibly():
            chosen = {survey: points for survey in surveys if len(points := choose(survey))}
        if not chosen:
            break
        _simulate(chosen, runs, "refining the response surface")
    return _surface(surveys)


@contextlib.contextmanager
def _reproducibly() -> Iterator[None]:
    """Rounding differs with the number of threads, and could tip the choice of a node."""
    with torch_threads(1), torch.inference_mode(False), torch.no_grad():
        yield


def _simulate(chosen: dict[Survey, Tensor], runs: Runs, description: str) -> None:
    scenarios = [survey.plan.scenario_at(point) for survey, points in chosen.items() for point in points.tolist()]
    nodes = iter(runs.nodes(scenarios, description))
    with _reproducibly():
        for survey, points in chosen.items():
            survey.add(points, list(itertools.islice(nodes, len(points))))


def _refocus(surveys: list[Survey], asked: Mapping[bool, Mapping[str, Tensor]]) -> None:
    with _reproducibly():
        for survey in surveys:
            if (at := asked.get(survey.plan.steers)) and len(points := _points(survey.plan, at)):
                survey.focus_on(points)


def _points(plan: EmulatorPlan, at: Mapping[str, Tensor]) -> Tensor:
    count = len(next(iter(at.values())))
    columns = []
    for axis in plan.axes:
        values = torch.as_tensor(at.get(axis.name, plan.defaults[axis.name]), dtype=torch.float64)
        columns.append(values.expand(count).clamp(axis.span.low, axis.span.high))
    points = torch.stack(columns, dim=1)
    return points[points.isfinite().all(1)]


def _surface(surveys: list[Survey]) -> Surface:
    emulators: dict[bool, Emulator] = {}
    with _reproducibly():
        for survey in surveys:
            is_control = len(surveys) > 1 and not survey.plan.steers
            most = _MOST_MODES_OF_A_CONTROL if is_control else _MOST_MODES - sum(s.size for s in emulators.values())
            emulators[survey.plan.steers] = survey.emulator(most)
        rel_error = max(survey.rel_error() for survey in surveys)
    checks = [check for survey in surveys for check in survey.checks]
    failed = [check for survey in surveys for check in survey.failed]
    warnings = [*node_warnings(node for survey in surveys for node in survey.nodes), *failure_warnings(failed)]
    return Surface(emulators, tuple(checks), tuple(failed), tuple(warnings), rel_error)
