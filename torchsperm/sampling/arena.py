"""One condition, ready to launch cells into: the water between the egg and r_max, and how cells enter it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.batch import Launch
from torchsperm.dynamics.equations import System
from torchsperm.dynamics.events import Course
from torchsperm.dynamics.jeffery import effective_jeffery_factor, orientation_density
from torchsperm.dynamics.setup import system_of
from torchsperm.errors import InputError
from torchsperm.fields.base import Field
from torchsperm.model.scenario import Scenario
from torchsperm.model.time_step import time_step
from torchsperm.numerics.packing import converted
from torchsperm.numerics.region import Region
from torchsperm.numerics.vectors import Quaternion, Vector, as_points, random_directions, random_frames, uniform

_SINGLE = torch.zeros((), dtype=torch.float32)


class Starts(NamedTuple):
    """Where, how and when paths begin, and how much each counts."""

    position: Vector
    frame: Quaternion
    time: Tensor
    weight: Tensor

    @staticmethod
    def joined(parts: Sequence["Starts"]) -> "Starts":
        position = Vector.unstack(torch.cat([part.position.stack() for part in parts]))
        frame = Quaternion(*torch.cat([torch.stack(part.frame) for part in parts], dim=1))
        return Starts(position, frame, torch.cat([p.time for p in parts]), torch.cat([p.weight for p in parts]))

    def select(self, index: Tensor) -> "Starts":
        return Starts(self.position.select(index), self.frame.select(index), self.time[index], self.weight[index])

    def thinned(self, typical: Tensor | float, generator: torch.Generator) -> "Starts":
        """Drop light starts at random and give the survivors the `typical` weight, which keeps every mean."""
        kept = (uniform(len(self.weight), generator) * typical < self.weight).nonzero()[:, 0]
        return self._replace(weight=self.weight.clamp(min=torch.as_tensor(typical).to(self.weight))).select(kept)


@dataclass(frozen=True)
class Arena:
    """A scenario with its computed field."""

    scenario: Scenario
    system: System
    dt: float

    @staticmethod
    def of(scenario: Scenario, field: Field | None) -> "Arena":
        return Arena(scenario, converted(system_of(scenario, field), _SINGLE), time_step(scenario))

    def course(self, duration: Tensor | float, **changes: Any) -> Course:
        """A course from time 0 that ends at the egg, at r_max, or in the step that completes `duration`."""
        scenario = self.scenario
        dt, start, inner, outer, never_below, never_above = _SINGLE.new_tensor(
            [self.dt, 0, scenario.egg_radius, scenario.r_max, -1, math.inf]
        )
        steps, region = (torch.as_tensor(duration) / self.dt).ceil().clamp(min=1), Region.sphere(scenario.r_max)
        plain = Course(self.system, scenario.scheme, dt, start, steps, inner, outer, region, never_below, never_above)
        return dataclasses.replace(plain, **changes)

    def launch(self, starts: Starts, duration: Tensor | float, **changes: Any) -> Launch:
        """Adapted cells at `starts`, on their course."""
        cells = self.system.adapted(starts.position, starts.frame, starts.time)
        return Launch(self.course(duration, start_time=starts.time, **changes), cells)

    def uniform_starts(self, count: int, generator: torch.Generator) -> Starts:
        """Cells spread evenly through the water at time 0, pointing anywhere."""
        inner, outer = self.scenario.egg_radius**3, self.scenario.r_max**3
        radius = (inner + (outer - inner) * uniform(count, generator)) ** (1 / 3)
        position, zero = random_directions(count, generator) * radius, torch.zeros_like(radius)
        return Starts(position, random_frames(count, generator), zero, zero + 1)

    def given_starts(self, starts: Any, directions: Any, generator: torch.Generator) -> Starts:
        """Cells at the user's positions at time 0, with the given helix axes or else random ones."""
        scenario, points = self.scenario, as_points(starts, "starts").reshape(-1, 3).float()
        if ((points.norm(dim=1) <= scenario.egg_radius) | (points.norm(dim=1) > scenario.r_max)).any():
            raise InputError(
                f"starts must lie between the egg and r_max: {scenario.egg_radius:g} to {scenario.r_max:.5g} µm."
            )
        frame = random_frames(len(points), generator)
        if directions is not None:
            wanted = as_points(directions, "directions").reshape(-1, 3).float()
            if len(wanted) not in (1, len(points)) or (wanted.norm(dim=1) == 0).any():
                raise InputError("directions must hold one non-zero vector, or one for each start.")
            # The shortest turn from a random frame's axis to the wanted one leaves the helix's phase random.
            axis, target = self.system.helix_axis(frame), Vector.unstack(wanted / wanted.norm(dim=1, keepdim=True))
            pivot = axis.cross(target)
            frame = Quaternion(1 + axis.dot(target), pivot.x, pivot.y, pivot.z).normalized().times(frame)
        zero = torch.zeros_like(points[:, 0])
        return Starts(Vector.unstack(points), frame, zero, zero + 1)

    def entries(self, outward: Vector, time: Tensor, generator: torch.Generator) -> Starts:
        """Cells at r_max along the unit vectors `outward`, weighted by their flux into the arena in µm/s."""
        position, frame = outward * self.scenario.r_max, random_frames(len(time), generator)
        weight = inward_flux(self.system, position, frame, time, outward) * self.entry_density(frame)
        return Starts(position, frame, time, weight)

    def entry_density(self, frame: Quaternion) -> Tensor:
        """How common these frames are among the cells outside r_max, relative to isotropy."""
        if self.scenario.reentry == "uniform" or not self.scenario.corotation or self.scenario.shear_rate == 0:
            return torch.ones_like(frame.w)
        return orientation_density(self.system.helix_axis(frame), effective_jeffery_factor(self.scenario))


def inward_flux(system: System, position: Vector, frame: Quaternion, time: Tensor, area: Vector) -> Tensor:
    """The flux of cells at unit density through the outward area element `area`; zero for those that leave."""
    return torch.relu(-system.velocity(position, frame.tangent(), time).dot(area))
