"""What more cores cannot shorten in the 1 % curve: `python benchmarks/serial_share.py`.

Two things bound a run on many cores. Only one thread at a time holds Python's lock, and each round of a condition waits
for the round before. Both are measured on one core, and the larger one counts. Imports are left out.
"""

import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torchsperm as ts
from torchsperm.compiler.processor import ProcessorStep
from torchsperm.model.presets import preset_entries
from torchsperm.sampling import backlog, plan, workers

SAMPLES_A_SECOND = 100


def timed(function: Callable[..., Any], record: Callable[..., None]) -> Callable[..., Any]:
    """The function, which then calls `record` with its seconds and its arguments."""

    def wrapped(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        record(time.perf_counter() - start, *arguments)
        return result

    return wrapped


def run() -> None:
    """Print the seconds of the whole run, and those of its longest chain.

    That is the slowest field, and then for each round of one condition its planning and its slowest chunk. A chunk's
    steps do not count, since idle cores share them.
    """
    fields: list[float] = []
    stepping: list[float] = []
    chains: dict[float, float] = defaultdict(float)
    slowest: dict[float, float] = defaultdict(float)

    def chunk_ended(seconds: float, tasks: Any, _: Any) -> None:
        rate = tasks[0].estimator.arena.scenario.shear_rate
        slowest[rate] = max(slowest[rate], seconds - sum(stepping))
        stepping.clear()

    def round_planned(seconds: float, planner: Any, _: Any) -> None:
        rate = planner.scenario.shear_rate
        chains[rate] += seconds + slowest.pop(rate)

    run_tasks = timed(workers.run_tasks, chunk_ended)
    torch.set_num_threads(1)
    rates = preset_entries()["arbacia"]["shear"]
    scenarios = [ts.preset("arbacia", shear_rate=rate, corotation=False) for rate in rates]
    with (
        mock.patch.object(workers, "recent_plume", timed(workers.recent_plume, lambda s, *_: fields.append(s))),
        mock.patch.object(ProcessorStep, "advance", timed(ProcessorStep.advance, lambda s, *_: stepping.append(s))),
        mock.patch.object(plan.SamplingPlan, "_adapt", timed(plan.SamplingPlan._adapt, round_planned)),
        mock.patch.object(backlog.Backlog, "share", lambda self, _: self.take(1, 1)),
        mock.patch.object(workers, "run_tasks", run_tasks),
    ):
        simulate = ts.simulate
        start = time.perf_counter()
        simulate(scenarios, ts.Sampling(rel_error=0.01))
    print("seconds", time.perf_counter() - start, max(fields) + max(chains.values()))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        profile = Path(folder, "profile.txt")
        options = ["--gil", "--nonblocking", "--rate", str(SAMPLES_A_SECOND), "--format", "raw", "--output", profile]
        command = [Path(sys.executable).with_name("py-spy"), "record", *options, "--", sys.executable, __file__, "run"]
        lines = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
        stacks = [line.rsplit(" ", 1) for line in profile.read_text().splitlines()]
    whole, chain = map(float, next(line for line in lines if line.startswith("seconds")).split()[1:])
    sampling = [
        (stack, int(count)) for stack, count in stacks if "sampling" in stack and "<module> (torch" not in stack
    ]
    locked = sum(count for _, count in sampling) / SAMPLES_A_SECOND
    compiling = sum(count for stack, count in sampling if "_best" in stack or "_checked" in stack) / SAMPLES_A_SECOND
    print(f"one core takes {whole:.1f} s")
    print(f"Python's lock is held for {locked / whole:.1%}, with {compiling / whole:.1%} for tracing and checking")
    print(f"the longest chain is {chain / whole:.1%}")


if __name__ == "__main__":
    run() if sys.argv[1:] == ["run"] else main()
