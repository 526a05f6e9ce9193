"""One condition, ready to launch cells into: the water between the egg and r_max, and how cells enter it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsperm.compiler.formulas import Formula
from torchsperm.dynamics.batch import Launch
from torchsperm.dynamics.equations import System
from torchsperm.dynamics.events import Course
from torchsperm.dynamics.jeffery import effective_jeffery_factor
from torchsperm.dynamics.noise import Noise
from torchsperm.dynamics.reentry import inward_flux, outside_density
from torchsperm.dynamics.setup import system_of
from torchsperm.errors import InputError
from torchsperm.fields.base import Field
from torchsperm.fields.plume import turbulent_puffs
from torchsperm.fields.puffs import MovingRegion, PuffField
from torchsperm.flows.turbulent import TurbulentFlow, egg_gradients
from torchsperm.model.scenario import Scenario
from torchsperm.model.time_step import time_step
from torchsperm.numerics.counter_random import Key
from torchsperm.numerics.packing import converted, flattened, for_eggs, unpack
from torchsperm.numerics.region import Region
from torchsperm.numerics.vectors import Quaternion, Vector, as_points, random_directions, random_frames, uniform

_SINGLE = torch.zeros((), dtype=torch.float32, device="cpu")
_adapted = Formula(System.adapted)


class Starts(NamedTuple):
    """Where, how and when paths begin, and how much each counts. `egg` says whose they are, if eggs differ."""

    position: Vector
    frame: Quaternion
    time: Tensor
    weight: Tensor
    egg: Tensor | None = None

    @staticmethod
    def joined(parts: Sequence["Starts"]) -> "Starts":
        if len(parts) == 1:
            return parts[0]
        flats = [flattened(part) for part in parts]
        rows = map(torch.cat, zip(*(flat.rows for flat in flats), strict=True))
        return unpack(flats[0].layout, rows, iter(()))

    def select(self, index: Tensor) -> "Starts":
        egg = None if self.egg is None else self.egg[index]
        return Starts(self.position.select(index), self.frame.select(index), self.time[index], self.weight[index], egg)

    def thinned(self, typical: Tensor | float, generator: torch.Generator) -> "Starts":
        kept, weight = roulette(self.weight, typical, generator)
        return self._replace(weight=weight).select(kept)


def roulette(weight: Tensor, least: Tensor | float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Drop light cells at random, which keeps every mean: the survivors, and all weights raised to the `least`."""
    kept = (uniform(len(weight), generator) * least < weight).nonzero()[:, 0]
    return kept, weight.clamp(min=torch.as_tensor(least).to(weight))


@dataclass(frozen=True)
class Arena:
    """A scenario with its computed field. In turbulence it holds the flows and plumes of a number of `eggs`."""

    scenario: Scenario
    system: System
    dt: float
    eggs: int = 1

    @staticmethod
    def of(scenario: Scenario, field: Field | None) -> "Arena":
        system = system_of(scenario, field if scenario.steers else None)
        return Arena(scenario, converted(system, _SINGLE), time_step(scenario))

    def with_new_eggs(self, eggs: int, generator: torch.Generator) -> tuple["Arena", MovingRegion | None]:
        """In turbulence: the arena with that many eggs, drawn anew, and the region around their plumes."""
        scenario, field, region = self.scenario, self.system.field, None
        gradients = egg_gradients(scenario, eggs, int(torch.randint(2**62, (), generator=generator)))
        if isinstance(field, PuffField):
            field, region, _ = turbulent_puffs(scenario, gradients)
        system = dataclasses.replace(self.system, flow=TurbulentFlow.of(scenario, gradients), field=field)
        return Arena(scenario, system, self.dt, eggs), region

    def shared_out(self, count: int) -> Tensor | None:
        """An egg for each of `count` cells, in turn."""
        return torch.arange(count) % self.eggs if self.eggs > 1 else None

    def course(self, duration: Tensor | float, **changes: Any) -> Course:
        """A course from time 0 that ends at the egg, at r_max, or in the step that completes `duration`."""
        scenario = self.scenario
        dt, start, inner, outer, never_below, never_above = _SINGLE.new_tensor(
            [self.dt, 0, scenario.egg_radius, scenario.r_max, -1, math.inf]
        )
        steps, region = (torch.as_tensor(duration) / self.dt).ceil().clamp(min=1), Region.sphere(scenario.r_max)
        limits, noise = (inner, outer, region, never_below, never_above), Noise.of(scenario)
        plain = Course(self.system, scenario.scheme, dt, start, steps, *limits, noise, Key.blank() if noise else None)
        return dataclasses.replace(plain, **changes)

    def launch(self, starts: Starts, duration: Tensor | float, **changes: Any) -> Launch:
        """Adapted cells at `starts`, on their course."""
        course = for_eggs(self.course(duration, start_time=starts.time, **changes), starts.egg)
        return Launch(course, _adapted(course.system, starts.position, starts.frame, starts.time))

    def uniform_starts(self, count: int, generator: torch.Generator) -> Starts:
        """Cells spread evenly through the water at time 0, pointing anywhere."""
        inner, outer = self.scenario.egg_radius**3, self.scenario.r_max**3
        radius = (inner + (outer - inner) * uniform(count, generator)) ** (1 / 3)
        position, zero = random_directions(count, generator) * radius, torch.zeros_like(radius)
        return Starts(position, random_frames(count, generator), zero, zero + 1)

    def given_starts(self, starts: Any, directions: Any, generator: torch.Generator) -> Starts:
        """Cells at the user's positions at time 0, with the given helix axes or else random ones."""
        scenario, points = self.scenario, as_points(starts, "starts").reshape(-1, 3).to(_SINGLE)
        if ((points.norm(dim=1) <= scenario.egg_radius) | (points.norm(dim=1) > scenario.r_max)).any():
            raise InputError(
                f"starts must lie between the egg and r_max: {scenario.egg_radius:g} to {scenario.r_max:.5g} µm."
            )
        frame = random_frames(len(points), generator)
        if directions is not None:
            wanted = as_points(directions, "directions").reshape(-1, 3).to(_SINGLE)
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

    @property
    def entry_shape(self) -> Tensor | None:
        """Jeffery's G of the helix axis, if the cells outside r_max have the density of its orbits."""
        if self.scenario.reentry == "uniform" or not self.scenario.corotation or self.scenario.shear_rate == 0:
            return None
        return _SINGLE.new_tensor(effective_jeffery_factor(self.scenario))

    def entry_density(self, frame: Quaternion) -> Tensor:
        """How common these frames are among the cells outside r_max, relative to isotropy."""
        return outside_density(self.system, frame, self.entry_shape)
