"""The flow and the attractant of a scenario, at points of the user's choice."""

import functools
from typing import Any

import torch
from torch import Tensor

from torchsperm.errors import InputError
from torchsperm.fields.plume import Plume, plume_key, plume_of
from torchsperm.flows.choice import flow_of
from torchsperm.packing import converted
from torchsperm.scenario import Scenario
from torchsperm.threads import torch_threads
from torchsperm.validity import check_scenario
from torchsperm.vectors import Vector


def recent_plume(scenario: Scenario) -> Plume:
    """The scenario's plume. The last few are remembered, unless they depend on a user's function."""
    with torch_threads(1):
        return plume_of(scenario) if callable(scenario.flow) else _remembered(plume_key(scenario))


_remembered = functools.lru_cache(maxsize=4)(plume_of)


def as_points(points: Any, name: str = "points") -> Tensor:
    """A checked float64 tensor whose last axis holds x, y and z."""
    try:
        values = torch.as_tensor(points, dtype=torch.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if values.ndim == 0 or values.shape[-1] != 3 or not values.isfinite().all():
        raise InputError(
            f"{name} must be finite, with x, y and z along the last axis; the shape is {list(values.shape)}."
        )
    return values


def concentration(scenario: Scenario, points: Any, time: float | None = None) -> Tensor:
    """The plume in nM, without the background, at `points[..., 3]` in µm. It is meaningful within r_max.

    `time` matters only for an evolving field, and defaults to the exposure time.
    """
    check_scenario(scenario)
    values = as_points(points)
    field = converted(recent_plume(scenario).field, values)
    return field.concentration(
        Vector.unstack(values), values.new_tensor(scenario.exposure_time if time is None else time)
    )


def velocity(scenario: Scenario, points: Any, time: float = 0.0) -> Tensor:
    """The flow in µm/s at `points[..., 3]` in µm, in the frame of the egg."""
    check_scenario(scenario)
    values = as_points(points)
    return converted(flow_of(scenario), values).velocity(Vector.unstack(values), values.new_tensor(time)).stack()
