"""Paths under autograd, with memory that grows as the square root of the number of steps."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsperm.dynamics.equations import Cells, System
from torchsperm.dynamics.setup import swimmer_of, time_step
from torchsperm.dynamics.steppers import STEPPERS
from torchsperm.errors import InputError, SimulationError
from torchsperm.fields.grid import GridField
from torchsperm.gradients.parameters import FIELD_PARAMETERS, differentiable_field, differentiable_flow, with_tensors
from torchsperm.model.parameters import parse_value
from torchsperm.model.scenario import Scenario
from torchsperm.model.validity import check_scenario
from torchsperm.numerics.lookup import Lookup
from torchsperm.numerics.packing import converted
from torchsperm.numerics.vectors import Vector, as_points
from torchsperm.sampling.arena import Arena
from torchsperm.sampling.settings import Sampling
from torchsperm.studies.point_values import recent_plume

_PARAMETERS = (*FIELD_PARAMETERS, "speed", "curvature", "torsion", "gain", "threshold", "c_bg")


class _Recomputed(torch.autograd.Function):
    """Checkpointing that keeps no graph between the passes. Torch's own keeps a node for every operation."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        inputs = [value.detach().requires_grad_(need) for value, need in zip(ctx.saved_tensors, needed, strict=True)]
        with torch.enable_grad():
            output = ctx.function(*inputs)
        found = iter(torch.autograd.grad(output, [v for v in inputs if v.requires_grad], upstream, allow_unused=True))
        return None, *(next(found) if need else None for need in needed)


def differentiable_paths(
    scenario: Scenario,
    starts: Any,
    directions: Any = None,
    *,
    duration: float,
    samples: int = 1,
    seed: int = 0,
    **parameters: Tensor,
) -> Tensor:
    """Positions [path, sample, 3] in µm at `samples` evenly spaced times up to `duration`, in float64.

    They are differentiable in `starts` [path, 3] and in tensors given for shear_rate, diffusivity, release_rate,
    speed, curvature, torsion, gain, threshold or c_bg. `directions` are the helix axes, random by default. A cell
    stays where it is after the step in which it reaches the egg or r_max.
    """
    scenario, tensors = with_tensors(scenario, parameters, _PARAMETERS)
    check_scenario(scenario)
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples must be a whole number of at least 1, not {samples!r}.")
    interval = parse_value("exposure_time", duration) / samples
    steps = math.ceil(interval / time_step(scenario))
    points = as_points(starts, "starts").reshape(-1, 3)
    generator = torch.Generator().manual_seed(Sampling(seed=seed).seed)
    frame = Arena.of(scenario, None).given_starts(points.detach().cpu(), directions, generator).frame

    field = None
    if scenario.steers or (scenario.replace(gain=1).steers and "gain" in tensors):
        varies = any(name in tensors for name in FIELD_PARAMETERS)
        field = differentiable_field(scenario, tensors) if varies else recent_plume(scenario).field
    field = converted(field, points)
    # Whatever carries a gradient has to be an argument of the checkpointed function.
    inputs = [
        field.log_concentration.values if isinstance(field, GridField) else points.new_zeros(()),
        *tensors.values(),
    ]

    def system_from(table: Tensor, *values: Tensor) -> System:
        given = dict(zip(tensors, values, strict=True))
        own = dataclasses.replace(field, log_concentration=Lookup.of(table)) if isinstance(field, GridField) else field
        system = System(swimmer_of(scenario, given), differentiable_flow(scenario, given), own, scenario.corotation)
        return converted(system, points)

    def segment(first: int, last: int) -> Callable[..., Tensor]:
        def run(state: Tensor, *values: Tensor) -> Tensor:
            system, dt = system_from(*values), points.new_tensor(interval / steps)
            for step in range(first, last):
                cells = Cells(*state)
                squared = cells.position.dot(cells.position)
                ended = (squared <= scenario.egg_radius**2) | (squared > scenario.r_max**2 * (1 + 1e-6))
                moved, _ = STEPPERS[scenario.scheme](system, cells, step * dt, dt)
                state = torch.where(ended, state, torch.stack(moved))
            return state

        return run

    unit_frame = type(frame)(*(component.to(points) for component in frame)).normalized()
    state = torch.stack(system_from(*inputs).adapted(Vector.unstack(points), unit_frame, points.new_zeros(())))
    length, positions = math.isqrt(steps * samples), []
    for end in range(steps, steps * samples + 1, steps):
        for first in range(end - steps, end, length):
            state = _Recomputed.apply(segment(first, min(first + length, end)), state, *inputs)
        positions.append(state[:3].T)
    if not state.isfinite().all():
        raise SimulationError("A path became NaN or infinite.")
    return torch.stack(positions, dim=1)
