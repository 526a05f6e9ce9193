"""Swim many launches to their ends in one batch, replacing finished cells with waiting ones.

A cell's path depends on nothing but its own numbers, so how launches are grouped never changes a result.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.equations import Cells
from torchsperm.dynamics.events import Course, Progress, Status
from torchsperm.dynamics.kernel import LANES, Kernel, kernel_for
from torchsperm.errors import SimulationError
from torchsperm.numerics.packing import pack, structure
from torchsperm.numerics.threads import torch_threads

_CELLS_PER_THREAD = 4096  # their numbers fit in a core's cache
_CELLS_ON_GPU = 2**20
_FEWEST_PER_THREAD = 96
_REFILL_BELOW = 0.75
_STATUS_ROW = len(Cells._fields)


class Launch(NamedTuple):
    """Cells at the start of a course."""

    course: Course
    cells: Cells

    def select(self, index: Tensor) -> "Launch":
        own = {name: value[index] for name, value in vars(self.course).items() if getattr(value, "ndim", 0)}
        return Launch(replace(self.course, **own), Cells(*(value[index] for value in self.cells)))


class Arrival(NamedTuple):
    """Cells after the step in which their paths ended."""

    cells: Cells
    progress: Progress


@contextmanager
def _single_by_default() -> Iterator[None]:
    """The step's constants take torch's default type. A user's float64 default must not get compiled in."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


@dataclass(frozen=True)
class Engine:
    """Where and how paths are integrated."""

    device: str = "cpu"
    compiled: bool = True
    dtype: torch.dtype = torch.float32
    threads: int = 1

    @torch.no_grad()
    @_single_by_default()
    def swim(self, launches: Sequence[Launch]) -> list[Arrival]:
        """The end of every path, on the CPU."""
        groups = defaultdict(list)
        for index, launch in enumerate(launches):
            groups[structure(launch.course)].append(index)
        arrivals = {}
        for layout, members in groups.items():
            counts = [len(launches[index].cells.x) for index in members]
            state, rows, tables = self.packed([launches[index] for index in members])
            if sum(counts):
                self._finish(kernel_for(layout, state, rows, tables, self.compiled), state, rows, tables)
            _report_failures(state[_STATUS_ROW])
            for index, part in zip(members, state.cpu().split(counts, dim=1), strict=True):
                arrivals[index] = Arrival(Cells(*part[:_STATUS_ROW]), Progress(*part[_STATUS_ROW:]))
        return [arrivals[index] for index in range(len(launches))]

    @torch.no_grad()
    @_single_by_default()
    def record(self, launch: Launch, stride: int) -> Arrival:
        """The state at the start and after every `stride` steps, as [sample, cell], until all paths have ended."""
        state, rows, tables = self.packed([launch])
        kernel = kernel_for(structure(launch.course), state, rows, tables, self.compiled)
        count = state.shape[1]
        columns = _padded(torch.arange(count, device=state.device))
        samples, rows = [state[:, columns]], rows[:, columns]
        with torch_threads(1):
            while not (state := samples[-1])[_STATUS_ROW].all():
                for _ in range(stride):
                    state = kernel(state, rows, tables)
                samples.append(state)
        history = torch.stack(samples, dim=1)[..., :count].cpu()
        _report_failures(history[_STATUS_ROW, -1])
        return Arrival(Cells(*history[:_STATUS_ROW]), Progress(*history[_STATUS_ROW:]))

    def packed(self, launches: Sequence[Launch]) -> tuple[Tensor, Tensor, list[Tensor]]:
        """A kernel's arguments for launches of one structure."""
        like = torch.zeros((), dtype=self.dtype, device=self.device)
        cells = torch.cat([torch.stack(launch.cells).to(like) for launch in launches], dim=1)
        counts = [len(launch.cells.x) for launch in launches]
        return starting_state(cells), *pack([launch.course for launch in launches], counts, like)

    def _finish(self, kernel: Kernel, state: Tensor, rows: Tensor, tables: list[Tensor]) -> None:
        """Advance `state` in place until no cell swims."""
        capacity = _CELLS_PER_THREAD * self.threads if self.device == "cpu" else _CELLS_ON_GPU
        active, admitted = torch.zeros(0, dtype=torch.long, device=state.device), 0
        while True:
            newcomers = torch.arange(admitted, min(admitted + capacity - len(active), state.shape[1]))
            active, admitted = torch.cat([active, newcomers.to(active)]), admitted + len(newcomers)
            count = len(active)
            if count == 0:
                return
            padded = _padded(active)
            threshold = _REFILL_BELOW * count if count > 2 * LANES else 0
            steps_between_counts = min(max(2, 2 * _CELLS_PER_THREAD // len(padded)), 64)
            with torch_threads(max(1, min(self.threads, count // _FEWEST_PER_THREAD))):
                block, block_rows = (source.gather(1, padded.expand(len(source), -1)) for source in (state, rows))
                while True:
                    for _ in range(steps_between_counts):
                        block = kernel(block, block_rows, tables)
                    if count - int(block[_STATUS_ROW, :count].count_nonzero()) <= threshold:
                        break
                state.scatter_(1, active.expand(len(state), -1), block[:, :count])
            active = active[block[_STATUS_ROW, :count] == Status.SWIMMING]


def starting_state(cells: Tensor) -> Tensor:
    """The rows of `Cells`, followed by those of their `Progress` before the first step."""
    zero = torch.zeros_like(cells[0])
    return torch.cat([cells, torch.stack(Progress(status=zero, steps=zero, reach=zero, closest=zero + torch.inf))])


def _padded(columns: Tensor) -> Tensor:
    """Repeat the last column up to a size that the kernel takes."""
    return torch.cat([columns, columns[-1:].expand(max(-len(columns) % LANES, 2 * LANES - len(columns)))])


def _report_failures(status: Tensor) -> None:
    if failed := int((status == Status.FAILED).sum()):
        raise SimulationError(
            f"{failed} of {len(status)} paths became NaN or infinite, so there is no result. If you supplied a flow or "
            "a field, check that it is finite and that the field is not negative. Otherwise try --set step_scale=0.5, "
            "or the accurate scheme."
        )
