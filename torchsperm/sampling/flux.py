"""The estimator for rare encounters: launch cells only into a region around the plume, weighted by their flux.

Every path to the egg has one first point in the region: it started there, re-entered there at r_max, or crossed the
region's surface. All three are sampled. A crossing counts only if it was the path's first, so those that go on to hit
are traced back to their beginning. That also gives their exact weight with co-rotation, which crowds some directions.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.dynamics.batch import Arrival, Launch
from torchsperm.dynamics.events import Status
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.region import Region
from torchsperm.numerics.vectors import Vector, on_sphere, random_directions, random_frames, uniform
from torchsperm.sampling.arena import Arena, Starts, inward_flux
from torchsperm.sampling.estimator import REPORTED_TIMES, Chunk, ProbabilityByTime, Tally, accumulated, steps_taken

# Russian roulette: a cell that strays to a level q above this one is followed with probability (_STRAY_LEVEL/q)² ...
_STRAY_LEVEL = 2.0
_LOWEST_SURVIVAL = 1 / 16  # ... but at least this, so that no weight gets large
_INSIDE_LEVEL = 1 - 1e-4  # clear of float32 rounding for a cell that starts on the surface
# Few cells get to the egg from further along the filament than this share of what they can still swim ...
_LIKELY_RANGE = 0.4
_LOWEST_LAUNCH_RATE = 0.15  # ... so those are launched more rarely, down to this, and count for more
_PILOT_DRAWS = 4096
_MOST_DRAWS_PER_LAUNCH = 32

Source = Callable[[Arena, Region, int, torch.Generator], Starts]


def _in_water(arena: Arena, position: Vector) -> Tensor:
    squared = position.dot(position)
    return (squared > arena.scenario.egg_radius**2) & (squared < arena.scenario.r_max**2)


def _started_inside(arena: Arena, region: Region, count: int, generator: torch.Generator) -> Starts:
    position = region.from_ball(random_directions(count, generator) * uniform(count, generator) ** (1 / 3))
    weight = 4 / 3 * math.pi * region.length * region.width * region.height * _in_water(arena, position)
    return Starts(position, random_frames(count, generator), torch.zeros_like(weight), weight)


def _reentered_inside(arena: Arena, region: Region, count: int, generator: torch.Generator) -> Starts:
    radius, exposure = arena.scenario.r_max, arena.scenario.exposure_time
    # The region meets r_max within two caps about the x axis, each of this depth in units of r_max.
    breadth = math.hypot(float(region.width + region.tilt.abs() * radius), float(region.height)) / radius
    depth = 1 - math.sqrt(max(0.0, 1 - breadth**2))
    signed = 2 * uniform(count, generator).double() - 1
    about_y = on_sphere(signed.sign() * (1 - depth * signed.abs()), generator)
    outward = Vector(about_y.y.float(), about_y.x.float(), about_y.z.float())
    starts = arena.entries(outward, exposure * uniform(count, generator), generator)
    inside = region.level(starts.position) < 1
    return starts._replace(weight=starts.weight * inside * (4 * math.pi * radius**2 * depth * exposure))


def _crossed_surface(arena: Arena, region: Region, count: int, generator: torch.Generator) -> Starts:
    exposure, direction = arena.scenario.exposure_time, random_directions(count, generator)
    position, frame = region.from_ball(direction), random_frames(count, generator)
    time = exposure * uniform(count, generator)
    flux = inward_flux(arena.system, position, frame, time, region.area_element(direction))
    return Starts(position, frame, time, 4 * math.pi * exposure * flux * _in_water(arena, position))


# Each source draws starts whose mean weight is the volume of water, in µm³, that reaches the region that way.
SOURCES: tuple[Source, ...] = (_started_inside, _reentered_inside, _crossed_surface)


def _launch_rate(design: Scenario, starts: Starts) -> Tensor:
    """The relative rate at which such starts are launched. It affects only the variance."""
    likely = _LIKELY_RANGE * design.net_speed * (design.exposure_time - starts.time) + design.egg_radius
    return _LOWEST_LAUNCH_RATE + (1 - _LOWEST_LAUNCH_RATE) / (1 + (starts.position.x.abs() / likely) ** 3)


@dataclass(frozen=True)
class Flux:
    """`exposed` is what a launch at the full rate counts, and `draws` are each source's draws per launch.

    `design` sets how starts are drawn. Sharing it gives nearby arenas common random numbers.
    """

    arena: Arena
    design: Scenario
    region: Region
    exposed: float
    draws: tuple[float, ...]
    name: str = "flux"
    paths_per_cell: float = 1.0

    @staticmethod
    def through(arena: Arena, region: Region) -> "Flux":
        """Share the work among the sources. This pilot draw affects only the variance."""
        generator = torch.Generator().manual_seed(0)
        pilots = [source(arena, region, _PILOT_DRAWS, generator) for source in SOURCES]
        weights = [(starts.weight * _launch_rate(arena.scenario, starts)).double().numpy() for starts in pilots]
        total = sum(weight.mean() for weight in weights)
        draws = tuple(float(min(w.max(), _MOST_DRAWS_PER_LAUNCH * w.mean()) / total) for w in weights)
        return Flux(arena, arena.scenario, region, float(total) / arena.scenario.water_volume, draws)

    def draw(self, cells: int, generator: torch.Generator) -> list[tuple[Starts, int]]:
        """For each source, starts whose weights sum over hits to `cells`·P, and the number drawn before thinning."""
        drawn = []
        for source, draws in zip(SOURCES, self.draws, strict=True):
            count = max(16, math.ceil(cells * draws))  # never none: the pilot may have missed a small source
            starts = source(self.arena, self.region, count, generator)
            weight = starts.weight * (cells / (count * self.arena.scenario.water_volume))
            typical = self.exposed / _launch_rate(self.design, starts)
            drawn.append((starts._replace(weight=weight).thinned(typical, generator), count))
        return drawn

    def onward(self, starts: Starts, generator: torch.Generator) -> Launch:
        """The launch from `starts` to the end of the exposure, with each cell's lot in the roulette."""
        lot = uniform(len(starts.time), generator)
        outer_level = torch.where(lot < _LOWEST_SURVIVAL, math.inf, _STRAY_LEVEL / lot.sqrt())
        return self._exactly(starts, self.arena.scenario.exposure_time - starts.time, outer_level=outer_level)

    def backward(self, starts: Starts) -> Launch:
        """The launch from `starts` back to time 0. Outside the region nothing steers."""
        system, zero = self.arena.system, torch.zeros((), dtype=torch.float32)
        blind = dataclasses.replace(
            system, swimmer=dataclasses.replace(system.swimmer, gain=zero, signalling_rate=zero)
        )
        return self._exactly(starts, -starts.time, system=blind, inner_level=zero + _INSIDE_LEVEL)

    def _exactly(self, starts: Starts, duration: Tensor, **changes: object) -> Launch:
        launch = self.arena.launch(starts, duration.abs(), region=self.region, **changes)
        return launch._replace(course=dataclasses.replace(launch.course, dt=duration / launch.course.step_limit))

    def survival(self, reach: Tensor) -> Tensor:
        """The probability that the roulette lets a path stray to this level."""
        return (_STRAY_LEVEL / reach).square().clamp(_LOWEST_SURVIVAL, 1)

    def crowding(self, traced: Arrival) -> Tensor:
        """The density of first crossings relative to a uniform suspension; zero for later crossings."""
        status = traced.progress.status
        at_birth = (status == Status.TIMED_OUT) + (status == Status.LEFT) * self.arena.entry_density(traced.cells.frame)
        return torch.where(at_birth > 0, at_birth * torch.exp(-traced.cells.log_density), 0.0)

    def sample(self, cells: int, generator: torch.Generator) -> Chunk:
        drawn = self.draw(cells, generator)
        launches = [self.onward(starts, generator) for starts, _ in drawn]
        arrivals = yield launches
        (traced,) = yield [self.backward(drawn[2][0].select(arrivals[2].progress.status == Status.HIT))]
        return self.tally(cells, drawn, launches, arrivals, traced)

    def tally(
        self,
        cells: int,
        drawn: list[tuple[Starts, int]],
        launches: list[Launch],
        arrivals: list[Arrival],
        traced: Arrival,
    ) -> Tally:
        """Rows of sums by reported time: the weight of hits, its variance, then that weight by time of re-entry."""
        exposure, found, times = self.arena.scenario.exposure_time, [], []
        for (starts, _), launch, arrival in zip(drawn, launches, arrivals, strict=True):
            hit = arrival.progress.status == Status.HIT
            found.append(starts._replace(weight=starts.weight / self.survival(arrival.progress.reach)).select(hit))
            times.append((starts.time + arrival.progress.steps * launch.course.dt)[hit].double().numpy())
        found[2] = found[2]._replace(weight=found[2].weight * self.crowding(traced))
        births = [
            found[0].time,
            found[1].time,
            found[2].time - traced.progress.steps * self.backward(found[2]).course.dt.abs(),
        ]

        sums, hits = np.zeros((2 + REPORTED_TIMES, REPORTED_TIMES)), 0
        for starts, time, birth, (_, count) in zip(found, times, births, drawn, strict=True):
            weight = starts.weight.double().numpy()
            total = accumulated(time, weight, exposure)
            sums[0] += total
            sums[1] += (accumulated(time, weight**2, exposure) - total**2 / count) * (count / (count - 1))
            born = np.rint(birth.numpy() * (REPORTED_TIMES / exposure)).astype(int)
            for index in np.unique(born[born > 0]):
                sums[1 + index] += accumulated(time[born == index], weight[born == index], exposure)
            hits += int(np.count_nonzero(weight))
        return Tally(cells, hits, steps_taken([*arrivals, traced]), sums)

    def hits_per_cell(self, tally: Tally) -> float:
        """The mean number of hits if cells that hit were replaced. It is close to P only while it is small."""
        return float(tally.sums[0, -1]) / tally.cells

    def probability(self, tally: Tally) -> float:
        return float(self.curve(tally).p[-1])

    def curve(self, tally: Tally) -> ProbabilityByTime:
        """Cells that have hit no longer re-enter. That is corrected to first order, which leaves an error below P²."""
        p, by_birth = tally.sums[0] / tally.cells, tally.sums[2:] / tally.cells
        return ProbabilityByTime(
            np.clip(p - p @ by_birth, 0, 1), tally.sums[1] / tally.cells**2, self.exposed / tally.cells
        )
