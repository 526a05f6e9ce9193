"""Estimate the encounter probability of many conditions together."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from torchsperm.dynamics.kernel import forget_user_code
from torchsperm.errors import InputError
from torchsperm.fields.plume import plume_key, plume_of
from torchsperm.model.scenario import Scenario
from torchsperm.model.validity import check_scenario
from torchsperm.numerics.threads import side_by_side, torch_threads
from torchsperm.sampling.checkpoints import Checkpoints
from torchsperm.sampling.chunks import Task
from torchsperm.sampling.encounter import Encounter
from torchsperm.sampling.estimator import Tally
from torchsperm.sampling.plan import SamplingPlan, check_method
from torchsperm.sampling.settings import Execution, Sampling
from torchsperm.sampling.workers import Workers, workers_for

MOST_CONDITIONS = 10_000
_GROUP_SIZE = 128  # conditions whose fields are in memory together; evolving fields are 16 times larger
_TASKS_AT_ONCE = 512


def check_request(scenarios: Sequence[Scenario], sampling: Sampling) -> None:
    """Raise InputError for anything that `simulate` would refuse."""
    if len(scenarios) > MOST_CONDITIONS:
        raise InputError(f"{len(scenarios)} conditions are more than the limit of {MOST_CONDITIONS}. Split the run.")
    for scenario in scenarios:
        check_scenario(scenario)
        check_method(scenario, sampling)


def simulate(
    scenarios: Iterable[Scenario], sampling: Sampling | None = None, execution: Execution | None = None
) -> list[Encounter]:
    """The encounter probability of each scenario. One call for all is much faster than one for each.

    A condition's numbers depend on the seed, but not on the other conditions or on where the work runs.
    """
    scenarios, sampling, execution = list(scenarios), sampling or Sampling(), execution or Execution()
    check_request(scenarios, sampling)
    if execution.checkpoints is not None and any(callable(s.flow) or callable(s.field) for s in scenarios):
        raise InputError("Checkpoints cannot tell whether your flow or field function has changed. Run without them.")
    forget_user_code()
    distinct = list(dict.fromkeys(map(_paths_of, scenarios)))
    largest = max((s.field_resolution**3 * (16 if s.evolving_field else 1) for s in distinct), default=1)
    size = max(1, int(_GROUP_SIZE / max(1, largest)))
    checkpoints = Checkpoints(None if execution.checkpoints is None else Path(execution.checkpoints))
    results: dict[Scenario, Encounter] = {}
    with workers_for(execution) as workers:
        for start in range(0, len(distinct), size):
            group = distinct[start : start + size]

            def report(fraction: float, text: str, start: int = start, count: int = len(group)) -> None:
                if execution.progress:
                    execution.progress((start + fraction * count) / len(distinct), text)

            plans = dict(zip(group, _sample(group, sampling, workers, checkpoints, report), strict=True))
            results |= {s: plans[_paths_of(s)].result(s) for s in scenarios if _paths_of(s) in plans}
    return [results[scenario] for scenario in scenarios]


def _paths_of(scenario: Scenario) -> Scenario:
    """The scenario without the values that cannot change a path."""
    unused = {} if scenario.steers else {"chemotaxis": False, "c_bg": 0.0}
    return scenario.replace(sperm_density=None, p_f=1.0, a=1.0, **unused)


def _sample(
    scenarios: list[Scenario],
    sampling: Sampling,
    workers: Workers,
    checkpoints: Checkpoints,
    report: Callable[[float, str], None],
) -> list[SamplingPlan]:
    keys = list(dict.fromkeys(plume_key(scenario) for scenario in scenarios if scenario.steers))
    report(0.0, "computing the attractant fields" if keys else "starting")
    plumes = dict(zip(keys, side_by_side(plume_of, keys), strict=True))
    with torch_threads(1):
        plans = [SamplingPlan(s, plumes[plume_key(s)] if s.steers else None, sampling) for s in scenarios]

    while active := [plan for plan in plans if not plan.finished]:
        owners = {id(plan.estimator): plan for plan in active}
        for task, tally in _tallies((task for plan in active for task in plan.tasks()), workers, checkpoints):
            owners[id(task.estimator)].add(tally)
            # Until its first review a plan's size is a guess, so it counts as hardly begun.
            done = sum(p.cells / max(p.expected, p.cells) * (1 if p.chunks > 1 or p.converged else 0.1) for p in plans)
            report(done / len(plans), f"swimming: {len(active)} of {len(plans)} conditions left")
        for plan in active:
            plan.review()
    report(1.0, "done")
    return plans


def _tallies(tasks: Iterator[Task], workers: Workers, checkpoints: Checkpoints) -> Iterator[tuple[Task, Tally]]:
    """Each task's tally, stored or computed, in order: the sum must round the same way in a resumed run."""
    while part := list(itertools.islice(tasks, _TASKS_AT_ONCE)):
        stored = [checkpoints.load(task.name) for task in part]
        computed = workers.run(task for task, tally in zip(part, stored, strict=True) if tally is None)
        for task, tally in zip(part, stored, strict=True):
            if tally is None:
                _, tally = next(computed)
                checkpoints.save(task.name, tally)
            yield task, tally
