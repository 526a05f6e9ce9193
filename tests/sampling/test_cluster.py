import contextlib
import heapq
import importlib
import importlib.util
import itertools
from pathlib import Path

import pytest

import torchsperm as ts
from torchsperm.sampling import plan
from torchsperm.sampling.chunks import run_tasks
from torchsperm.sampling.workers import LocalWorkers

RARE = ts.preset("arbacia", exposure_time=60, field="point-source", corotation=False)


class Slots(LocalWorkers):
    """A cluster on a clock that counts steps. Chunks finish in another order than they began."""

    def __init__(self, count):
        super().__init__(ts.Execution())
        self.count, self.now, self.work = count, 0, 0

    def drain(self, backlog):
        running, order = [], itertools.count()
        while True:
            batch = backlog.take(10**9, self.count - len(running))
            for job, tally in zip(batch, run_tasks([job.task for job in batch], self.engine), strict=True):
                heapq.heappush(running, (self.now + tally.steps, next(order), job, tally))
                self.work += tally.steps
            if not running:
                return
            self.now, _, job, tally = heapq.heappop(running)
            backlog.finish([job], [tally])


def on(workers, scenarios, monkeypatch, **sampling):
    module = importlib.import_module("torchsperm.sampling.simulate")
    monkeypatch.setattr(module, "workers_for", lambda _: contextlib.nullcontext(workers))
    return [(one.p, one.se, one.cells) for one in ts.simulate(scenarios, ts.Sampling(**sampling))]


def test_a_precise_sweep_has_work_for_many_slots(monkeypatch):
    slots, curve = Slots(16), [RARE.replace(exposure_time=360, shear_rate=rate) for rate in (0, 0.1, 0.3)]
    monkeypatch.setattr(plan, "_LEAST_STEPS", plan._LEAST_STEPS / 16)  # a model of a run with 16 times the work
    on(slots, curve, monkeypatch, rel_error=0.007)
    assert slots.work / (slots.count * slots.now) > 0.8


def test_the_numbers_do_not_depend_on_the_order_in_which_chunks_finish(monkeypatch):
    scenarios = [RARE.replace(shear_rate=1), ts.preset("abalone", shear_rate=4, field="point-source")]
    local, spread = (
        on(one, scenarios, monkeypatch, rel_error=0.02) for one in (LocalWorkers(ts.Execution()), Slots(7))
    )
    assert local == spread


@pytest.fixture
def benchmark():
    pytest.importorskip("distributed")
    spec = importlib.util.spec_from_file_location("cluster", Path(__file__).parents[2] / "benchmarks" / "cluster.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_workers_build_the_fields_and_get_each_once(benchmark):
    # Two of the conditions share a field. Dask drops idle replicas every 2 s, so the run must last longer.
    scenarios = [RARE.replace(shear_rate=1), RARE.replace(shear_rate=1, gain=4), RARE.replace(shear_rate=0.3)]
    found = benchmark.on_sleeping_cluster(scenarios, rel_error=0.025, slots=4, nap=0.7)
    assert (found.fields_built, found.most_deliveries, found.same_numbers) == (2, 1, True)


def test_a_task_does_not_carry_its_field_or_its_measured_flow(benchmark, monkeypatch):
    from torchsperm.sampling import shipping

    sizes, pickled = [], shipping._pickled
    monkeypatch.setattr(shipping, "_pickled", lambda *all: sizes.append(len(content := pickled(*all))) or content)
    spin = [[[0, 1.0 + 1e-4 * k, 0], [0, 0, 0], [0, 0, 0]] for k in range(4000)]
    measured = ts.preset("purpuratus", flow=ts.MeasuredFlow([0.01 * k for k in range(4000)], spin), exposure_time=2)
    scenarios, sampling = [RARE, measured], ts.Sampling(cells=300)
    with benchmark.local_client(2) as client:
        remote = ts.simulate(scenarios, sampling, ts.Execution(client=client))
    assert [one.p for one in remote] == [one.p for one in ts.simulate(scenarios, sampling)]
    assert 0 < max(sizes) < 50_000  # the field has 1.8 MB, and the flow 0.3 MB


def test_a_worker_that_runs_eagerly_says_so_once(benchmark, monkeypatch, caplog):
    monkeypatch.setenv("TORCH_COMPILE_DISABLE", "1")
    scenario = ts.preset("abalone", chemotaxis=False, exposure_time=1)
    with benchmark.local_client(2) as client:
        ts.forward(scenario, [0, 1, 2], cells=20, execution=ts.Execution(client=client))
    said = [record.getMessage() for record in caplog.records if "TORCH_COMPILE_DISABLE" in record.getMessage()]
    assert len(said) == 1 and "Dask worker (tcp://127.0.0.1:" in said[0] and "eagerly" in said[0]
