"""Swim a launch in legs, and before each one let the guide decide which cells are worth following.

This is the weight window of particle transport. A cell that counts less than the guide asks for plays Russian roulette.
With noise, one that counts much more is split into copies, which go their own ways. Both keep every mean.

Without noise, the guide's guess is good enough to be a control variate. A launch then also scores the guess times the
weight that each roulette takes from it or adds to it. That has a mean of zero, whatever the guess, and it cancels most
of the roulette's own noise. So even cells that are likely to hit need seldom be followed.
"""

import dataclasses
from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsperm.dynamics.batch import Arrival, Launch
from torchsperm.dynamics.events import Status
from torchsperm.model.scenario import Scenario
from torchsperm.sampling.arena import roulette
from torchsperm.sampling.estimator import Array, steps_taken
from torchsperm.sampling.guide import Guide, features, lessons_of

_FIRST_LEG = 128  # steps; each later leg is as long as all before. More looks gain little, and take Python's time.
_LONGEST_NOISY_LEG = 512  # steps; noise can change a cell's prospects at any age
_MOST_COPIES = 16  # at one look, so that a wrong guess cannot flood a batch


class Hits(NamedTuple):
    """Paths that have reached the egg: their cell's number in the launch, and their weight, time and reach then."""

    launch: Tensor
    weight: Tensor
    time: Tensor
    reach: Tensor


class _Look(NamedTuple):
    """The cells of one leg: their places in the leg before, their features and weights, and which of them hit."""

    parent: Tensor
    seen: Tensor
    weight: Tensor
    hit: Tensor


class Swum(NamedTuple):
    """The `hits` are in the order of their legs. `control` is the control variate of each launch."""

    hits: Hits
    control: Tensor
    steps: int
    looks: list[_Look]

    def lessons(self, scores: Tensor) -> Array | None:
        """From what each hit finally counts. A cell scores the sum over its descendants, over its own weight."""
        if not self.looks:
            return None
        own_hits = scores.relu().split([int(look.hit.sum()) for look in self.looks])
        totals = [torch.zeros_like(look.weight) for look in self.looks]
        for total, look, own in zip(totals, self.looks, own_hits, strict=True):
            total[look.hit] = own
        for leg in range(len(totals) - 1, 0, -1):
            totals[leg - 1].index_add_(0, self.looks[leg].parent, totals[leg])
        seen = torch.cat([look.seen for look in self.looks])
        weight = torch.cat([look.weight for look in self.looks])
        is_launched = torch.arange(len(weight)) < len(self.looks[0].weight)
        return lessons_of(seen, torch.cat(totals) / weight, weight * is_launched)


def _hits(launch: Launch, arrival: Arrival, origin: Tensor, weight: Tensor, reach: Tensor) -> Hits:
    time = launch.course.start_time + arrival.progress.steps * launch.course.dt
    chosen = (arrival.progress.status == Status.HIT).nonzero()[:, 0]
    return Hits(origin[chosen], weight[chosen], time[chosen], reach[chosen])


def _windowed(weight: Tensor, least: Tensor, most: Tensor | None, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The cells that go on, each as often as it has copies, and their weights."""
    kept, raised = roulette(weight, least, generator)
    if most is None:
        return kept, raised[kept]
    copies = (raised / most).ceil().clamp(1, _MOST_COPIES)
    followed = kept.repeat_interleave(copies[kept].long())
    return followed, (raised / copies)[followed]


@dataclass(frozen=True)
class Guidance:
    """A `guide` sets the window. A chunk that `learns` adds the lessons for a better one to its tally.

    If the guide `is_control`, its guess is a control variate.
    """

    guide: Guide | None = None
    learns: bool = False
    is_control: bool = False

    def swim(
        self, scenario: Scenario, launch: Launch, weight: Tensor, generator: torch.Generator
    ) -> Generator[list[Launch], list[Arrival], Swum]:
        origin = torch.arange(len(weight))
        control = torch.zeros_like(weight)
        if not (self.guide or self.learns) or not len(weight):
            (arrival,) = yield [launch]
            hits = _hits(launch, arrival, origin, weight, arrival.progress.reach)
            return Swum(hits, control, steps_taken([arrival]), [])

        parent = origin
        reach = torch.zeros_like(weight)
        found: list[Hits] = []
        looks: list[_Look] = []
        steps = 0
        age = 0
        while len(parent):
            seen = features(scenario, launch.course, launch.cells)
            weight = weight[parent]
            if self.guide:
                chance = self.guide.chance(seen)
                time_left = 1 - launch.course.start_time / scenario.exposure_time
                least, most = self.guide.window(chance, time_left, age, self.is_control)
                # Without noise, copies would all take the same path.
                followed, onward = _windowed(weight, least, most if scenario.is_noisy else None, generator)
                if self.is_control:
                    control.index_add_(0, origin[parent], chance * weight.index_add(0, followed, -onward))
                launch = launch.select(followed)
                parent = parent[followed]
                seen = seen[followed]
                weight = onward
            origin = origin[parent]
            course, cells = launch

            length = max(_FIRST_LEG, age)
            if scenario.is_noisy:
                length = min(length, _LONGEST_NOISY_LEG)
            leg = Launch(dataclasses.replace(course, step_limit=course.step_limit.clamp(max=length)), cells)
            (arrival,) = yield [leg]
            status = arrival.progress.status
            reach = torch.maximum(reach[parent], arrival.progress.reach)
            found.append(_hits(leg, arrival, origin, weight, reach))
            if self.learns:
                looks.append(_Look(parent, seen, weight, status == Status.HIT))
            steps += steps_taken([arrival])
            age += length

            parent = ((status == Status.TIMED_OUT) & (course.step_limit > length)).nonzero()[:, 0]
            time = course.start_time + length * course.dt
            rest = dataclasses.replace(course, start_time=time, step_limit=course.step_limit - length)
            launch = Launch(rest, arrival.cells).select(parent)
        return Swum(Hits(*map(torch.cat, zip(*found, strict=True))), control, steps, looks)


UNGUIDED = Guidance()
