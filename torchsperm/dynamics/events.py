"""One step with everything that can end a path. This is the function that gets compiled."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.equations import Cells, System
from torchsperm.dynamics.steppers import STEPPERS
from torchsperm.numerics.region import Region
from torchsperm.numerics.vectors import Vector


class Status(IntEnum):
    """Why a path ended."""

    SWIMMING = 0
    HIT = 1  # reached the egg
    LEFT = 2  # reached r_max
    TIMED_OUT = 3
    ENTERED = 4  # fell below the course's inner level
    ABANDONED = 5  # rose above the course's outer level
    FAILED = 6  # became NaN or infinite


class Progress(NamedTuple):
    """What is recorded along each path."""

    status: Tensor
    steps: Tensor  # counted, because float32 cannot add up small times; the last step counts in part
    reach: Tensor  # the highest level of the region so far
    closest: Tensor  # the smallest squared distance from the egg's centre so far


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
    """

    system: System
    scheme: str
    dt: Tensor
    start_time: Tensor
    step_limit: Tensor
    inner_radius: Tensor
    outer_radius: Tensor
    region: Region
    inner_level: Tensor
    outer_level: Tensor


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
        return torch.where(found, fraction, torch.where(self.end < level, 1.0, 2.0))


def advance(course: Course, cells: Cells, progress: Progress) -> tuple[Cells, Progress]:
    """Step the cells that are still swimming, and leave the others as they are."""
    time = course.start_time + progress.steps * course.dt
    moved, velocity = STEPPERS[course.scheme](course.system, cells, time, course.dt)
    path = (cells.position, velocity * course.dt, moved.position)
    distance = Parabola.of_norm(*path)
    level = Parabola.of_norm(*(course.region.to_ball(vector) for vector in path))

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
    checksum = distance.end + moved.qw + moved.output + moved.log_sensitivity
    status = torch.where(checksum.abs() < torch.inf, status, float(Status.FAILED))

    reach, closest = torch.maximum(progress.reach, level.end), torch.minimum(progress.closest, distance.lowest())
    updated = Progress(status.to(time.dtype), progress.steps + fraction, reach, closest)
    swimming = progress.status == float(Status.SWIMMING)
    return (
        Cells(*(torch.where(swimming, new, old) for new, old in zip(moved, cells, strict=True))),
        Progress(*(torch.where(swimming, new, old) for new, old in zip(updated, progress, strict=True))),
    )
