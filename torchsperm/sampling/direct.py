"""The model followed to the letter: every cell swims for the whole exposure, and re-enters when it leaves.

It assumes nothing about the flow or the field, and is the yardstick for the two faster estimators.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.dynamics.batch import Launch
from torchsperm.dynamics.equations import Cells
from torchsperm.dynamics.events import Status
from torchsperm.errors import SimulationError
from torchsperm.numerics.vectors import Quaternion, Vector, random_directions, uniform
from torchsperm.sampling.arena import Arena, Starts
from torchsperm.sampling.estimator import Chunk, ProbabilityByTime, Tally, accumulated, steps_taken

_STEPS_PER_ROUND = 256  # short enough that a few slow cells do not keep those that left waiting
_CANDIDATES = 8
_FEWEST_CANDIDATES = 512
_MOST_ATTEMPTS = 1000


@dataclass(frozen=True)
class Direct:
    arena: Arena
    name: str = "direct"
    paths_per_cell: float = 1.0

    def sample(self, cells: int, generator: torch.Generator) -> Chunk:
        arena, exposure = self.arena, self.arena.scenario.exposure_time
        state = torch.stack(arena.launch(arena.uniform_starts(cells, generator), exposure).cells)
        clock = torch.zeros(cells, dtype=torch.float64)
        hit_times, steps = [], 0
        while len(clock):
            course = arena.course((exposure - clock).clamp(max=_STEPS_PER_ROUND * arena.dt), start_time=clock)
            (arrival,) = yield [Launch(course, Cells(*state))]
            steps += steps_taken([arrival])
            clock, status = clock + arrival.progress.steps.double() * arena.dt, arrival.progress.status
            hit_times.append(clock[(status == Status.HIT) & (clock <= exposure)])
            remaining = (status != Status.HIT) & (clock < exposure)
            state, clock = torch.stack(arrival.cells)[:, remaining].float(), clock[remaining]
            if (left := status[remaining] == Status.LEFT).any():
                state[:, left] = torch.stack(arena.launch(reenter(arena, clock[left].float(), generator), 0).cells)
        times = torch.cat(hit_times).numpy()
        return Tally(cells, len(times), steps, accumulated(times, np.ones_like(times), exposure))

    def probability(self, tally: Tally) -> float:
        return float(self.curve(tally).p[-1])

    def curve(self, tally: Tally) -> ProbabilityByTime:
        p = tally.sums / tally.cells
        return ProbabilityByTime(p, p * (1 - p) / tally.cells, 1 / tally.cells)


def reenter(arena: Arena, times: Tensor, generator: torch.Generator) -> Starts:
    """One entry at each of `times`, drawn in proportion to the inward flux by rejection."""
    each = max(_CANDIDATES, -(-_FEWEST_CANDIDATES // len(times)))
    waiting, ceiling = torch.arange(len(times)), 0.0
    found_rows = times.new_zeros(7, len(times))
    for _ in range(_MOST_ATTEMPTS):
        repeated = times[waiting].repeat_interleave(each)
        drawn = arena.entries(random_directions(len(repeated), generator), repeated, generator)
        if not drawn.weight.isfinite().all():
            raise SimulationError("The flow is NaN or infinite at r_max, so there is no result.")
        # A user's flow has no known bound. The margin over hundreds of candidates makes exceeding it negligible.
        ceiling = max(ceiling, 1.1 * float(drawn.weight.max()))
        accepted = (uniform(len(repeated), generator) * ceiling < drawn.weight).reshape(-1, each)
        found = accepted.any(1)
        chosen = drawn.select((torch.arange(len(waiting)) * each + accepted.int().argmax(1))[found])
        found_rows[:, waiting[found]] = torch.cat([chosen.position.stack().T, torch.stack(chosen.frame)])
        waiting = waiting[~found]
        if not len(waiting):
            return Starts(Vector(*found_rows[:3]), Quaternion(*found_rows[3:]), times, torch.ones_like(times))
    raise SimulationError("Sperm cannot re-enter: the flow at r_max points outward everywhere, faster than they swim.")
