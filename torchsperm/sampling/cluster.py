"""Run fields and chunks on a Dask cluster, and keep all its slots busy.

Chunks are placed from here, since Dask would crowd them on the workers that hold their field.
"""

import logging
import math
import queue
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from torchsperm.errors import InputError, SimulationError
from torchsperm.fields.plume import Plume
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.packing import flattened, has_user_code
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.backlog import Backlog, Job
from torchsperm.sampling.cluster_worker import Order, build_plume, run_chunks
from torchsperm.sampling.settings import Execution
from torchsperm.sampling.shipping import Shipper

_WITHOUT_WORKERS = 8  # tasks, which make an adaptive cluster start some
_MOST_LOSSES = 4  # of workers that had the same batch
_LOOK_SECONDS, _FETCH_SECONDS, _WAIT_NOTE_SECONDS = 1, 5, 30

_log = logging.getLogger(__name__)


class _Sent(NamedTuple):
    batch: list[Job]
    worker: str | None
    losses: int


class DaskWorkers:
    def __init__(self, client: Any, execution: Execution) -> None:
        self.client, self.order = client, Order(uuid.uuid4().hex, execution.device, execution.compiled)
        self._shipper = Shipper(client)
        self._running: dict[Any, _Sent] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads: dict[str, int] = {}
        self._looked, self._staffed = -math.inf, time.monotonic()
        self._said: set[str] = set()

    def close(self) -> None:
        """Free the workers' memory, and drop the tasks that an error has left."""
        with suppress(Exception):  # the cluster may be what failed
            self.client.cancel(list(self._running))
        self._shipper, self._running = Shipper(self.client), {}

    def runs_on_gpu(self, arena: Arena) -> bool:
        """Only a worker could tell whether 'auto' finds a GPU, or whether a user's code compiles."""
        order = self.order
        return order.device == "cuda" and order.compiled and not has_user_code(flattened(arena.system).layout)

    def plumes(self, scenarios: Sequence[Scenario]) -> list[Plume]:
        shipper = self._shipper = Shipper(self.client)
        with _explained():
            futures = [shipper.submit(None, build_plume, self.order, shipper.deliver(None, one)) for one in scenarios]
            plumes = [self._result(future) for future in futures]
        for plume, future in zip(plumes, futures, strict=True):
            shipper.register(plume, future)
        return plumes

    def _result(self, future: Any) -> Any:
        while True:
            with suppress(TimeoutError):
                return future.result(timeout=_FETCH_SECONDS)
            self._look()

    def drain(self, backlog: Backlog) -> None:
        while self._fill(backlog):
            try:
                future = self._finished.get(timeout=_LOOK_SECONDS)
            except queue.Empty:
                continue  # workers may have come or gone
            if future in self._running:
                self._collect(future, backlog)

    def _collect(self, future: Any, backlog: Backlog) -> None:
        with _explained():
            try:
                tallies, fallbacks = future.result(timeout=_FETCH_SECONDS)
            except TimeoutError:  # its worker may have been lost just now
                self._finished.put(future)
                return
        batch, worker, _ = self._running.pop(future)
        for message in sorted(set(fallbacks) - self._said):
            _log.warning("On a Dask worker%s: %s", f" ({worker})" if worker else "", message)
            self._said.add(message)
        backlog.finish(batch, tallies)

    def _fill(self, backlog: Backlog) -> bool:
        """Give each slot a task, and one in reserve while there are plenty. Whether any is running."""
        with _explained():
            self._look()
        slots = sum(self._threads.values()) or _WITHOUT_WORKERS
        while len(self._running) < slots * (2 if len(backlog) > slots else 1):
            if not (batch := backlog.share(slots)):
                break
            with _explained():
                self._send(batch)
        return bool(self._running)

    def _look(self) -> None:
        """Every so often, see who is there, and give the chunks of lost workers to others."""
        if (now := time.monotonic()) < self._looked + _LOOK_SECONDS:
            return
        self._threads, self._looked = self.client.nthreads(), now
        if self._threads or now > self._staffed + _WAIT_NOTE_SECONDS:
            self._staffed = now
            if not self._threads:
                _log.warning("Waiting: the Dask scheduler has no workers.")
        for future, (batch, worker, losses) in list(self._running.items()):
            if worker and worker not in self._threads:
                if losses + 1 == _MOST_LOSSES:
                    raise RuntimeError(f"{_MOST_LOSSES} workers in turn were lost while they had it")
                del self._running[future]
                future.cancel()
                self._send(batch, losses + 1)

    def _send(self, batch: list[Job], losses: int = 0) -> None:
        """To a free worker, and if possible one that has the field."""
        shipper, loads = self._shipper, Counter(sent.worker for sent in self._running.values())
        estimators, cells, seeds, _ = zip(*(job.task for job in batch), strict=True)

        def burden(worker: str) -> tuple[int, ...]:
            return loads[worker] // self._threads[worker], shipper.missing(worker, estimators[0]), loads[worker]

        worker = min(self._threads, key=burden, default=None)
        delivered = [shipper.deliver(worker, estimator) for estimator in estimators]
        future = shipper.submit(worker, run_chunks, self.order, delivered, list(cells), list(seeds))
        self._running[future] = _Sent(batch, worker, losses)
        future.add_done_callback(self._finished.put)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (InputError, SimulationError):
        raise
    except Exception as error:  # a lost scheduler, dying workers, or other libraries there
        raise ConnectionError(
            f"The Dask cluster could not finish a chunk ({type(error).__name__}: {error}). Check that it is "
            "running, and that the scheduler and the workers have this same torchsperm."
        ) from error
