"""Time the product and the baselines side by side: `python benchmarks/speed.py`. Run it on an idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import native
import torch
import typer
from step_rates import step_rates

import torchsperm as ts
from torchsperm.fields.plume import plume_of
from torchsperm.numerics.threads import side_by_side

MAIN_CURVE = "--preset arbacia --shear 0,0.03,0.1,0.2,0.3,1 --no-corotation --rel-error 0.05"
JOBS = (
    MAIN_CURVE,
    MAIN_CURVE.replace("--no-corotation", "--corotation"),
    "--preset abalone --shear 0,0.1,0.5,1,2,4,10 --no-corotation --rel-error 0.02",
    "--preset purpuratus --shear 0,10,30,100,300 --rel-error 0.05",
)
SCALING = "--preset abalone --shear 1 --no-corotation --cells"


class Run(NamedTuple):
    seconds: float
    megabytes: float
    results: list[dict[str, Any]]


def forward(options: str, **environment: str) -> Run:
    """One whole command, in a new process."""
    with tempfile.TemporaryDirectory() as folder:
        program = Path(sys.executable).with_name("torchsperm")
        command = [str(program), "forward", *options.split(), "--json", "--out", f"{folder}/run"]
        with Path(folder, "out").open("w+") as out:
            start = time.perf_counter()
            process = subprocess.Popen(command, stdout=out, stderr=subprocess.DEVNULL, env=os.environ | environment)
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - start
            if status:
                sys.exit(f"Failed: {' '.join(command)}")
            out.seek(0)
            return Run(seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), json.load(out)["results"])


def baseline_seconds(results: list[dict[str, Any]], rel_error: float) -> float:
    """Time a sample by the paper's method, and scale it to the cells that a binomial error needs. Fields are free."""
    library, total, all_steps, all_cells = native.build("paper_method"), 0.0, 0.0, 0.0
    sample = 32 * torch.get_num_threads()
    for row in results:
        method = native.PaperMethod(library, ts.preset("arbacia", shear_rate=row["shear_rate"], corotation=False))
        start = time.perf_counter()
        _, steps = method.run(sample)
        needed = (1 - row["p_encounter"]) / (row["p_encounter"] * rel_error**2)
        total += (time.perf_counter() - start) * needed / sample
        all_steps, all_cells = all_steps + steps * needed / sample, all_cells + needed
    rate = all_steps / total
    print(f"baseline: {all_cells / 1e6:.1f} million cells at {rate / 1e6:.1f} million steps/s: {total / 3600:.1f} h")
    return total


def print_breakdown(whole: Run) -> None:
    scenarios = [ts.preset("arbacia", shear_rate=row["shear_rate"], corotation=False) for row in whole.results]
    ts.simulate(scenarios[:1], ts.Sampling(cells=16))
    start = time.perf_counter()
    side_by_side(plume_of, scenarios)
    fields = time.perf_counter() - start
    steps = sum(result.steps for result in ts.simulate(scenarios))
    swimming = time.perf_counter() - start - 2 * fields
    rest = whole.seconds - fields - swimming
    print(f"main curve: fields {fields:.1f} s, swimming {swimming:.1f} s ({steps / 1e6:.0f} million steps), ", end="")
    print(f"start-up and files {rest:.1f} s")


def main(
    first_run: Annotated[bool, typer.Option(help="Also time a first run with an empty cache.")] = True,
    torch_compile: Annotated[bool, typer.Option(help="Also time the step through just-in-time torch.compile.")] = False,
) -> None:
    """Whole commands against the paper's method, then step rates against the ceiling."""
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}")
    runs = []
    for job in JOBS:
        forward(job.rsplit(" ", 2)[0] + " --shear 0 --cells 16")  # compiles, if that is still to do
        runs.append(forward(job))
        print(f"{runs[-1].seconds:6.1f} s {runs[-1].megabytes:5.0f} MB  forward {job}", flush=True)
    print(f"the main curve is {baseline_seconds(runs[0].results, 0.05) / runs[0].seconds:.0f} times the baseline")
    print(f"co-rotation takes {runs[1].seconds / runs[0].seconds:.2f} times as long")
    print_breakdown(runs[0])
    for cells in (500_000, 5_000_000):
        run = forward(f"{SCALING} {cells}")
        print(f"{run.seconds:6.1f} s {run.megabytes:5.0f} MB  forward {SCALING} {cells}", flush=True)

    rates = step_rates(torch_compile)
    for name, (rate, latency) in rates.items():
        ratio = rate / rates["vectorised C (the ceiling)"][0]
        print(f"{name:32s}{rate / 1e6:6.1f} million steps/s ({ratio:.2f} of ceiling); 32 cells: {latency * 1e6:.0f} µs")
    if first_run:
        with tempfile.TemporaryDirectory() as empty:
            run = forward(JOBS[1], TORCHSPERM_CACHE=empty, TORCHINDUCTOR_CACHE_DIR=empty)
        print(f"compiling the largest steady model adds {run.seconds - runs[1].seconds:.0f} s; {run.megabytes:.0f} MB")


if __name__ == "__main__":
    typer.run(main)
