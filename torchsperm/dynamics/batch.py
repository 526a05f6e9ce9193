"""Swim many launches to their ends in one batch.

A cell's path depends on nothing but its own numbers, so how launches are grouped never changes a result.
"""

import functools
import threading
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.compiler.choice import Arguments, Kernel, compiled, give_up_gpu
from torchsperm.compiler.cuda_driver import GpuError
from torchsperm.compiler.eager import EagerStep
from torchsperm.compiler.processor import ENDLESS
from torchsperm.dynamics.equations import Cells
from torchsperm.dynamics.events import STATUS_ROW, Course, Progress, Status, unstacked
from torchsperm.dynamics.kernel import step
from torchsperm.errors import SimulationError
from torchsperm.numerics.counter_random import Key
from torchsperm.numerics.defaults import on_the_cpu
from torchsperm.numerics.packing import flattened, pack, selected
from torchsperm.numerics.seeds import seeded
from torchsperm.numerics.vectors import Vector, random_directions, random_frames

_TRIAL_CELLS = 256
_TRIAL_STEPS = 4  # the limit for some of them, which must be below the steps that are checked


class Launch(NamedTuple):
    """Cells at the start of a course."""

    course: Course
    cells: Cells

    def select(self, index: Tensor) -> "Launch":
        return Launch(selected(self.course, index), Cells(*torch.stack(self.cells)[:, index].unbind()))

    def keyed(self, generator: torch.Generator) -> "Launch":
        """With a key for each cell's random numbers. If the course needs none, nothing is drawn."""
        key = self.course.key and Key.drawn(len(self.cells.x), generator)
        return self._replace(course=replace(self.course, key=key))


class Arrival(NamedTuple):
    """Cells after the step in which their paths ended."""

    cells: Cells
    progress: Progress


@dataclass(frozen=True)
class Engine:
    """Where and how paths are integrated. Only float32 is compiled, and only compiled steps run on a GPU.

    Another thread can end the work by setting `stop`.
    """

    device: str = "cpu"
    compiled: bool = True
    dtype: torch.dtype = torch.float32
    threads: int = 1
    stop: threading.Event | None = None

    @torch.no_grad()
    @on_the_cpu()
    def swim(self, launches: Sequence[Launch]) -> list[Arrival]:
        """The end of every path."""
        flats = [flattened(launch.course) for launch in launches]
        groups = defaultdict(list)
        for index, flat in enumerate(flats):
            groups[flat.layout].append(index)
        arrivals = {}
        for layout, members in groups.items():
            counts = [len(launches[index].cells.x) for index in members]
            cells = torch.cat([torch.stack(launches[index].cells) for index in members], dim=1)
            state = starting_state(cells.to(self.dtype))
            if sum(counts):
                example = launches[members[counts.index(max(counts))]]
                self._advance(layout, example, state, *pack([flats[index] for index in members], counts, self.dtype))
            _report_failures(state[STATUS_ROW])
            for index, part in zip(members, state.split(counts, dim=1), strict=True):
                arrivals[index] = Arrival(*unstacked(part))
        return [arrivals[index] for index in range(len(launches))]

    @torch.no_grad()
    @on_the_cpu()
    def record(self, launch: Launch, stride: int) -> Arrival:
        """The state at the start and after every `stride` steps, as [sample, cell], until all paths have ended."""
        state, rows, tables = self.packed(launch)
        # Each sample would cost a GPU a copy of the tables. Its kernel rounds as a processor's code does.
        kernel = replace(self, device="cpu").kernel(launch)
        samples = [state]
        while not samples[-1][STATUS_ROW].all():
            samples.append(samples[-1].clone())
            kernel.advance(samples[-1], rows, tables, stride, stop=self.stop)
        _report_failures(samples[-1][STATUS_ROW])
        return Arrival(*unstacked(torch.stack(samples, dim=1)))

    def packed(self, launch: Launch) -> Arguments:
        """A kernel's arguments for one launch."""
        state = starting_state(torch.stack(launch.cells).to(self.dtype))
        return state, *pack([flattened(launch.course)], [state.shape[1]], self.dtype)

    def kernel(self, launch: Launch) -> Kernel:
        """The step for all launches of this one's layout. If it is new, it is checked on these cells."""
        return self._kernel(flattened(launch.course).layout, launch)

    def _kernel(self, layout: Hashable, launch: Launch) -> Kernel:
        eager = functools.partial(step, layout)
        ending = len(launch.cells)  # the status is the first row after those of the cells
        if not self.compiled or self.dtype != torch.float32:
            return EagerStep(eager, ending)
        return compiled(eager, ending, layout, self.device, lambda: self.packed(_trial(launch)))

    def _advance(self, layout: Hashable, example: Launch, state: Tensor, rows: Tensor, tables: list[Tensor]) -> None:
        """Advance `state` in place until no cell swims."""
        try:
            self._kernel(layout, example).advance(state, rows, tables, ENDLESS, self.threads, self.stop)
        except GpuError as error:  # it may run out of memory, or be taken away
            replace(self, device="cpu")._advance(layout, example, state, rows, tables)
            give_up_gpu(layout, error)


def starting_state(cells: Tensor) -> Tensor:
    """The rows of `Cells`, followed by those of their `Progress` before the first step."""
    progress = Progress(*[0.0] * len(Progress._fields))._replace(closest=torch.inf)  # type: ignore[arg-type]
    return torch.cat([cells, cells.new_tensor(progress)[:, None].expand(-1, cells.shape[1])])


def _trial(launch: Launch) -> Launch:
    """Some of the cells, with the ends of their course moved so close that paths soon end in every way.

    Every other one is moved about the egg, and all are turned, so that even copies of a single cell go every way.
    """
    generator = seeded(0)
    number = torch.arange(_TRIAL_CELLS)
    course, cells = launch.select(number * len(launch.cells.x) // _TRIAL_CELLS)
    distance = cells.position.dot(cells.position).sqrt()
    elsewhere = random_directions(_TRIAL_CELLS, generator) * distance
    position = Vector.unstack(torch.where(number[:, None] % 2 == 0, elsewhere.stack(), cells.position.stack()))
    cells = Cells(position.x, position.y, position.z, *random_frames(_TRIAL_CELLS, generator), *cells[7:])

    stride = course.system.swimmer.speed * course.dt.abs()
    ball = course.region.to_ball(position, course.start_time)
    group = number % 8
    nearer = replace(
        course,
        inner_radius=torch.where(group % 4 == 0, distance - stride, course.inner_radius),
        outer_radius=torch.where(group == 2, distance + stride, course.outer_radius),
        inner_level=torch.where(group == 6, ball.dot(ball) * (1 - stride / distance), course.inner_level),
        step_limit=torch.where(group == 1, _TRIAL_STEPS, course.step_limit),
    )
    return Launch(nearer, cells)


def _report_failures(status: Tensor) -> None:
    if failed := int((~(status < Status.FAILED)).sum()):  # a look-up outside a user's table makes it NaN
        raise SimulationError(
            f"{failed} of {len(status)} paths became NaN or infinite, so there is no result. If you supplied a flow or "
            "a field, check that it is finite, that the field is not negative, and that no index leaves its table. "
            "Otherwise try --set step_scale=0.5, or the accurate scheme."
        )
