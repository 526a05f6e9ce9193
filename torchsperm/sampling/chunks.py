"""Chunks: the units of work. Each has its own seed, so it gives the same tally wherever and whenever it runs."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch

from torchsperm.dynamics.batch import Engine
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.threads import torch_threads
from torchsperm.sampling.estimator import Estimator, Tally

_SMALLEST_PATHS, _DOUBLINGS, _CHUNKS_PER_DOUBLING = 2048, 5, 4
_MOST_CHUNKS_PER_BATCH = 64
# These change neither paths nor P.
_DOWNSTREAM = ("sperm_density", "p_f", "a")


class Task(NamedTuple):
    """One chunk to run. `name` identifies its result."""

    estimator: Estimator
    cells: int
    seed: int
    name: str


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def fingerprint(scenario: Scenario) -> str:
    """The same for scenarios that have the same paths."""
    return digest({name: value for name, value in scenario.as_dict().items() if name not in _DOWNSTREAM})


def chunk_cells(estimator: Estimator, index: int) -> int:
    """Early chunks are small, so easy cases end early; later ones grow, so long runs have few files."""
    paths = _SMALLEST_PATHS * 2 ** min(index // _CHUNKS_PER_DOUBLING, _DOUBLINGS)
    return max(1, round(paths / estimator.paths_per_cell))


def batches(tasks: Iterable[Task], most_paths: int) -> Iterator[list[Task]]:
    """Consecutive tasks, grouped so that a batch's memory is bounded."""
    batch: list[Task] = []
    paths = 0.0
    for task in tasks:
        size = task.cells * task.estimator.paths_per_cell
        if batch and (paths + size > most_paths or len(batch) == _MOST_CHUNKS_PER_BATCH):
            yield batch
            batch, paths = [], 0.0
        batch.append(task)
        paths += size
    if batch:
        yield batch


@torch.no_grad()
def run_tasks(tasks: Sequence[Task], engine: Engine) -> list[Tally]:
    """Run chunks in step with each other, so that their paths share batches."""
    tallies: dict[int, Tally] = {}
    with torch_threads(1):
        chunks = [task.estimator.sample(task.cells, torch.Generator().manual_seed(task.seed)) for task in tasks]
        requests = {index: next(chunk) for index, chunk in enumerate(chunks)}
        while requests:
            arrivals = iter(engine.swim([launch for launches in requests.values() for launch in launches]))
            for index, launches in list(requests.items()):
                try:
                    requests[index] = chunks[index].send([next(arrivals) for _ in launches])
                except StopIteration as finished:
                    tallies[index] = finished.value
                    del requests[index]
    return [tallies[index] for index in range(len(tasks))]
