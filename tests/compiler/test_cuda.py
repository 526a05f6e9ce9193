"""The GPU's route, as far as it can be followed without a GPU."""

import functools
import gc
import importlib.metadata
import json
import re
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import pytest
import torch

import torchsperm as ts
from torchsperm.compiler import choice, cuda, cuda_driver
from torchsperm.compiler.targets import CUDA, code_for
from torchsperm.compiler.tracing import trace
from torchsperm.dynamics.batch import Engine
from torchsperm.dynamics.events import STATUS_ROW, Status
from torchsperm.studies.known_cases import KnownCases

from .models import MODELS, ends, launch_of, model, program_of
from .stand_in_driver import NAME, StandInDriver

TABLE = torch.linspace(0, 1, 7)
NETWORK = torch.nn.Sequential(torch.nn.Linear(3, 9), torch.nn.Tanh(), torch.nn.Linear(9, 3))


@pytest.fixture
def driver(monkeypatch, fresh_compiler):
    """After the test, the driver must have been used rightly, and must have all its memory and modules back."""
    stand_in = StandInDriver()
    stand_in.edit = lambda source: source

    def noted(source, *more):
        ptx = code_for(source, *more)
        stand_in.sources[ptx] = stand_in.edit(source)
        return ptx

    monkeypatch.setattr(cuda, "code_for", noted)
    monkeypatch.setattr(cuda_driver, "open_library", lambda: stand_in)
    cuda_driver.find_gpu.cache_clear()
    yield stand_in
    cuda_driver.find_gpu.cache_clear()
    assert (stand_in.misuses, stand_in.memory) == ([], {})
    choice._loaded.clear()
    if stand_in.modules:
        gc.collect()
    assert not stand_in.modules and not any(stand_in.contexts.values())


@functools.cache
def on_the_cpu(name):
    return ends(model(name))


def refusing(function, error, after=0):
    """The driver's answers if that function fails once it has been called `after` times."""
    calls = []
    return lambda name: error if name == function and (calls.append(name) or len(calls) > after) else 0


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_gives_the_cpus_paths_to_the_last_bit(driver, name):
    found = ends(model(name), device="cuda")
    assert Engine("cuda").kernel(model(name)).device == "cuda" and not choice.fallbacks()
    assert torch.equal(found, on_the_cpu(name))
    endings = found[STATUS_ROW].tolist()
    assert Status.HIT in endings and Status.TIMED_OUT in endings
    assert found[-2].any() if MODELS[name].get("has_reentry") else Status.LEFT in endings


def test_the_kernel_reads_a_users_table_and_network(driver):
    def flow(x, y, z, t, shear_rate):
        return (30 * TABLE[(x / 50).long() % 7] * NETWORK(torch.stack([x, y, z], -1) / 99).T).unbind()

    launch = launch_of(flow=flow, chemotaxis=False, corotation=False)
    assert torch.equal(ends(launch, device="cuda"), ends(launch))
    assert driver.launches and not choice.fallbacks()


def test_forward_on_the_gpu_gives_the_p_of_straight_swimmers(driver):
    changes = {"chemotaxis": False, "corotation": False, "curvature": 0, "exposure_time": 2, "egg_density": "1e4/mL"}
    scenario = ts.preset("abalone", **changes)
    assert scenario.egg_radius + 2 * scenario.speed < scenario.r_max  # so none comes from outside in time
    (row,) = ts.forward(scenario, [0], cells=10_000, execution=ts.Execution(device="cuda")).table.itertuples()
    exact = torch.pi * scenario.egg_radius**2 * scenario.speed * 2 / scenario.water_volume
    assert row.p_encounter == pytest.approx(exact, abs=4 * row.p_encounter_se) and row.p_encounter_se < 0.1 * exact
    assert max(launch.paths for launch in driver.launches) > 1000 and not choice.fallbacks()


def test_rounds_fill_the_gpu_unless_the_step_runs_eagerly(driver):
    def through_numpy(x, y, z, t, shear_rate):
        return torch.from_numpy(y.numpy().copy()), 0, 0

    brief = ts.preset("abalone", chemotaxis=False, corotation=False, exposure_time=0.3, egg_density="5e4/mL")
    settings = {"rel_error": 0.3, "estimator": "direct", "execution": ts.Execution(device="cuda")}
    ts.forward(brief, [0, 1], **settings)
    assert max(launch.paths for launch in driver.launches) == 2 * 2**16
    assert ts.forward(brief.replace(flow=through_numpy), [1], **settings).rows[0]["cells"] < 2**14


def test_launches_are_bounded_and_have_threads_only_for_unfinished_paths(driver, monkeypatch):
    operations = program_of("steady")[0].operations()
    monkeypatch.setattr(cuda, "_OPERATIONS_A_THREAD", 7 * operations)
    monkeypatch.setattr(cuda, "_OPERATIONS_A_LAUNCH", 900 * operations)
    Engine("cuda").kernel(model("steady"))
    driver.launches.clear()
    assert torch.equal(ends(model("steady"), device="cuda"), on_the_cpu("steady"))
    assert all(launch.steps <= 7 and launch.steps * launch.paths <= 900 for launch in driver.launches)
    assert all(launch.threads < launch.paths + cuda.THREADS_A_BLOCK for launch in driver.launches)
    assert driver.launches[0].paths == 200 and driver.launches[-1].paths < 150


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, CancelledError])
def test_an_interruption_between_launches_frees_all_memory(driver, monkeypatch, interruption):
    monkeypatch.setattr(cuda, "_OPERATIONS_A_THREAD", 1)
    Engine("cuda").kernel(model("steady"))
    driver.launches.clear()
    stop = threading.Event()
    launch = cuda_driver.Gpu.launch

    def interrupted(*arguments):
        launch(*arguments)
        stop.set()
        if interruption is KeyboardInterrupt:
            raise KeyboardInterrupt

    monkeypatch.setattr(cuda_driver.Gpu, "launch", interrupted)
    with pytest.raises(interruption):
        ends(model("steady"), device="cuda", stop=stop)
    assert len(driver.launches) == 1 and not driver.memory


