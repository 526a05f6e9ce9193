"""The three ways into a region that stands still, for the flux estimator.

A source is a plain function of uniform random numbers, so that it can be compiled.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsperm.dynamics.equations import System, helix_axis
from torchsperm.dynamics.reentry import inward_flux, outside_density
from torchsperm.fields.puffs import MovingRegion
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.region import Region
from torchsperm.numerics.vectors import Quaternion, Vector, direction_at, even_direction
from torchsperm.sampling.arena import Arena, Starts

# Few cells get to the egg from further along the filament than this share of what they can still swim ...
LIKELY_RANGE = 0.4
_LOWEST_LAUNCH_RATE = 0.15  # ... so those are launched more rarely, down to this, and count for more
_OUTRUN = 2.0  # in net speeds
_GRAZING, _GRAZING_WIDTH = -0.2, 0.12  # cosines between the helix axis and the normal
_LOWEST_FACTOR = 0.2


class Water(NamedTuple):
    """What the sources need of an arena."""

    system: System
    entry_shape: Tensor | None
    egg_radius: Tensor
    r_max: Tensor
    exposure_time: Tensor
    dt: Tensor

    @staticmethod
    def of(arena: Arena) -> "Water":
        scenario = arena.scenario
        numbers = [scenario.egg_radius, scenario.r_max, scenario.exposure_time, arena.dt]
        return Water(arena.system, arena.entry_shape, *torch.tensor(numbers, dtype=torch.float32))

    def holds(self, position: Vector) -> Tensor:
        squared = position.dot(position)
        return (squared > self.egg_radius**2) & (squared < self.r_max**2)

    def entering(self, outward: Vector, frame: Quaternion, time: Tensor) -> Tensor:
        """The flux in µm/s of such cells into the water, at r_max along the unit vectors `outward`."""
        flux = inward_flux(self.system, outward * self.r_max, frame, time, outward)
        return flux * outside_density(self.system, frame, self.entry_shape)


class Design(NamedTuple):
    """The values of the scenario that the rates of launching are chosen for."""

    steers: bool
    shear_rate: Tensor
    egg_radius: Tensor
    exposure_time: Tensor
    net_speed: Tensor
    curvature: Tensor
    torsion: Tensor

    @staticmethod
    def of(scenario: Scenario) -> "Design":
        numbers = [getattr(scenario, name) for name in Design._fields[1:]]
        return Design(scenario.steers, *torch.tensor(numbers, dtype=torch.float32))


class Chance(NamedTuple):
    """For each start a uniformly distributed frame, and three uniform numbers for its place and time."""

    frame: Quaternion
    height: Tensor
    around: Tensor
    depth: Tensor  # in the region, or in time


class Sources(Protocol):
    """Each source gives starts whose mean weight is the volume of water, in µm³, that reaches the region that way."""

    @property
    def region(self) -> Region | MovingRegion: ...

    def started_inside(self, water: Water, design: Design, chance: Chance) -> Starts: ...

    def reentered_inside(self, water: Water, design: Design, chance: Chance) -> Starts: ...

    def crossed_surface(self, water: Water, design: Design, chance: Chance) -> Starts: ...

    def launch_rate(self, design: Design, starts: Starts) -> Tensor:
        """The relative rate at which such starts are launched. It affects only the variance."""


def _about_x(x: Tensor, around: Tensor) -> Vector:
    """Unit vectors with the given x, at this fraction of a turn about that axis."""
    about_y = direction_at(x, 2 * math.pi * around)
    return Vector(about_y.y, about_y.x, about_y.z).to(torch.float32)


@dataclass(frozen=True)
class StillSources:
    region: Region

    def started_inside(self, water: Water, design: Design, chance: Chance) -> Starts:
        region = self.region
        position = region.from_ball(even_direction(chance.height, chance.around) * chance.depth ** (1 / 3))
        weight = 4 / 3 * math.pi * region.length * region.width * region.height * water.holds(position)
        return Starts(position, chance.frame, torch.zeros_like(weight), weight)

    def reentered_inside(self, water: Water, design: Design, chance: Chance) -> Starts:
        region = self.region
        # The region meets r_max within two caps about the x axis, each of this depth in units of r_max.
        breadth = torch.hypot(region.width + region.tilt.abs() * water.r_max, region.height) / water.r_max
        depth = 1 - torch.relu(1 - breadth.double() ** 2).sqrt()
        signed = 2 * chance.height.double() - 1
        outward = _about_x((1 - depth * signed.abs()).copysign(signed), chance.around)
        position = outward * water.r_max
        time = water.exposure_time * chance.depth
        area = 4 * math.pi * water.r_max**2 * depth.float()
        flux = water.entering(outward, chance.frame, time) * (region.level(position) < 1)
        return Starts(position, chance.frame, time, area * water.exposure_time * flux)

    def crossed_surface(self, water: Water, design: Design, chance: Chance) -> Starts:
        # A long region lies mostly beyond r_max. Equal slices of the unit ball have equal areas.
        within = (water.r_max / self.region.length).clamp(max=1)
        direction = _about_x(within * (2 * chance.height - 1), chance.around)
        position = self.region.from_ball(direction)
        time = water.exposure_time * chance.depth
        flux = inward_flux(water.system, position, chance.frame, time, self.region.area_element(direction))
        weight = 4 * math.pi * within * water.exposure_time * flux * water.holds(position)
        return Starts(position, chance.frame, time, weight)

    def launch_rate(self, design: Design, starts: Starts) -> Tensor:
        position, speed = starts.position, design.net_speed
        likely = LIKELY_RANGE * speed * (design.exposure_time - starts.time) + design.egg_radius
        rate = _LOWEST_LAUNCH_RATE + (1 - _LOWEST_LAUNCH_RATE) / (1 + (position.x.abs() / likely) ** 3)
        if not design.steers:
            return rate
        # Cells on the side where the flow runs outward seldom get back. Those whose helix points out of the
        # region only graze it, or have been in it before.
        outflow = torch.relu(design.shear_rate * position.y * position.x.sign()) / (_OUTRUN * speed)
        ball = self.region.to_ball(position)
        normal = self.region.area_element(ball)
        outward = helix_axis(starts.frame, design.curvature, design.torsion).dot(normal) * normal.dot(normal).rsqrt()
        inward = torch.where(ball.dot(ball) > 0.99, torch.sigmoid((_GRAZING - outward) / _GRAZING_WIDTH), 1.0)
        return rate * (_LOWEST_FACTOR + (1 - _LOWEST_FACTOR) * inward / (1 + outflow**2))
