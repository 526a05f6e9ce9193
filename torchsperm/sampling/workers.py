"""Where batches of chunks run: in this process, or on a Dask cluster."""

import dataclasses
import logging
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch

from torchsperm.dynamics.batch import Engine
from torchsperm.errors import InputError, SimulationError
from torchsperm.sampling.chunks import Task, batches, run_tasks
from torchsperm.sampling.estimator import Tally
from torchsperm.sampling.settings import Execution
from torchsperm.version import NUMERICS_REVISION

_LOCAL_PATHS, _GPU_PATHS, _CLUSTER_PATHS = 2**18, 2**22, 2**15
_CONNECT_SECONDS = 5
_WAIT_NOTE_SECONDS = 30

_log = logging.getLogger(__name__)


class Workers(Protocol):
    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Tally]]:
        """Each task with its tally, in the order given."""


def engine_for(device: str, compiled: bool) -> Engine:
    """An engine on this machine."""
    if device == "cuda" and not torch.cuda.is_available():
        raise InputError("--device cuda needs a GPU, and this PyTorch finds none. Use --device cpu.")
    chosen = "cuda" if device != "cpu" and torch.cuda.is_available() else "cpu"
    return Engine(chosen, compiled, threads=torch.get_num_threads())


class LocalWorkers:
    def __init__(self, execution: Execution) -> None:
        self.engine = engine_for(execution.device, execution.compiled)

    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Tally]]:
        for batch in batches(tasks, _LOCAL_PATHS if self.engine.device == "cpu" else _GPU_PATHS):
            yield from zip(batch, run_tasks(batch, self.engine), strict=True)


class DaskWorkers:
    """Tasks carry their own data, so the scheduler can run those of a lost worker again."""

    def __init__(self, client: Any, execution: Execution) -> None:
        self.client, self.settings = client, (execution.device, execution.compiled, NUMERICS_REVISION)

    def run(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Tally]]:
        pending: deque[tuple[list[Task], Any]] = deque()
        for batch in batches(tasks, _CLUSTER_PATHS):
            pending.append((batch, self.client.submit(_run_on_worker, batch, *self.settings, pure=False)))
            if len(pending) >= max(8, 4 * sum(self.client.nthreads().values())):
                yield from self._collect(*pending.popleft())
        while pending:
            yield from self._collect(*pending.popleft())

    def _collect(self, batch: list[Task], future: Any) -> Iterable[tuple[Task, Tally]]:
        while True:
            try:
                return zip(batch, future.result(timeout=_WAIT_NOTE_SECONDS), strict=True)
            except TimeoutError:
                if not self.client.nthreads():
                    _log.warning("Waiting: the Dask scheduler has no workers.")
            except (InputError, SimulationError):
                raise
            except Exception as error:  # a lost scheduler, dying workers, or other libraries there
                raise ConnectionError(
                    f"The Dask cluster could not finish a chunk ({type(error).__name__}: {error}). Check that it is "
                    "running, and that the scheduler and the workers have this same torchsperm."
                ) from error


def _run_on_worker(batch: list[Task], device: str, compiled: bool, revision: int) -> list[Tally]:
    if revision != NUMERICS_REVISION:
        raise InputError("A Dask worker has another version of torchsperm. Install the same one everywhere.")
    # Dask runs one task a thread, so a task takes one core.
    return run_tasks(batch, Engine(engine_for(device, compiled).device, compiled))


@contextmanager
def connected(execution: Execution) -> Iterator[Execution]:
    """Check that the device or the scheduler is there. An address becomes a client, which is closed afterwards."""
    if not isinstance(execution.client, str):
        if execution.client is None:
            engine_for(execution.device, execution.compiled)
        yield execution
        return
    try:
        import distributed
    except ImportError as error:
        raise InputError('--scheduler needs Dask. In the checkout, run: pip install ".[dask]"') from error
    try:
        client = distributed.Client(execution.client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {execution.client}: {error}") from error
    try:
        yield dataclasses.replace(execution, client=client)
    finally:
        client.close()


@contextmanager
def workers_for(execution: Execution) -> Iterator[Workers]:
    """The workers that `execution` asks for."""
    with connected(execution) as ready:
        yield LocalWorkers(ready) if ready.client is None else DaskWorkers(ready.client, ready)
