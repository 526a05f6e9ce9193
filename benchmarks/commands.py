"""Time whole commands, each in a new process."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

OURS = shutil.which("torchsperm", path=Path(sys.executable).parent) or "torchsperm"


class Run(NamedTuple):
    seconds: float
    megabytes: float  # NaN on Windows
    output: dict[str, Any]


def timed(line: str, program: str = OURS, cache: Path | None = None) -> Run:
    """With a `cache` of its own, compiled steps are kept there and response surfaces are not."""
    caches = {} if cache is None else {"TORCHSPERM_CACHE": str(cache)}
    if cache:
        shutil.rmtree(cache / "surfaces", ignore_errors=True)
    with tempfile.TemporaryDirectory() as folder, Path(folder, "out").open("w+", encoding="utf-8") as out:
        command = [program, *line.split(), "--json", "--out", f"{folder}/run"]
        start, megabytes = time.perf_counter(), float("nan")
        process = subprocess.Popen(command, stdout=out, stderr=subprocess.DEVNULL, env=os.environ | caches)
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
            megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        else:
            status = process.wait()
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"Failed: {' '.join(command)}")
        out.seek(0)
        return Run(seconds, megabytes, json.load(out))
