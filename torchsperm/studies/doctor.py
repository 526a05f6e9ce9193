"""Examine an installation: this computer's CPU and GPU, and each worker of a Dask cluster. Findings are plain data."""

import logging
import os
import platform
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from torchsperm.compiler.choice import SWITCH_ADVICE
from torchsperm.compiler.cuda_driver import GpuError, find_gpu
from torchsperm.compiler.targets import llvm
from torchsperm.errors import InputError
from torchsperm.io.cache import cache_folder
from torchsperm.io.record import installed_version
from torchsperm.numerics.defaults import on_the_cpu
from torchsperm.sampling.settings import Execution
from torchsperm.sampling.workers import connected, engine_for
from torchsperm.studies.known_cases import KnownCases
from torchsperm.version import NUMERICS_REVISION, VERSION

Findings = dict[str, Any]

_HERE = "this computer"
_LIBRARIES = ("llvmlite", "numpy", "scipy", "triton", "distributed")
_MUST_MATCH = ("torchsperm", "numerics", "torch")
_WORKER_SECONDS = 900
_REMEDIES = {
    "cpu": "Reinstall llvmlite and torchsperm",
    "cuda": "Use --device cpu, or check with nvidia-smi that the GPU has free memory and a recent driver",
}

_log = logging.getLogger(__name__)


def examine(execution: Execution) -> Findings:
    """The `machines`, with the `runs` on each, the `problems` with advice for each, and whether all is `ok`."""
    with connected(execution) as ready:
        machines = [_machine(_HERE, execution.device)]
        problems = list[Findings]()
        if ready.client is not None:
            workers, problems = _workers(ready.client, execution.device)
            machines += workers
    problems += [problem for machine in machines for problem in _problems(machine, machines[0]["versions"])]
    return {"ok": not problems, "machines": machines, "problems": problems}


@on_the_cpu()
def _machine(name: str, wanted_device: str) -> Findings:
    # Dask runs one task a thread, so a task takes one core.
    threads = torch.get_num_threads() if name == _HERE else 1
    versions = {"torchsperm": VERSION, "numerics": NUMERICS_REVISION, "python": platform.python_version()}
    versions |= {"torch": str(torch.__version__)} | {library: installed_version(library) for library in _LIBRARIES}
    runs = [_run(device, threads) for device in _devices(name, wanted_device)]
    gpu = find_gpu() if any(run["device"] == "cuda" and run["step"] for run in runs) else None
    return {
        "name": name,
        "system": f"{platform.system()} {platform.machine()}",
        "versions": versions,
        "compiler": _compiler(),
        "gpu": gpu.name if gpu else None,
        "threads": threads,
        "cores": os.cpu_count(),
        "cache": _cache(),
        "runs": runs,
    }


def _devices(machine: str, wanted: str) -> list[str]:
    """This computer tries all that it has. A worker tries the device that a run would give it."""
    try:
        has_gpu = wanted != "cpu" and find_gpu() is not None
    except GpuError:
        has_gpu = True  # its run will say what is wrong with it
    if machine == _HERE:
        return ["cpu", "cuda"] if has_gpu else ["cpu"]
    return ["cuda"] if has_gpu or wanted == "cuda" else ["cpu"]


def _run(device: str, threads: int) -> Findings:
    """The cases on one device. If the CPU took over from a GPU, there is an error and no other finding."""
    nothing: Findings = {"device": device, "checks": [], **dict.fromkeys(("step", "why", "steps_per_second", "error"))}
    run = dict(nothing)
    try:
        if device == "cuda":
            find_gpu()  # for its error, which `engine_for` would take as a reason to use the CPU
        cases = KnownCases(replace(engine_for(device, True), threads=threads))
        kernel = cases.kernel()
        if kernel.device == device:
            run |= {"step": kernel.way, "why": kernel.why}
            run["checks"] = [check._asdict() | {"passed": check.passed} for check in cases.checks()]
            run["steps_per_second"] = cases.steps_per_second()
        if cases.kernel().device != device:  # a GPU may also fail during the cases
            return nothing | {"error": " ".join(cases.setbacks())}
    except Exception as error:  # whatever goes wrong is a finding
        run["error"] = str(error) if isinstance(error, InputError | GpuError) else f"{type(error).__name__}: {error}"
    return run


