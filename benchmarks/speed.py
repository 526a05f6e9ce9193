"""Time the product and the baselines side by side: `python benchmarks/speed.py`. Run it on an idle machine."""

import time
from typing import Any

import native
import torch
from commands import Run, timed
from step_rates import BY_HAND, step_rates

import torchsperm as ts
from torchsperm.fields.plume import plume_of
from torchsperm.numerics.threads import side_by_side

MAIN_CURVE = "--preset arbacia --shear 0,0.03,0.1,0.2,0.3,1 --no-corotation --rel-error 0.05"
JOBS = (
    MAIN_CURVE,
    MAIN_CURVE.replace("--no-corotation", "--corotation"),
    MAIN_CURVE.replace("0.05", "0.01"),
    "--preset abalone --shear 0,0.1,0.5,1,2,4,10 --no-corotation --rel-error 0.02",
    "--preset purpuratus --shear 0,10,30,100,300 --rel-error 0.05",
    "--preset arbacia --set binding_rate=6000 --set rotational_diffusion=0.01 --rel-error 0.05",
    "--preset arbacia --flow turbulent --rel-error 0.05",
)
SCALING = "--preset abalone --shear 1 --no-corotation --cells"


def forward(options: str) -> Run:
    return timed(f"forward {options}")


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
    scenarios = [
        ts.preset("arbacia", shear_rate=row["shear_rate"], corotation=False) for row in whole.output["results"]
    ]
    start = time.perf_counter()
    side_by_side(plume_of, scenarios)
    fields = time.perf_counter() - start
    ts.simulate(scenarios, ts.Sampling(cells=16))  # it remembers the fields
    start = time.perf_counter()
    steps = sum(result.steps for result in ts.simulate(scenarios))
    swimming = time.perf_counter() - start
    rest = whole.seconds - fields - swimming
    print(f"main curve: fields {fields:.1f} s, swimming {swimming:.1f} s ({steps / 1e6:.0f} million steps), ", end="")
    print(f"start-up and files {rest:.1f} s")


def main() -> None:
    """Whole commands against the paper's method, then step rates against the ceiling."""
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}")
    runs = []
    for job in JOBS:
        forward(job.rsplit(" ", 2)[0] + " --shear 0 --cells 16")  # compiles, if that is still to do
        runs.append(forward(job))
        print(f"{runs[-1].seconds:6.1f} s {runs[-1].megabytes:5.0f} MB  forward {job}", flush=True)
    for run, rel_error in ((runs[0], 0.05), (runs[2], 0.01)):
        ratio = baseline_seconds(run.output["results"], rel_error) / run.seconds
        print(f"at {rel_error:.0%} the main curve is {ratio:.0f} times as fast as the baseline")
    print(f"co-rotation takes {runs[1].seconds / runs[0].seconds:.2f} times as long")
    print_breakdown(runs[0])
    for cells in (500_000, 5_000_000):
        run = forward(f"{SCALING} {cells}")
        print(f"{run.seconds:6.1f} s {run.megabytes:5.0f} MB  forward {SCALING} {cells}", flush=True)

    rates = step_rates()
    for name, (rate, latency) in rates.items():
        ratio = rate / rates[BY_HAND][0]
        print(f"{name:32s}{rate / 1e6:6.1f} million steps/s ({ratio:.2f} of the C); 32 cells: {latency * 1e6:.0f} µs")


if __name__ == "__main__":
    main()
