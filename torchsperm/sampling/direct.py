"""The model followed to the letter: every cell swims for the whole exposure, and re-enters when it leaves.

It assumes nothing about the flow or the field, and is the yardstick for the two faster estimators.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchsperm.dynamics.events import Status
from torchsperm.dynamics.reentry import Reentry
from torchsperm.errors import SimulationError
from torchsperm.numerics.counter_random import Key
from torchsperm.numerics.vectors import random_directions, uniform
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.eggs import EggHits, egg_count, egg_sums, has_own_eggs, with_eggs
from torchsperm.sampling.estimator import Chunk, ProbabilityByTime, Tally, accumulated, steps_taken

_PILOT_ENTRIES = 4096
_MARGIN = 1.25


@dataclass(frozen=True)
class Direct:
    arena: Arena
    name: str = "direct"
    paths_per_cell: float = 1.0

    def sample(self, cells: int, generator: torch.Generator) -> Chunk:
        arena, exposure = self.arena, self.arena.scenario.exposure_time
        if has_own_eggs(arena.scenario):
            arena = arena.with_new_eggs(egg_count(arena.scenario, cells), generator)[0]
        starts = arena.uniform_starts(cells, generator)._replace(egg=arena.shared_out(cells))
        bound = _likely_bound(arena, generator)
        while True:
            reentry = Reentry(torch.tensor(bound, dtype=torch.float32), arena.entry_shape)
            # Exits leave fractions of a step, so one more is needed to get to the end.
            (arrival,) = yield [arena.launch(starts, exposure + arena.dt, reentry=reentry, key=Key.blank())]
            # A user's flow has no known bound. One that was exceeded has distorted the entries.
            if (largest_share := float(arrival.progress.reach.max())) <= 1 + 1e-4:
                break
            bound *= _MARGIN * largest_share
        if (arrival.progress.status == Status.ABANDONED).any():
            raise SimulationError(
                "Sperm cannot re-enter: the flow at r_max points outward everywhere, faster than they swim."
            )

        times = arrival.progress.steps.double() * arena.dt
        hit = (arrival.progress.status == Status.HIT) & (times <= exposure)
        found, ones = times[hit].numpy(), np.ones(int(hit.sum()))
        tally = Tally(cells, len(found), steps_taken([arrival]), accumulated(found, ones, exposure))
        if starts.egg is None:
            return tally
        hits = EggHits(found, ones, ones, starts.egg[hit].numpy())
        return replace(tally, by_egg=egg_sums(hits, arena.eggs, cells, exposure, cells / arena.eggs))

    def probability(self, tally: Tally) -> float:
        return float(self.curve(tally).p[-1])

    def curve(self, tally: Tally) -> ProbabilityByTime:
        p = tally.sums / tally.cells
        return with_eggs(ProbabilityByTime(p, p * (1 - p) / tally.cells, 1 / tally.cells), tally)


def _likely_bound(arena: Arena, generator: torch.Generator) -> float:
    """On the inward flux at r_max, µm/s."""
    times = arena.scenario.exposure_time * uniform(_PILOT_ENTRIES, generator)
    flux = arena.entries(random_directions(_PILOT_ENTRIES, generator), times, generator).weight
    if not flux.isfinite().all():
        raise SimulationError("The flow is NaN or infinite at r_max, so there is no result.")
    return _MARGIN * max(float(flux.max()), arena.scenario.net_speed)