def _compiler() -> Findings | None:
    """Where llvmlite is, and its version and LLVM's. None if it cannot be loaded."""
    try:
        binding = llvm()
    except (ImportError, OSError):
        return None
    version = ".".join(map(str, binding.llvm_version_info))
    folder = os.path.dirname(os.path.dirname(binding.__file__))
    return {"path": folder, "version": f"llvmlite {installed_version('llvmlite')}, LLVM {version}"}


def _cache() -> Findings:
    folder = cache_folder("").absolute()
    size = 0
    is_writable = False
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            is_writable = bool(file.write(b"0"))
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # other runs come and go
                size += os.path.getsize(os.path.join(parent, name))
    return {"path": str(folder), "bytes": size, "writable": is_writable}


def _workers(client: Any, device: str) -> tuple[list[Findings], list[Findings]]:
    """The findings of those that answer, and a problem for each of the others."""
    threads = client.nthreads()
    if not threads:
        return [], [_problem("the scheduler", "It has no workers.", "Start some with `dask worker ADDRESS`.")]
    _log.info("Examining the Dask workers: %d.", len(threads))
    futures = {name: client.submit(_machine, name, device, workers=[name], pure=False) for name in sorted(threads)}
    deadline = time.monotonic() + _WORKER_SECONDS
    machines = []
    problems = []
    for name, future in futures.items():
        try:
            machines.append(_answer(client, name, future, deadline) | {"threads": threads[name]})
        except Exception as error:  # a lost scheduler, a dying worker, or other libraries there
            advice = "Read its log, and check that it and the scheduler have this same torchsperm."
            problems.append(_problem(name, f"It gave no answer ({type(error).__name__}: {error}).", advice))
    return machines, problems


def _answer(client: Any, name: str, future: Any, deadline: float) -> Findings:
    """A task that is tied to a lost worker would wait for ever."""
    while True:
        with suppress(TimeoutError):
            return future.result(timeout=1)
        if name not in client.nthreads():
            raise ConnectionError("it left the cluster")
        if time.monotonic() > deadline:
            raise TimeoutError(f"it was still busy after {_WORKER_SECONDS} s")


def _problems(machine: Findings, versions_here: Findings) -> list[Findings]:
    found = [
        (f"It has {name} {own}, and this computer has {wanted}.", "Install the same versions everywhere.")
        for name in _MUST_MATCH
        # What follows a + names the build, and a laptop's torch may be for the CPU while the workers' is for CUDA.
        if (own := str(machine["versions"][name]).split("+")[0]) != (wanted := str(versions_here[name]).split("+")[0])
    ]
    if not machine["cache"]["writable"]:
        advice = "Every run compiles anew. Set TORCHSPERM_CACHE to a folder that you can write to."
        found.append((f"The cache {machine['cache']['path']} cannot be written.", advice))
    for run in machine["runs"]:
        device = run["device"]
        remedy = _REMEDIES[device]
        if run["step"] == "eager":
            advice = run["why"] if run["why"].endswith(SWITCH_ADVICE) else f"{run['why']} {remedy}."
            found.append((f"The step is not compiled on {device}, so runs are slow.", advice))
        if run["error"]:
            found.append((f"The cases failed on {device}: {run['error']}", f"{remedy}."))
        if wrong := [check["name"].partition(":")[0] for check in run["checks"] if not check["passed"]]:
            advice = f"Do not trust results from there. {remedy}, and report this with the output of --json."
            found.append((f"The step gives wrong numbers on {device}: {', '.join(wrong)}.", advice))
    return [_problem(machine["name"], *pair) for pair in found]


def _problem(where: str, problem: str, advice: str) -> Findings:
    return {"where": where, "problem": problem, "advice": advice}
