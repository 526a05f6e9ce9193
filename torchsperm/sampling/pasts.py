"""What a crossing of the flux estimator's region counts, from tracing it back."""

import dataclasses
import math
from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.batch import Arrival, Launch
from torchsperm.dynamics.events import Status
from torchsperm.numerics.vectors import uniform
from torchsperm.sampling.arena import Arena

# A helix that nothing turns has hardly ever been in the region, unless within its last turns. So only a share is
# traced further, and corrects the others for what they miss.
_LAST_TURNS, _SHARE_TRACED = 3, 1 / 16


class Past(NamedTuple):
    """For each crossing: its `crowding` without bias, the time since it entered, and for how many that time stands."""

    crowding: Tensor
    age: Tensor
    dated: Tensor
    traced: Arrival


def crowding(arena: Arena, traced: Arrival) -> Tensor:
    """The density of first crossings relative to a uniform suspension; zero for later crossings."""
    status = traced.progress.status
    at_birth = (status == Status.TIMED_OUT) + (status == Status.LEFT) * arena.entry_density(traced.cells.frame)
    return torch.where(at_birth > 0, at_birth * torch.exp(-traced.cells.log_density), 0.0)


def traced_back(
    arena: Arena, back: Launch, repeats: Tensor, generator: torch.Generator
) -> Generator[list[Launch], list[Arrival], Past]:
    """`back` has each crossing as many times in a row as `repeats` says."""
    scenario, course = arena.scenario, back.course
    is_straight = scenario.is_steady and not (scenario.is_noisy or (scenario.corotation and scenario.shear_rate))
    share = _SHARE_TRACED if is_straight else 1.0
    stands_for = (uniform(len(back.cells.x), generator) < share).float() / share
    briefly = math.ceil(_LAST_TURNS * 2 * math.pi / (scenario.helix_frequency * arena.dt))
    limit = torch.where(stands_for > 0, course.step_limit, course.step_limit.clamp(max=briefly))
    (traced,) = yield [back._replace(course=dataclasses.replace(course, step_limit=limit))]

    crossing = torch.repeat_interleave(repeats)

    def mean(values: Tensor) -> Tensor:
        return values.new_zeros(len(repeats)).index_add(0, crossing, values) / repeats

    exact, steps = crowding(arena, traced), traced.progress.steps
    rough = ((traced.progress.status != Status.ENTERED) | (steps > briefly)).float()
    age = mean(exact * steps * course.dt.abs()) / mean(exact).clamp(min=1e-30)
    return Past(mean(stands_for * exact + (1 - stands_for) * rough), age, mean(stands_for) * (mean(exact) > 0), traced)