@pytest.mark.parametrize(
    ("function", "error", "is_in_mid_run", "said"),
    [
        ("cuInit", 803, False, "cuInit gave CUDA_ERROR_SYSTEM_DRIVER_MISMATCH"),
        ("cuModuleLoadData", 218, False, "CUDA_ERROR_INVALID_PTX"),
        ("cuModuleGetFunction", 500, False, "CUDA_ERROR_NOT_FOUND"),
        ("cuMemAlloc_v2", 2, True, "CUDA_ERROR_OUT_OF_MEMORY"),
        ("cuMemcpyDtoH_v2", 719, True, "CUDA_ERROR_LAUNCH_FAILED"),
        (None, 0, False, "the compiled code was rejected"),
    ],
)
def test_a_failing_gpu_gives_one_line_and_the_cpus_result(driver, caplog, function, error, is_in_mid_run, said):
    if is_in_mid_run:
        assert Engine("cuda").kernel(model("steady")).device == "cuda"
    if function is None:
        driver.edit = lambda source: source.replace("fsub", "fadd")
    driver.refusal = refusing(function, error, after=1 if is_in_mid_run else 0)
    for _ in range(2):
        assert torch.equal(ends(model("steady"), device="cuda"), on_the_cpu("steady"))
    (line,) = [record.message for record in caplog.records if record.levelname == "WARNING"]
    assert line.startswith("The GPU cannot be used, so the CPU takes over") and said in line and "\n" not in line
    assert Engine("cuda").kernel(model("steady")).device == "cpu" and not choice.has_eager_steps()


def test_a_driver_without_a_gpu_is_no_fault_unless_one_is_demanded(driver):
    driver.refusal = refusing("cuInit", 100)
    assert choice.usable_gpu() is None and not choice.fallbacks()
    with pytest.raises(ts.InputError, match="needs a GPU"):
        ts.forward("abalone", [0], execution=ts.Execution(device="cuda"))


def test_the_doctor_finds_the_gpu_through_the_driver(driver, command, monkeypatch):
    monkeypatch.setattr(KnownCases, "steps_per_second", lambda _: 1.0)
    status, out, _ = command("doctor --json")
    (machine,) = json.loads(out)["machines"]
    assert status == 0 and machine["gpu"] == NAME
    assert [(run["device"], run["step"]) for run in machine["runs"]] == [("cpu", "native"), ("cuda", "native")]


@pytest.mark.parametrize(
    ("function", "error", "after"), [("cuInit", 803, 0), ("cuModuleLoadData", 218, 0), ("cuLaunchKernel", 719, 12)]
)
def test_the_doctor_never_reports_the_cpus_work_as_the_gpus(driver, command, monkeypatch, function, error, after):
    monkeypatch.setattr(KnownCases, "checks", lambda cases: [cases.helix(), cases.plume()])
    monkeypatch.setattr(KnownCases, "steps_per_second", lambda _: 1.0)
    driver.refusal = refusing(function, error, after)
    status, out, _ = command("doctor --json")
    findings = json.loads(out)
    (machine,) = findings["machines"]
    (problem,) = findings["problems"]
    assert status == 1 and function in problem["problem"] and "--device cpu" in problem["advice"]
    run = machine["runs"][1]
    assert (machine["gpu"], run["step"], run["checks"], run["steps_per_second"]) == (None, None, [], None)


def users_program():
    """A network, a table, whole numbers, float64, and a function that is used often enough to be called."""

    def step(state, rows, _):
        x = state[0]
        waves = (x[:, None] * torch.arange(1.0, 111)).tanh().sum(-1)
        rest = x.sin() + x.erf() + x % 3 + x ** rows[0] + TABLE[x.long() // rows[0].long()]
        return torch.stack([NETWORK(torch.stack([x, waves, rest], -1))[:, 0], x])

    return trace(step, 2, 1, []), 1, 1


@pytest.mark.skipif(sys.platform != "linux", reason="the dev extra has NVIDIA's assembler only for Linux")
@pytest.mark.parametrize("architecture", ["sm_50", "sm_120"])
@pytest.mark.parametrize("name", ["steady", "turbulent", "users"])
def test_nvidias_assembler_accepts_the_kernel(tmp_path, name, architecture):
    program, _, ending = users_program() if name == "users" else program_of(name)
    ptx = code_for(cuda.kernel_source(program, ending), CUDA).decode()
    # Without a rounding mode, the assembler would be free to fuse or to approximate.
    assert not re.search(r"\.approx|\.ftz|\.full|\.extern|\s(add|sub|mul)\.f(32|64)", ptx)
    (tmp_path / "kernel.ptx").write_text(ptx, "utf-8")
    ptxas = importlib.metadata.distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc/bin/ptxas")
    # Optimising would take several times as long.
    command = [ptxas, "--gpu-name", architecture, "--opt-level", "0", "--warning-as-error", "kernel.ptx"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
