"""Run the steps' code for aarch64 Linux under an emulator, and compare it with this computer's.

`python benchmarks/emulated.py` needs Debian's qemu-user and gcc-aarch64-linux-gnu. The code is linked into a small
program, so this tries the code itself, and not llvmlite's loading of it.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from gpu_kernel import launches, program_of

from torchsperm.compiler.processor import ENDLESS, step_source
from torchsperm.compiler.targets import Target, translated
from torchsperm.dynamics.batch import Engine, Launch
from torchsperm.dynamics.events import STATUS_ROW, Status

AARCH64 = Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon")
CELLS = 1000
# Its arguments are the files of the state, the rows and the tables. It prints the last state.
_MAIN = r"""
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

int run(void *states, void *rows, void **tables, long columns, int steps, long *queue, void *memory, int budget);
static _Alignas(64) char memory[MEMORY];

int main(int count, char **names) {
    void *arrays[count];
    for (int k = 1; k < count; k++) {
        int file = open(names[k], O_RDONLY);
        arrays[k] = mmap(0, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 0);
    }
    long queue = 0;
    while (run(arrays[1], arrays[2], arrays + 3, CELLS, STEPS, &queue, memory, 1000)) {}
    return fwrite(arrays[1], STATE_BYTES, 1, stdout) != 1;
}
"""


def emulated_ends(launch: Launch) -> torch.Tensor:
    state, rows, tables = Engine().packed(launch)
    program = program_of(launch)
    source = step_source(program, len(rows), len(launch.cells), AARCH64.lanes)
    numbers = {"MEMORY": source.memory, "CELLS": CELLS, "STEPS": ENDLESS, "STATE_BYTES": state.nbytes}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "step.o").write_bytes(translated(source.text, AARCH64))
        Path(folder, "main.c").write_text(_MAIN, "utf-8")
        definitions = [f"-D{name}={value}" for name, value in numbers.items()]
        subprocess.run(["aarch64-linux-gnu-gcc", "-static", *definitions, "main.c", "step.o"], cwd=folder, check=True)
        names = []
        for number, array in enumerate([state, rows, *tables, *program.constants]):
            names.append(f"{number}.bin")
            array.numpy().tofile(Path(folder, names[-1]))
        printed = subprocess.check_output(["qemu-aarch64", "a.out", *names], cwd=folder)
    return torch.tensor(np.frombuffer(printed, np.float32)).reshape(state.shape)


def main() -> None:
    for name, launch in launches(CELLS).items():
        here, rows, tables = Engine().packed(launch)
        Engine().kernel(launch).advance(here, rows, tables)
        there = emulated_ends(launch)
        hits = [int((ends[STATUS_ROW] == Status.HIT).sum()) for ends in (here, there)]
        equal = int((here == there).all(dim=0).sum())
        print(f"{name}: {hits[0]} hits here and {hits[1]} emulated; {equal} of {CELLS} paths end in the same bits")


if __name__ == "__main__":
    main()
