"""Run the simulator for the nodes of a response surface."""

import dataclasses
import logging
import re
from collections.abc import Iterable

import numpy as np

import torchsperm
from torchsperm.inference.surface.cache import cached_nodes
from torchsperm.inference.surface.node import Node
from torchsperm.model.scenario import Scenario
from torchsperm.sampling.encounter import Encounter
from torchsperm.sampling.settings import SMALLEST_REL_ERROR, Execution, Sampling

# Near P = 1 a relative error says little about the hazard, and a smaller one costs almost nothing.
_NEARLY_SURE, NEARLY_SURE_GAIN = 0.8, 3
# The simulator warns, in these words, of a condition that missed its precision. Here the error is carried instead.
_IMPRECISE = "P lies between"

logger = logging.getLogger(__name__)


class Runs:
    """The source of one surface's nodes."""

    def __init__(self, sampling: Sampling, execution: Execution) -> None:
        # A seed of its own: a synthetic experiment made with the same seed must not share the surface's errors.
        seed = int(np.random.SeedSequence(sampling.seed).generate_state(1)[0])
        self.sampling = dataclasses.replace(sampling, seed=seed, common_random_numbers=False)
        self.execution = execution
        self.has_simulated = False

    def nodes(self, scenarios: list[Scenario], description: str) -> list[Node]:
        """A node for each scenario, simulated unless it is cached."""
        return cached_nodes(scenarios, self.sampling, lambda missing: self._new_nodes(missing, description))

    def _new_nodes(self, scenarios: list[Scenario], description: str) -> list[Node]:
        if not self.has_simulated:
            logger.info("Simulating conditions for the response surface; later fits reuse them.")
            self.has_simulated = True
        runs = self._simulate(scenarios, self.sampling, description)
        if not self.sampling.cells and (again := [s for s in scenarios if runs[s].p > _NEARLY_SURE]):
            finer = max(self.sampling.rel_error / NEARLY_SURE_GAIN, SMALLEST_REL_ERROR)
            runs |= self._simulate(again, dataclasses.replace(self.sampling, rel_error=finer), description)
        return [Node.of(runs[scenario]) for scenario in scenarios]

    def _simulate(self, scenarios: list[Scenario], sampling: Sampling, description: str) -> dict[Scenario, Encounter]:
        execution = self.execution
        if report := execution.progress:
            label = f"{description} ({len(scenarios)} conditions)"
            execution = dataclasses.replace(execution, progress=lambda done, _: report(done, label))
        return dict(zip(scenarios, torchsperm.simulate(scenarios, sampling, execution), strict=True))


def distinct_warnings(encounters: Iterable[Encounter]) -> list[str]:
    """The simulator's warnings. Of those that differ only in their numbers, the one at the lowest shear rate."""
    return _distinct((run.scenario.shear_rate, warning) for run in encounters for warning in run.warnings)


def node_warnings(nodes: Iterable[Node]) -> list[str]:
    """The distinct warnings of the runs behind these nodes."""
    return _distinct((node.shear_rate, text) for node in nodes for text in node.warnings if _IMPRECISE not in text)


def _distinct(by_shear_rate: Iterable[tuple[float, str]]) -> list[str]:
    alike: dict[str, list[tuple[float, str]]] = {}
    for shear_rate, warning in sorted(by_shear_rate, key=lambda pair: pair[0]):
        alike.setdefault(re.sub(r"\d[\d.,]*(e[-+]?\d+)?", "#", warning), []).append((shear_rate, warning))
    warnings = []
    for found in alike.values():
        (lowest, first), (highest, last) = found[0], found[-1]
        spans_shear_rates = first != last and lowest < highest
        warnings.append(f"{first} Likewise at higher shear rates, up to {highest:g}/s." if spans_shear_rates else first)
    return warnings
