"""The estimator for rare encounters: launch cells only into a region around the plume, weighted by their flux.

Every path to the egg has one first point in the region: it started there, re-entered there at r_max, or crossed the
region's surface. All three are sampled. A crossing counts only if it was the path's first, so those that go on to hit
are traced back to their beginning. That also gives their exact weight with co-rotation, which crowds some directions.
Rotational diffusion is the same process backward as forward, so the trace takes fresh noise and the weight still holds.
"""

import dataclasses
import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.compiler.formulas import Formula
from torchsperm.dynamics.batch import Arrival, Launch
from torchsperm.fields.puffs import MovingRegion
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.packing import for_eggs
from torchsperm.numerics.region import Region
from torchsperm.numerics.vectors import even_frame, uniform
from torchsperm.sampling.arena import Arena, Starts
from torchsperm.sampling.eggs import egg_count, has_own_eggs, with_eggs
from torchsperm.sampling.estimator import Chunk, ProbabilityByTime, Tally, steps_taken
from torchsperm.sampling.flux_sums import BY_BIRTH, Paths, controlled, summed
from torchsperm.sampling.legs import UNGUIDED, Guidance, Swum
from torchsperm.sampling.moving_sources import MovingSources
from torchsperm.sampling.pasts import traced_back
from torchsperm.sampling.sources import Chance, Design, Sources, StillSources, Water

# Russian roulette: a cell that strays to a level q above this one is followed with probability (_STRAY_LEVEL/q)² ...
_STRAY_LEVEL = 2.0
_LOWEST_SURVIVAL = 1 / 16  # ... but at least this, so that no weight gets large
_INSIDE_LEVEL = 1 - 1e-4  # clear of float32 rounding for a cell that starts on the surface
_PASTS = 4  # with noise, for a crossing that counts as much as a launch at the full rate
_MOST_PASTS = 64
_PILOT_DRAWS = 4096
_MOST_DRAWS_PER_LAUNCH = 32
_DRAWS_AT_ONCE = 2**17  # they take about 10 MB
_NUMBERS_A_DRAW = 6
_SOURCES = ("started_inside", "reentered_inside", "crossed_surface")


@Formula
def _candidates(
    sources: Sources, source: str, water: Water, design: Design, numbers: tuple[Tensor, ...]
) -> tuple[Starts, Tensor]:
    """Starts from one source, and the rates at which they are launched."""
    starts: Starts = getattr(sources, source)(water, design, Chance(even_frame(*numbers[:3]), *numbers[3:]))
    return starts, sources.launch_rate(design, starts)


