"""Estimate the encounter probability of many conditions together."""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from torchsperm.dynamics.kernel import forget_user_code
from torchsperm.dynamics.own_rules import is_identifiable
from torchsperm.errors import InputError
from torchsperm.fields.plume import relative_size
from torchsperm.model.scenario import AFTER_THE_ENCOUNTER, WITHOUT_A_PLUME, Scenario
from torchsperm.model.user_code.findings import forget_findings
from torchsperm.model.validity import check_paths
from torchsperm.numerics.defaults import on_the_cpu
from torchsperm.numerics.threads import side_by_side, torch_threads
from torchsperm.sampling.backlog import Backlog
from torchsperm.sampling.checkpoints import Checkpoints
from torchsperm.sampling.choice import check_method
from torchsperm.sampling.encounter import Encounter
from torchsperm.sampling.estimator import Tally
from torchsperm.sampling.plan import SamplingPlan
from torchsperm.sampling.settings import Execution, Sampling
from torchsperm.sampling.workers import Workers, plumes_for, workers_for

MOST_CONDITIONS = 10_000
_GROUP_SIZE = 128  # conditions whose fields are in memory together; evolving fields are 16 times larger


def check_request(scenarios: Sequence[Scenario], sampling: Sampling) -> None:
    """Raise InputError for anything that `simulate` would refuse."""
    if len(scenarios) > MOST_CONDITIONS:
        raise InputError(f"{len(scenarios)} conditions are more than the limit of {MOST_CONDITIONS}. Split the run.")
    forget_findings()
    for scenario in scenarios:
        check_paths(scenario)
        check_method(scenario, sampling)


@on_the_cpu()
def simulate(
    scenarios: Iterable[Scenario], sampling: Sampling | None = None, execution: Execution | None = None
) -> list[Encounter]:
    """The encounter probability of each scenario. One call for all is much faster than one for each.

    A condition's numbers depend on the seed, but not on the other conditions or on where the work runs.
    """
    scenarios, sampling, execution = list(scenarios), sampling or Sampling(), execution or Execution()
    forget_user_code()
    check_request(scenarios, sampling)
    if execution.checkpoints is not None and not all(map(is_identifiable, scenarios)):
        raise InputError(
            "Checkpoints cannot tell whether your own code has changed, or repeat its random numbers. Run without them."
        )
    distinct = list(dict.fromkeys(map(_paths_of, scenarios)))
    largest = max(map(relative_size, distinct), default=1)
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
    unused = {} if scenario.steers else {"chemotaxis": False, "c_bg": 0.0} | WITHOUT_A_PLUME
    unused |= {"flow_seed": 0, "evolving_field": False} if scenario.is_turbulent else {}
    return scenario.replace(**AFTER_THE_ENCOUNTER, **unused)


def _sample(
    scenarios: list[Scenario],
    sampling: Sampling,
    workers: Workers,
    checkpoints: Checkpoints,
    report: Callable[[float, str], None],
) -> list[SamplingPlan]:
    report(0.0, "computing the attractant fields" if any(scenario.steers for scenario in scenarios) else "starting")
    conditions = list(zip(scenarios, plumes_for(scenarios, workers), strict=True))
    plans = side_by_side(lambda one: SamplingPlan(*one, sampling, workers.runs_on_gpu), conditions)
    backlog = Backlog(checkpoints)

    def receive(plan: SamplingPlan, tally: Tally) -> None:
        with torch_threads(1):
            backlog.add(plan.after(tally), functools.partial(receive, plan))
        left = sum(not plan.finished for plan in plans)
        report(sum(plan.progress for plan in plans) / len(plans), f"swimming: {left} of {len(plans)} conditions left")

    for plan in plans:
        backlog.add(plan.next_round(), functools.partial(receive, plan))
    workers.drain(backlog)
    report(1.0, "done")
    return plans
