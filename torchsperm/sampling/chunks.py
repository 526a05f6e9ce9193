"""Chunks: the units of work. Each has its own seed, so it gives the same tally wherever and whenever it runs."""

import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchsperm.dynamics.batch import Arrival, Engine, Launch
from torchsperm.dynamics.own_rules import rule_identity
from torchsperm.model.scenario import EXTENSIONS, Scenario
from torchsperm.numerics.seeds import seeded
from torchsperm.numerics.threads import side_by_side, torch_threads
from torchsperm.sampling.estimator import Estimator, Tally


class Task(NamedTuple):
    """One chunk to run. `name` identifies its result."""

    estimator: Estimator
    cells: int
    seed: int
    name: str


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint(scenario: Scenario) -> str:
    """A name for the scenario's values. An extension that is off has no part in it."""
    values = {name: value for name, value in scenario.as_dict().items() if (name, value) not in EXTENSIONS.items()}
    return digest(values | rule_identity(scenario))


def run_tasks(tasks: Sequence[Task], engine: Engine) -> list[Tally]:
    """Run chunks in step with each other, so that their paths share batches.

    Between the batches, each chunk does its own work on one thread, so its sums do not depend on the number of threads.
    """
    running = [_Running(task) for task in tasks]
    waiting = running
    with torch_threads(engine.threads):
        while waiting:
            side_by_side(_Running.go_on, waiting)
            waiting = [chunk for chunk in waiting if chunk.tally is None]
            ends = iter(engine.swim([launch for chunk in waiting for launch in chunk.launches]))
            for chunk in waiting:
                chunk.arrivals = [next(ends) for _ in chunk.launches]
    return [chunk.tally for chunk in running if chunk.tally]


class _Running:
    """A chunk that waits for the `arrivals` of its `launches`, or has its `tally`."""

    def __init__(self, task: Task) -> None:
        self.generator = seeded(task.seed)
        self.chunk = task.estimator.sample(task.cells, self.generator)
        self.launches: list[Launch] = []
        self.arrivals: list[Arrival] | None = None
        self.tally: Tally | None = None

    @torch.inference_mode()  # small operations are quicker than under no_grad
    def go_on(self) -> None:
        try:
            launches = next(self.chunk) if self.arrivals is None else self.chunk.send(self.arrivals)
            self.launches = [launch.keyed(self.generator) for launch in launches]
        except StopIteration as finished:
            self.tally = finished.value
