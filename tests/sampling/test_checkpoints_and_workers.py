import errno
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import torchsperm as ts
from torchsperm.numerics.threads import torch_threads
from torchsperm.sampling import workers

PROGRAMS = Path(sys.executable).parent
RUN = "forward --preset abalone --shear 1,4 --field point-source --rel-error 0.015 --seed 5 --json"


@pytest.fixture(scope="module")
def unbroken():
    return ts.forward(ts.preset("abalone", field="point-source"), [1, 4], rel_error=0.015, seed=5).rows


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def start(stack, *words, **options):
    process = stack.enter_context(subprocess.Popen([PROGRAMS / words[0], *words[1:]], text=True, **options))
    stack.callback(process.kill)
    return process


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def chunks():
    return sorted(Path("run/checkpoints").glob("[!.]*.npz"))


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot be sent Ctrl-C there")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_stopped_run_resumes_to_the_same_numbers(command, unbroken, stop):
    with ExitStack() as stack:
        # A test run in the background inherits an ignored SIGINT.
        heed = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), "stderr": subprocess.PIPE}
        process = start(stack, "torchsperm", *RUN.split(), "--out", "run", **heed)
        wait_for(lambda: len(chunks()) >= 3)
        process.send_signal(getattr(signal, stop))
        assert "Traceback" not in process.communicate()[1]
    assert not Path("run/results.csv").exists()
    chunks()[0].write_bytes(b"damaged")

    assert command("forward --resume run --seed 6")[0] == 2
    status, out, _ = command("forward --resume run --json" if stop == "SIGKILL" else f"{RUN} --out run --resume")
    assert (status, json.loads(out)["results"]) == (0, unbroken)
    assert "already finished" in command("forward --resume run")[2]


def test_a_full_disk_leaves_a_run_that_resumes(command, unbroken):
    save = np.savez_compressed

    def until_full(path, **arrays):
        if len(chunks()) >= 5:
            path.write_bytes(b"half")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        save(path, **arrays)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np, "savez_compressed", until_full)
        status, _, error = command(f"{RUN} --out run")
    assert (status, len(os.listdir("run/checkpoints"))) == (1, 5)
    assert "--resume run" in error
    assert json.loads(command("forward --resume run --json")[1])["results"] == unbroken


def test_finished_chunks_are_not_computed_again(tmp_path, monkeypatch):
    execution = ts.Execution(checkpoints=tmp_path)
    first = ts.forward("purpuratus", [3], execution=execution).rows
    monkeypatch.setattr("torchsperm.sampling.workers.run_tasks", None)
    assert ts.forward("purpuratus", [3], execution=execution).rows == first


def test_the_numbers_do_not_depend_on_the_number_of_cores():
    rare = ts.preset("arbacia", exposure_time=60, field="point-source", rotational_diffusion=0.01)
    found = []
    for cores in (1, 5):
        with torch_threads(cores):
            found.append(ts.forward(rare, [0.1, 0.5], cells=6000).rows)
    assert found[0] == found[1]


def test_an_error_in_one_chunk_stops_those_that_are_swimming(monkeypatch):
    started, stopped, run_tasks = itertools.count(), [], workers.run_tasks

    def failing(tasks, engine):
        number = next(started)
        if number == 0:  # it runs alone
            return run_tasks(tasks, engine)
        if number == 2:
            raise ZeroDivisionError
        stopped.append(engine.stop.wait(60))
        return run_tasks(tasks, engine)

    monkeypatch.setattr(workers, "run_tasks", failing)
    with torch_threads(2), pytest.raises(ZeroDivisionError):
        ts.forward(ts.preset("abalone", chemotaxis=False), [0, 1, 2, 3, 4], cells=100)
    assert stopped and all(stopped)


def test_a_guided_run_resumes_to_the_same_numbers_and_ignores_chunks_of_another_guide(tmp_path):
    rare, stored = ts.preset("arbacia", exposure_time=200, field="point-source"), ts.Execution(checkpoints=tmp_path)
    ts.forward(rare, [0.1], rel_error=0.03, execution=stored)
    expected = ts.forward(rare, [0.1], rel_error=0.023).rows
    assert ts.forward(rare, [0.1], rel_error=0.023, execution=stored).rows == expected
    for path in sorted(tmp_path.iterdir())[::2]:
        path.unlink()
    assert ts.forward(rare, [0.1], rel_error=0.023, execution=stored).rows == expected


def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(command, unbroken):
    distributed = pytest.importorskip("distributed")
    port, quiet = free_port(), {"stderr": subprocess.DEVNULL}
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    with ExitStack() as stack:
        start(stack, "dask", "scheduler", "--port", str(port), *local, **quiet)
        processes = [
            start(stack, "dask", "worker", address, "--nthreads", "1", "--no-nanny", "--name", name, *local, **quiet)
            for name in "ab"
        ]
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        victim = next(key for key, worker in client.scheduler_info()["workers"].items() if worker["name"] == "a")

        run = start(stack, "torchsperm", *RUN.split(), "--scheduler", address, "--out", "run", stdout=subprocess.PIPE)
        wait_for(lambda: len(chunks()) >= 2 and client.processing()[victim])
        processes[0].kill()
        assert json.loads(run.communicate(timeout=300)[0])["results"] == unbroken

        rare = ts.preset("arbacia", shear_rate=0.3, exposure_time=20, field="point-source")
        assert (
            ts.forward(rare, cells=3000, execution=ts.Execution(client=client)).rows
            == ts.forward(rare, cells=3000).rows
        )

        class Changing(ts.AdaptiveSteering):
            def momentary_gain(self, state, cell):
                return self.sign * cell.gain

        sea = ts.preset("abalone", flow="turbulent", shear_rate=1, binding_rate=600, steering=Changing())
        for sign in (1, -1):  # the worker must not keep the first one's step
            Changing.sign = sign
            remote, local = (ts.forward(sea, cells=500, execution=ts.Execution(client=one)) for one in (client, None))
            assert remote.rows == local.rows


def test_an_unreachable_scheduler_is_a_clear_error(command, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("torchsperm.sampling.workers._CONNECT_SECONDS", 0.5)
    status, _, error = command(f"{RUN} --scheduler tcp://127.0.0.1:{free_port()}")
    assert (status, os.listdir()) == (2, [])
    assert "Cannot reach" in error
