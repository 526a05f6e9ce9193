"""Where batches of chunks run: in this process, or on a Dask cluster."""

import dataclasses
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, contextmanager
from typing import Protocol

import torch

from torchsperm.compiler.choice import has_eager_steps, usable_gpu
from torchsperm.compiler.cuda import CudaStep
from torchsperm.dynamics.batch import Engine
from torchsperm.errors import InputError
from torchsperm.fields.plume import Plume, plume_key, plume_of, recent_plume, relative_size
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.seeds import seeded
from torchsperm.numerics.threads import side_by_side, single_threads
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.backlog import Backlog, Job
from torchsperm.sampling.chunks import run_tasks
from torchsperm.sampling.eggs import MOST_BYTES
from torchsperm.sampling.estimator import Tally
from torchsperm.sampling.settings import Execution

# The most paths, chunks and bytes of tables in a batch that has the whole device. A GPU's then takes under 2 GB.
_WHOLE_BATCH = {"cpu": (2**18, 64, 2 * MOST_BYTES), "cuda": (2**22, 1024, 4 * MOST_BYTES)}
_WAKE_SECONDS = 0.2  # on Windows, a wait without a limit does not take a Ctrl-C
_TRIED_CELLS = 256
_CONNECT_SECONDS = 5


class Workers(Protocol):
    def runs_on_gpu(self, arena: Arena) -> bool:
        """Whether the arena's chunks are known to run on a GPU."""

    def plumes(self, scenarios: Sequence[Scenario]) -> list[Plume]:
        """The plumes that the next chunks will need."""

    def drain(self, backlog: Backlog) -> None:
        """Run chunks until none is left."""


def plumes_for(scenarios: Sequence[Scenario], workers: Workers) -> list[Plume | None]:
    """Scenarios that have the same plume share it. Those that do not steer have none."""
    keys = list(dict.fromkeys(plume_key(scenario) for scenario in scenarios if scenario.steers))
    keys.sort(key=lambda key: -key.peclet_number)  # the slowest first, so that no core waits at the end
    plumes = dict(zip(keys, workers.plumes(keys), strict=True))
    return [plumes[plume_key(scenario)] if scenario.steers else None for scenario in scenarios]


def engine_for(device: str, compiled: bool) -> Engine:
    """An engine on this machine."""
    has_gpu = device != "cpu" and usable_gpu(is_demanded=device == "cuda") is not None
    return Engine("cuda" if has_gpu and compiled else "cpu", compiled, threads=torch.get_num_threads())


class LocalWorkers:
    def __init__(self, execution: Execution) -> None:
        self.engine = engine_for(execution.device, execution.compiled)

    def runs_on_gpu(self, arena: Arena) -> bool:
        """The step is tried, since a GPU's rounds would take hours if it turned out to run eagerly."""
        if self.engine.device != "cuda":
            return False
        generator = seeded(0)
        launch = arena.launch(arena.uniform_starts(_TRIED_CELLS, generator), arena.scenario.exposure_time)
        return isinstance(self.engine.kernel(launch.keyed(generator)), CudaStep)

    def plumes(self, scenarios: Sequence[Scenario]) -> list[Plume]:
        """A sweep's large fields are not remembered: its groups are sized so that few are in memory."""
        return side_by_side(lambda one: recent_plume(one) if relative_size(one) <= 1 else plume_of(one), scenarios)

    def drain(self, backlog: Backlog) -> None:
        """Each core takes chunks of its own, from their first draw to their tally.

        A GPU and an eager step need large batches instead, so there all chunks go in step.
        """
        if self.engine.device == "cpu" and self.engine.compiled and (first := backlog.take(1, 1)):
            self._run(backlog, first)  # it shows whether the step compiles
            self._share_out(backlog)
        while batch := backlog.take(*_WHOLE_BATCH[self.engine.device]):
            self._run(backlog, batch)

    def _run(self, backlog: Backlog, batch: list[Job]) -> None:
        backlog.finish(batch, run_tasks([job.task for job in batch], self.engine))

    def _share_out(self, backlog: Backlog) -> None:
        """Keep the cores busy until the backlog is empty, or a step has turned out to be eager."""
        cores = self.engine.threads
        stop = threading.Event()
        running: dict[Future[list[Tally]], list[Job]] = {}
        with single_threads(cores) as pool:
            try:
                while True:
                    # One batch waits in reserve, for the time in which this thread plans a round.
                    while len(running) <= cores and not has_eager_steps() and (batch := backlog.share(cores)):
                        spare = max(1, cores // (len(running) + len(backlog) + 1))
                        engine = dataclasses.replace(self.engine, threads=spare, stop=stop)
                        running[pool.submit(run_tasks, [job.task for job in batch], engine)] = batch
                    if not running:
                        return
                    for future in wait(running, _WAKE_SECONDS, FIRST_COMPLETED).done:
                        backlog.finish(running.pop(future), future.result())
            finally:
                stop.set()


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
        if ready.client is None:
            yield LocalWorkers(ready)
            return
        from torchsperm.sampling.cluster import DaskWorkers

        with closing(DaskWorkers(ready.client, ready)) as workers:
            yield workers
