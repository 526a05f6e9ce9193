import contextlib
import json
import socket
import sys
import threading
from pathlib import Path

import pytest

from torchsperm.compiler import choice, emitting, targets
from torchsperm.dynamics import equations, events, noise
from torchsperm.dynamics.batch import Engine
from torchsperm.numerics.lookup import Lookup
from torchsperm.studies import doctor, known_cases

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}


@pytest.fixture
def without_cases(monkeypatch):
    monkeypatch.setattr(known_cases.KnownCases, "checks", lambda _: [])
    monkeypatch.setattr(known_cases.KnownCases, "steps_per_second", lambda _: 1.0)


def test_a_sound_installation_passes_without_a_compiler_and_writes_nothing(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    status, out, _ = command("doctor")
    assert status == 0 and out.count(" right\n") == 5 and out.endswith("All is right.\n")
    assert "native" in out and "steps a second" in out and "LLVM" in out and not any(Path().iterdir())


def test_the_released_keys_of_the_json_stay(command, without_cases):
    (machine,) = json.loads(command("doctor --json")[1])["machines"]
    assert set(machine) == {"name", "system", "versions", "compiler", "gpu", "threads", "cores", "cache", "runs"}
    assert set(machine["compiler"]) == {"path", "version"}
    assert set(machine["runs"][0]) == {"device", "step", "why", "steps_per_second", "checks", "error"}
    assert {"torchsperm", "numerics", "python", "torch", "numpy", "scipy", "triton"} < set(machine["versions"])


def test_a_rejected_step_is_a_problem_with_advice(command, monkeypatch, fresh_compiler, without_cases):
    monkeypatch.setitem(emitting.INSTRUCTIONS, "bitwise_xor", ("", "or"))
    status, out, _ = command("doctor --device cpu --json")
    (found,) = json.loads(out)["problems"]
    assert status == 1 and found["problem"] == "The step is not compiled on cpu, so runs are slow."
    assert "was rejected" in found["advice"] and "Reinstall" in found["advice"]


def test_a_miscompiled_step_that_gets_past_the_check_is_found(command, monkeypatch, fresh_compiler):
    monkeypatch.setattr(choice, "check_step", lambda *_: None)
    monkeypatch.setitem(emitting.INSTRUCTIONS, "bitwise_xor", ("", "or"))
    status, out, _ = command("doctor --device cpu --json")
    findings = json.loads(out)
    assert (status, findings["ok"]) == (1, False)
    assert [found["problem"] for found in findings["problems"]] == [
        "The step gives wrong numbers on cpu: random turns, steering."
    ]


@pytest.mark.parametrize(
    ("case", "owner", "name", "fault"),
    [
        ("helix", equations, "Motion", lambda right: lambda u, roll, *rest: right(u, 1.01 * roll, *rest)),
        ("straight_hits", events.Parabola, "falls_to", lambda right: lambda self, level: right(self, 0.9 * level)),
        ("plume", Lookup, "neighbours", lambda right: lambda self, at, *more: right(self, (at - 1).relu(), *more)),
        ("diffusion", noise, "three_point", lambda right: lambda *given: [0.95 * kick for kick in right(*given)]),
    ],
)
def test_each_closed_form_notices_a_small_fault(monkeypatch, case, owner, name, fault):
    monkeypatch.setattr(owner, name, fault(getattr(owner, name)))
    assert not getattr(known_cases.KnownCases(Engine(compiled=False)), case)().passed


def test_no_llvm_and_no_cache_are_problems_with_advice(command, monkeypatch, tmp_path, fresh_compiler, without_cases):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("TORCHSPERM_CACHE", str(tmp_path / "a file"))
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    targets.llvm.cache_clear()
    status, out, _ = command("doctor --device cpu")
    assert status == 1 and "Set TORCHSPERM_CACHE" in out and "Reinstall llvmlite" in out and "Problems: 2." in out


def test_a_step_that_raises_is_a_finding(command, monkeypatch):
    monkeypatch.setattr(Engine, "swim", lambda *_: 1 / 0)
    status, out, _ = command("doctor --device cpu")
    assert status == 1 and "The cases failed on cpu: ZeroDivisionError" in out


def test_mistakes_exit_with_2(command, monkeypatch):
    monkeypatch.setattr("torchsperm.sampling.workers._CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for mistake in ("--device gpu", "--device cuda", f"--scheduler tcp://127.0.0.1:{closed.getsockname()[1]}"):
            assert command(f"doctor --json {mistake}")[:2] == (2, "")


def test_every_worker_is_examined(command):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **LOOPBACK) as cluster:
        status, out, _ = command(f"doctor --device cpu --json --scheduler {cluster.scheduler_address}")
        workers = {worker.address: worker.state.executed_count for worker in cluster.workers.values()}
    machines = json.loads(out)["machines"]
    assert status == 0 and workers == {machine["name"]: 1 for machine in machines[1:]}
    for (run,) in (machine["runs"] for machine in machines):
        assert run["step"] == "native" and [check["passed"] for check in run["checks"]] == [True] * 5


def test_what_is_wrong_with_a_cluster_is_named(command, monkeypatch, without_cases):
    distributed = pytest.importorskip("distributed")

    def problems(*more):
        status, out, _ = command(" ".join(["doctor --json --scheduler", cluster.scheduler_address, *more]))
        assert status == 1
        return " ".join(found["problem"] for found in json.loads(out)["problems"])

    def on_workers(action):
        def cache():
            with contextlib.suppress(ValueError):  # this is no worker
                action(distributed.get_worker())
            return {"writable": True}

        monkeypatch.setattr(doctor, "_cache", cache)

    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster:
        assert "needs a GPU" in problems("--device cuda")
        on_workers(lambda _: 1 / 0)
        assert "It gave no answer (ZeroDivisionError" in problems()
        on_workers(lambda worker: (worker.loop.add_callback(worker.close, executor_wait=False), gone.wait(60)))
        gone = threading.Event()
        assert "it left the cluster" in problems()
        gone.set()
        assert "It has no workers" in problems()


def test_a_worker_with_other_numerics_is_a_problem_but_another_build_of_torch_is_not():
    here = {"torchsperm": "0.1.0", "numerics": 2, "torch": "2.13.0+cpu"}
    versions = here | {"numerics": 1, "torch": "2.13.0+cu130"}
    (found,) = doctor._problems({"name": "w", "versions": versions, "cache": {"writable": True}, "runs": []}, here)
    assert found["problem"] == "It has numerics 1, and this computer has 2."
