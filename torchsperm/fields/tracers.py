"""Lagrangian tracers: released at the egg's surface, carried by the flow, diffusing, and reflected by the egg."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchsperm.flows.base import Flow
from torchsperm.flows.custom import CustomFlow
from torchsperm.model.scenario import Scenario
from torchsperm.model.user_code.calling import Habits
from torchsperm.model.user_code.flow_scales import flow_scales, step_for_flow_in_time
from torchsperm.numerics.seeds import seeded
from torchsperm.numerics.transforms import is_transformed
from torchsperm.numerics.vectors import Vector, random_directions

_STRAIN_PER_STEP = 0.1
_JUMP_PER_STEP = 0.15  # the standard deviation of one step, in egg radii
_AGE_GROWTH = 0.08


class Cloud(NamedTuple):
    """The tracers of one age. Together they stand for the attractant released during `duration`."""

    position: Vector
    duration: float


def longest_step(scenario: Scenario) -> float:
    """The tracers' time step, s."""
    # The unsteady flow reaches √2·α, and its axes wander faster still.
    pace = flow_scales(scenario).shear * (4 if scenario.flow == "unsteady" else 1)
    dt = 1 / max(2 * scenario.diffusivity / (_JUMP_PER_STEP * scenario.egg_radius) ** 2, pace / _STRAIN_PER_STEP)
    return step_for_flow_in_time(scenario, dt, scenario.diffusivity / scenario.egg_radius)


class Release(NamedTuple):
    """How tracers move."""

    flow: Flow
    diffusivity: Tensor
    egg_radius: float
    longest_step: float

    def start(self, count: int, generator: torch.Generator) -> Tensor:
        """Tracers on the egg, [3, count]."""
        return (random_directions(count, generator) * self.egg_radius).stack().T.contiguous().to(self.diffusivity)

    def carry(self, tracers: Tensor, start: float, end: float, generator: torch.Generator) -> Tensor:
        """Move tracers from one time to another. Autograd draws the same noise again instead of storing the steps."""
        seed = int(torch.randint(2**62, (), generator=generator))
        if not torch.is_grad_enabled():
            return self._carry(tracers, start, end, seed)
        if is_transformed():  # torch.func allows no checkpoints
            return self._carry(tracers, start, end, seed)
        if isinstance(self.flow, CustomFlow) and Habits.DRAWS in self.flow.habits:  # a second pass would differ
            return self._carry(tracers, start, end, seed)
        return checkpoint(self._carry, tracers, start, end, seed, use_reentrant=False, preserve_rng_state=False)

    def _carry(self, tracers: Tensor, start: float, end: float, seed: int) -> Tensor:
        generator = seeded(seed)
        steps = math.ceil((end - start) / self.longest_step)
        dt = (end - start) / steps
        jump = (2 * self.diffusivity * dt).sqrt()
        position = Vector(*tracers)
        for step in range(steps):
            time = tracers.new_tensor(start + (step + 0.5) * dt)
            kick = Vector(*torch.randn(tracers.shape, generator=generator, dtype=torch.float32).to(tracers)) * jump
            # The midpoint rule: Euler's would spiral out of the rotating flow at the egg.
            midpoint = self._reflected(position + (self.flow.velocity(position, time) * dt + kick) * 0.5)
            position = self._reflected(position + self.flow.velocity(midpoint, time) * dt + kick)
        return torch.stack([position.x, position.y, position.z])

    def _reflected(self, position: Vector) -> Vector:
        return position * (2 * self.egg_radius * torch.rsqrt(position.dot(position)) - 1).clamp(min=1)


def release_clouds(release: Release, duration: float, count: int, steady: bool, seed: int = 0) -> Iterator[Cloud]:
    """Clouds that together sample a continuous release, as it stands after `duration`.

    In a steady flow one pulse serves for every age. Otherwise each age needs a pulse of its own.
    """
    generator = seeded(seed)
    # Young clouds change fast, so ages are spaced evenly in ln(age + onset).
    onset = min(2 * release.longest_step, duration / 20)
    span = math.log1p(duration / onset)
    edges = [onset * math.expm1(x) for x in torch.linspace(0, span, math.ceil(span / _AGE_GROWTH) + 1).tolist()]
    edges[-1] = duration
    tracers, reached = release.start(count, generator), 0.0
    for younger, older in itertools.pairwise(edges):
        age = 0.5 * (younger + older)
        if steady:
            tracers, reached = release.carry(tracers, reached, age, generator), age
        else:
            tracers = release.carry(release.start(count, generator), duration - age, duration, generator)
        yield Cloud(Vector(*tracers), older - younger)
