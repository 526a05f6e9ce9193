"""One step with everything that can end a path. This is the function that gets compiled."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.equations import Cells, System
from torchsperm.dynamics.noise import Noise, turned
from torchsperm.dynamics.reentry import Reentry
from torchsperm.dynamics.steppers import STEPPERS
from torchsperm.fields.puffs import MovingRegion
from torchsperm.numerics.counter_random import KEY_BITS, Key
from torchsperm.numerics.hints import seldom
from torchsperm.numerics.region import Region
from torchsperm.numerics.vectors import Quaternion, Vector

_MOST_ATTEMPTS = 100_000


class Status(IntEnum):
    """Why a path ended."""

    SWIMMING = 0
    HIT = 1  # reached the egg
    LEFT = 2  # reached r_max
    TIMED_OUT = 3
    ENTERED = 4  # fell below the course's inner level
    ABANDONED = 5  # rose above the course's outer level, or found no way to re-enter
    FAILED = 6  # became NaN or infinite


class Progress(NamedTuple):
    """What is recorded along each path."""

    status: Tensor
    steps: Tensor  # counted, because float32 cannot add up small times; the last step counts in part
    reach: Tensor  # the highest level of the region so far; with re-entry, the highest share of an attempt
    closest: Tensor  # the smallest squared distance from the egg's centre so far
    attempts: Tensor  # at re-entry; with `steps`, the counter of the cell's random numbers
    outside: Tensor  # 0, or the number of the attempt that a cell beyond r_max makes next


STATUS_ROW = -len(Progress._fields)


def unstacked(state: Tensor) -> tuple[Cells, Progress]:
    """From the rows of the cells, followed by those of their progress."""
    rows = state.unbind()
    return Cells(*rows[:STATUS_ROW]), Progress(*rows[STATUS_ROW:])


@dataclass(frozen=True)
class Course:
    """A system, how to step it, and where paths end. Every number may differ from cell to cell.

    Attributes:
        dt: the time step, s. A negative one traces paths back.
        start_time: s.
        step_limit: paths time out after this many steps.
        inner_radius: paths that reach it have hit the egg, µm.
        outer_radius: r_max, µm.
        inner_level, outer_level: paths also end when the region's level leaves this range.
        key: for noise or re-entry, whence each cell's random numbers come.
        reentry: if given, cells that reach r_max come back in.
    """

    system: System
    scheme: str
    dt: Tensor
    start_time: Tensor
    step_limit: Tensor
    inner_radius: Tensor
    outer_radius: Tensor
    region: Region | MovingRegion
    inner_level: Tensor
    outer_level: Tensor
    noise: Noise | None = None
    key: Key | None = None
    reentry: Reentry | None = None


class Parabola(NamedTuple):
    """A squared distance during a step, from its value and slope at the start and its value at the end.

    That is exact on a straight line and on a circle about the egg, where a chord would cut the corner.
    """

    start: Tensor
    slope: Tensor
    end: Tensor

    @staticmethod
    def of_norm(before: Vector, displacement: Vector, after: Vector) -> "Parabola":
        return Parabola(before.dot(before), 2 * before.dot(displacement), after.dot(after))

    def lowest(self) -> Tensor:
        """The minimum within the step."""
        bend = self.end - self.start - self.slope
        has_dip = (self.slope < 0) & (2 * bend > -self.slope)
        dip = self.start - 0.25 * self.slope * self.slope / torch.where(has_dip, bend, 1.0)
        return torch.where(has_dip, dip, torch.minimum(self.start, self.end))

    def negated(self) -> "Parabola":
        return Parabola(-self.start, -self.slope, -self.end)

    def falls_to(self, level: Tensor) -> Tensor:
        """The fraction of the step at which it first falls to `level`, or 2 if it does not."""
        gap, slope = torch.relu(self.start - level), self.slope
        bend = self.end - self.start - slope
        discriminant = slope * slope - 4 * bend * gap
        root, falling = discriminant.abs().sqrt(), slope < 0
        # Each branch is the form of the first root that does not cancel.
        fraction = torch.where(falling, 2 * gap, slope + root) / torch.where(falling, root - slope, -2 * bend)
        found = (discriminant >= 0) & (fraction >= 0) & (fraction <= 1)
        # It sags at most a quarter of its bend below its chord. The rest of the margin is for rounding.
        may_fall = seldom(torch.minimum(self.start, self.end) - bend.abs() <= level)
        return torch.where(may_fall, torch.where(found, fraction, torch.where(self.end < level, 1.0, 2.0)), 2.0)


def _step(course: Course, cells: Cells, progress: Progress, time: Tensor) -> tuple[Cells, Vector]:
    system, stepper = course.system.during(time, course.dt), STEPPERS[course.scheme]
    if course.noise is None or course.key is None:
        return stepper(system, cells, time, course.dt)
    # Half of the diffusion comes before the step and half after (Strang), so the path within it stays smooth.
    draw = course.noise.draw(course.key.words(progress.steps, progress.attempts), course.dt)
    cells = turned(cells, draw.before)
    moved, velocity = stepper(course.noise.counted(system, cells, time, course.dt, draw), cells, time, course.dt)
    return turned(moved, draw.after), velocity


def advance(course: Course, cells: Cells, progress: Progress) -> tuple[Cells, Progress]:
    """Step the cells that are still swimming, and leave the others as they are."""
    time = course.start_time + progress.steps * course.dt
    swim = _swim if course.reentry is None else _swim_or_reenter
    moved, updated = swim(course, cells, progress, time)
    swimming = progress.status == float(Status.SWIMMING)
    return Cells(*_either(swimming, moved, cells)), Progress(*_either(swimming, updated, progress))


def _either(condition: Tensor, these: Iterable[Tensor], others: Iterable[Tensor]) -> list[Tensor]:
    return [torch.where(condition, this, other) for this, other in zip(these, others, strict=True)]


def _swim_or_reenter(course: Course, cells: Cells, progress: Progress, time: Tensor) -> tuple[Cells, Progress]:
    """A cell beyond r_max tries one entry, and swims on from there if it is accepted. Its clock waits meanwhile."""
    assert course.reentry is not None and course.key is not None
    system, is_outside = course.system.during(time, course.dt), seldom(progress.outside > 0)
    entry = course.reentry.attempt(system, course.outer_radius, time, course.key, progress.steps, progress.attempts)
    place = _either(is_outside, (*vars(entry.position).values(), *entry.frame), cells[:7])
    adapted = system.adapted(Vector(*place[:3]), Quaternion(*place[3:]), time)
    attempts = torch.where(progress.attempts < 2**KEY_BITS - 1, progress.attempts + is_outside, 0.0)
    reach = torch.where(is_outside, torch.maximum(progress.reach, entry.share), progress.reach)
    start = Cells(*place, *_either(is_outside, adapted[7:], cells[7:]))
    moved, swum = _swim(course, start, progress._replace(attempts=attempts), time)

    has_left = swum.status == float(Status.LEFT)
    swum = swum._replace(status=torch.where(has_left, 0.0, swum.status), reach=reach, outside=has_left.to(time.dtype))
    status = torch.where(progress.outside < _MOST_ATTEMPTS, progress.status, float(Status.ABANDONED))
    status = torch.where(reach < torch.inf, status, float(Status.FAILED))
    refused = progress._replace(status=status, reach=reach, attempts=attempts, outside=progress.outside + 1)
    is_refused = torch.where(is_outside, ~entry.is_accepted, False)  # as a `where`, the attempt is seldom computed
    return moved, Progress(*_either(is_refused, refused, swum))


def _swim(course: Course, cells: Cells, progress: Progress, time: Tensor) -> tuple[Cells, Progress]:
    moved, velocity = _step(course, cells, progress, time)
    path = (cells.position, velocity * course.dt, moved.position)
    distance = Parabola.of_norm(*path)
    level = Parabola(*course.region.levels(path, time, course.dt))

    fraction = torch.ones_like(time)
    status = torch.where(progress.steps + 1 >= course.step_limit, float(Status.TIMED_OUT), float(Status.SWIMMING))
    status = torch.where(level.end > course.outer_level, float(Status.ABANDONED), status)
    for event, when in (
        (Status.ENTERED, level.falls_to(course.inner_level)),
        (Status.LEFT, distance.negated().falls_to(-course.outer_radius * course.outer_radius)),
        (Status.HIT, distance.falls_to(course.inner_radius * course.inner_radius)),
    ):
        status = torch.where(when <= fraction, float(event), status)
        fraction = torch.minimum(when, fraction)
    checksum = sum(moved.signals, distance.end + moved.frame.w)
    status = torch.where(checksum.abs() < torch.inf, status, float(Status.FAILED))

    reach, closest = torch.maximum(progress.reach, level.end), torch.minimum(progress.closest, distance.lowest())
    return moved, Progress(status.to(time.dtype), progress.steps + fraction, reach, closest, *progress[4:])
