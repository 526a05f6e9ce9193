"""The registers and spills of the GPU's kernel, from NVIDIA's assembler: `python benchmarks/gpu_kernel.py`.

It needs no GPU, and runs nothing on one. The assembler comes with the dev extra, on Linux.
"""

import functools
import importlib.metadata
import re
import subprocess
import tempfile
import time
from pathlib import Path

import torch

import torchsperm as ts
from torchsperm.compiler.cuda import kernel_source
from torchsperm.compiler.program import Program
from torchsperm.compiler.targets import CUDA, translated
from torchsperm.compiler.tracing import trace
from torchsperm.dynamics.batch import Engine, Launch
from torchsperm.dynamics.kernel import step
from torchsperm.dynamics.reentry import Reentry
from torchsperm.fields.plume import plume_of
from torchsperm.numerics.counter_random import Key
from torchsperm.numerics.packing import flattened
from torchsperm.sampling.arena import Arena

ARCHITECTURES = ("sm_50", "sm_80", "sm_120")


def launches(cells: int) -> dict[str, Launch]:
    """Abalone sperm at a shear rate of 1/s, in the plain model and in the most elaborate one."""
    steady = ts.preset("abalone", shear_rate=1, corotation=False)
    turbulent = steady.replace(flow="turbulent", corotation=True, binding_rate=600, rotational_diffusion=0.1)
    generator = torch.Generator().manual_seed(0)
    found = {}
    for name, scenario in {"steady": steady, "turbulence, noise and re-entry": turbulent}.items():
        arena = Arena.of(scenario, plume_of(scenario).field)
        changes = {}
        if scenario is turbulent:
            changes = {"reentry": Reentry(torch.tensor(9999.0), arena.entry_shape), "key": Key.blank()}
        starts = arena.uniform_starts(cells, generator)
        found[name] = arena.launch(starts, scenario.exposure_time, **changes).keyed(generator)
    return found


def program_of(launch: Launch) -> Program:
    state, rows, tables = Engine().packed(launch)
    return trace(functools.partial(step, flattened(launch.course).layout), len(state), len(rows), tables)


def assembler_report(ptx: bytes, architecture: str) -> str:
    ptxas = importlib.metadata.distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc/bin/ptxas")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_bytes(ptx)
        command = [str(ptxas), "--verbose", "--gpu-name", architecture, "kernel.ptx"]
        said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return ", ".join(re.findall(r"\d+ (?:registers|bytes spill stores|bytes spill loads)", said))


def main() -> None:
    for name, launch in launches(16).items():
        program = program_of(launch)
        start = time.perf_counter()
        ptx = translated(kernel_source(program, len(launch.cells)), CUDA)
        print(f"{name}: {len(program.needed())} operations, PTX in {time.perf_counter() - start:.1f} s")
        for architecture in ARCHITECTURES:
            start = time.perf_counter()
            report = assembler_report(ptx, architecture)
            print(f"  {architecture:8s}{report}; assembled in {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