@dataclass(frozen=True)
class Flux:
    """`exposed` is what a launch at the full rate counts, and `draws` are each source's draws per launch.

    `design` sets how starts are drawn. Sharing it gives nearby arenas common random numbers. In turbulence,
    `cells_an_egg` replaces the first guess of how many cells should share an egg.
    """

    arena: Arena
    design: Scenario
    sources: Sources
    exposed: float = 1.0
    draws: tuple[float, ...] = ()
    name: str = "flux"
    paths_per_cell: float = 1.0
    guidance: Guidance = UNGUIDED
    cells_an_egg: float | None = None

    @staticmethod
    def through(arena: Arena, region: Region | MovingRegion) -> "Flux":
        """Share the work among the sources. This pilot draw affects only the variance."""
        generator = torch.Generator().manual_seed(0)
        plain = Flux(
            arena, arena.scenario, StillSources(region) if isinstance(region, Region) else MovingSources(region)
        )
        pilot = plain._at_new_eggs(_PILOT_DRAWS, generator)
        drawn = [pilot._from(source, _PILOT_DRAWS, generator) for source in _SOURCES]
        weights = [(starts.weight * rate).double().numpy() for starts, rate in drawn]
        total = sum(weight.mean() for weight in weights)
        draws = tuple(float(min(w.max(), _MOST_DRAWS_PER_LAUNCH * w.mean()) / total) for w in weights)
        return dataclasses.replace(plain, exposed=float(total) / arena.scenario.water_volume, draws=draws)

    def _at_new_eggs(self, cells: int, generator: torch.Generator) -> "Flux":
        if not has_own_eggs(self.arena.scenario):
            return self
        arena, region = self.arena.with_new_eggs(egg_count(self.design, cells, self.cells_an_egg), generator)
        return dataclasses.replace(self, arena=arena, sources=MovingSources(region) if region else self.sources)

    def _from(self, source: str, count: int, generator: torch.Generator) -> tuple[Starts, Tensor]:
        """That many draws, and the rates at which they are launched."""
        egg = self.arena.shared_out(count)
        sources, water = for_eggs((self.sources, Water.of(self.arena)), egg)
        numbers = uniform(_NUMBERS_A_DRAW * count, generator).reshape(-1, count).unbind()
        starts, rate = _candidates(sources, source, water, Design.of(self.design), numbers)
        return starts._replace(egg=egg), rate

    def draw(self, cells: int, generator: torch.Generator) -> list[tuple[Starts, int]]:
        """For each source, starts whose weights sum over hits to `cells`·P, and the number drawn before thinning."""
        drawn = []
        for source, draws in zip(_SOURCES, self.draws, strict=True):
            count = max(16, math.ceil(cells * draws))  # never none: the pilot may have missed a small source
            count += -count % self.arena.eggs
            scale, parts = cells / (count * self.arena.scenario.water_volume), []
            piece = _DRAWS_AT_ONCE - _DRAWS_AT_ONCE % self.arena.eggs
            for first in range(0, count, piece):
                starts, rate = self._from(source, min(piece, count - first), generator)
                parts.append(starts._replace(weight=starts.weight * scale).thinned(self.exposed / rate, generator))
            drawn.append((Starts.joined(parts), count))
        return drawn

    def onward(self, starts: Starts, generator: torch.Generator) -> Launch:
        """The launch from `starts` to the end of the exposure, with each cell's lot in the roulette."""
        lot = uniform(len(starts.time), generator)
        outer_level = torch.where(lot < _LOWEST_SURVIVAL, math.inf, _STRAY_LEVEL / lot.sqrt())
        return self._exactly(starts, self.arena.scenario.exposure_time - starts.time, outer_level=outer_level)

    def backward(self, starts: Starts) -> Launch:
        """The launch from `starts` back to time 0. Outside the region nothing steers."""
        return self._exactly(starts, -starts.time, inner_level=torch.tensor(_INSIDE_LEVEL, dtype=torch.float32))

    def _exactly(self, starts: Starts, duration: Tensor, **changes: object) -> Launch:
        launch = self.arena.launch(starts, duration.abs(), region=self.sources.region, **changes)
        return launch._replace(course=dataclasses.replace(launch.course, dt=duration / launch.course.step_limit))

    def survival(self, reach: Tensor) -> Tensor:
        """The probability that the roulette lets a path stray to this level."""
        return (_STRAY_LEVEL / reach).square().clamp(_LOWEST_SURVIVAL, 1)

    def sample(self, cells: int, generator: torch.Generator) -> Chunk:
        own = self._at_new_eggs(cells, generator)
        drawn = own.draw(cells, generator)
        starts = Starts.joined([starts for starts, _ in drawn])
        swum = yield from own._followed(starts, generator)
        hits = swum.hits

        crossed = hits.launch >= len(starts.time) - len(drawn[-1][0].time)
        crossings, its_crossing = hits.launch[crossed].unique(return_inverse=True)
        repeats = torch.ones_like(crossings)
        if self.arena.scenario.is_noisy:  # then pasts are random too, and the more a crossing counts, the more it gets
            total = torch.zeros(len(crossings), dtype=torch.float32).index_add(0, its_crossing, hits.weight[crossed])
            repeats = (total * (_PASTS / self.exposed)).ceil().clamp(1, _MOST_PASTS).long()
        back = own.backward(starts.select(crossings.repeat_interleave(repeats)))
        past = yield from traced_back(own.arena, back, repeats, generator)

        found = Paths.of(starts, hits).with_past(crossed, past, its_crossing)
        tally = summed(own.arena, cells, drawn, found, swum.control, swum.steps + steps_taken([past.traced]))
        return dataclasses.replace(tally, lessons=swum.lessons(found.weight))

    def _followed(self, starts: Starts, generator: torch.Generator) -> Generator[list[Launch], list[Arrival], Swum]:
        """Swim under one of the two roulettes. A guide knows better than the region's level which strays come back."""
        launch = self.onward(starts, generator)
        if self.guidance.guide:
            never = torch.full_like(starts.time, math.inf)
            launch = launch._replace(course=dataclasses.replace(launch.course, outer_level=never))
        swum = yield from self.guidance.swim(self.arena.scenario, launch, starts.weight, generator)
        if self.guidance.guide:
            return swum
        return swum._replace(hits=swum.hits._replace(weight=swum.hits.weight / self.survival(swum.hits.reach)))

    def hits_per_cell(self, tally: Tally) -> float:
        """The mean number of hits if cells that hit were replaced. It is close to P only while it is small."""
        return float(controlled(tally.sums)[0][-1]) / tally.cells

    def probability(self, tally: Tally) -> float:
        return float(self.curve(tally).p[-1])

    def curve(self, tally: Tally) -> ProbabilityByTime:
        """Cells that have hit no longer re-enter. That is corrected to first order, which leaves an error below P²."""
        total, its_variance = controlled(tally.sums)
        p = total / tally.cells
        variance = its_variance / tally.cells**2
        by_birth = tally.sums[BY_BIRTH] / tally.cells
        one_hit = self.exposed / tally.cells
        # The correction of a short trace back is negative, and must not make P fall with time.
        rising = np.minimum.accumulate((p - p @ by_birth)[::-1])[::-1]
        return with_eggs(ProbabilityByTime(np.clip(rising, 0, 1), variance, one_hit), tally)
