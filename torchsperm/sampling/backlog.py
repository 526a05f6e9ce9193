"""The chunks that wait for a worker. They may finish in any order, but their tallies are handed on in a fixed one."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torchsperm.sampling.checkpoints import Checkpoints
from torchsperm.sampling.chunks import Task
from torchsperm.sampling.eggs import table_bytes
from torchsperm.sampling.estimator import Tally

_MOST_PATHS_A_SLOT = 2**16  # they take about 30 MB
_BATCHES_A_SLOT = 8  # with as many still to come, no slot is left with much more work than the others


@dataclass
class _Round:
    receive: Callable[[Tally], None]
    received: int = 0
    early: dict[int, Tally] = field(default_factory=dict)

    def put(self, position: int, tally: Tally) -> None:
        self.early[position] = tally
        while self.received in self.early:
            self.received += 1
            self.receive(self.early.pop(self.received - 1))


class Job(NamedTuple):
    """A task, with its place in its round."""

    task: Task
    round: _Round
    position: int


class Backlog:
    """No round waits for another, so a condition goes on as soon as its own chunks are back."""

    def __init__(self, checkpoints: Checkpoints | None = None) -> None:
        self.checkpoints = checkpoints or Checkpoints(None)
        self._waiting: deque[Job] = deque()

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, tasks: Sequence[Task], receive: Callable[[Tally], None]) -> None:
        """`receive` gets the tallies in this order, so that their sum always rounds alike. It may add more tasks."""
        this = _Round(receive)
        self._waiting.extend(Job(task, this, position) for position, task in enumerate(tasks))

    def take(self, most_paths: int, most_chunks: int, most_bytes: float = 0) -> list[Job]:
        """A batch whose memory is bounded. Stored chunks are handed on instead, so it is empty once nothing waits.

        A batch copies its chunks' own tables, so beyond `most_bytes` of them a chunk goes alone.
        """
        batch: list[Job] = []
        paths = tables = 0.0
        while self._waiting and len(batch) < most_chunks:
            estimator, cells, _, name = self._waiting[0].task
            with_it = paths + cells * estimator.paths_per_cell, tables + table_bytes(estimator.arena.scenario, cells)
            if batch and (with_it[0] > most_paths or with_it[1] > most_bytes):
                break
            job = self._waiting.popleft()
            if (stored := self.checkpoints.load(name)) is None:
                batch.append(job)
                paths, tables = with_it
            else:
                job.round.put(job.position, stored)
        return batch

    def share(self, slots: int) -> list[Job]:
        """A batch for one of that many processors. Batches shrink to single chunks as the backlog empties."""
        return self.take(_MOST_PATHS_A_SLOT, max(1, len(self) // (_BATCHES_A_SLOT * slots)))

    def finish(self, batch: Sequence[Job], tallies: Sequence[Tally]) -> None:
        for job, tally in zip(batch, tallies, strict=True):
            self.checkpoints.save(job.task.name, tally)
            job.round.put(job.position, tally)
