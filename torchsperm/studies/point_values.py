"""The flow and the attractant of a scenario, at points of the user's choice."""

from typing import Any

from torch import Tensor

from torchsperm.gradients.parameters import FIELD_PARAMETERS, differentiable_field, differentiable_flow, with_tensors
from torchsperm.model.plain import plain_arguments
from torchsperm.model.scenario import Scenario
from torchsperm.model.user_code.findings import forget_findings
from torchsperm.model.validity import check_scenario
from torchsperm.numerics.defaults import on_the_cpu
from torchsperm.numerics.packing import converted
from torchsperm.numerics.vectors import Vector, as_points


@plain_arguments
@on_the_cpu()
def concentration(scenario: Scenario, points: Any, time: float | None = None, **parameters: Tensor) -> Tensor:
    """The plume in nM, without the background, at `points[..., 3]` in µm. It is meaningful within r_max.

    `time` matters only for an evolving field, and defaults to the exposure time. The result is differentiable in
    `points`, and in tensors given for shear_rate, diffusivity or release_rate.
    """
    scenario, tensors = with_tensors(scenario, parameters, FIELD_PARAMETERS)
    _check(scenario, scenario.field)
    values = as_points(points)
    field = converted(differentiable_field(scenario, tensors), values)
    return field.concentration(
        Vector.unstack(values), values.new_tensor(scenario.exposure_time if time is None else time)
    )


@plain_arguments
@on_the_cpu()
def velocity(scenario: Scenario, points: Any, time: float = 0.0, **parameters: Tensor) -> Tensor:
    """The flow in µm/s at `points[..., 3]` in µm, differentiable in them and in a tensor given for shear_rate."""
    scenario, tensors = with_tensors(scenario, parameters, ("shear_rate",))
    _check(scenario, scenario.flow)
    values = as_points(points)
    flow = converted(differentiable_flow(scenario, tensors), values)
    return flow.velocity(Vector.unstack(values), values.new_tensor(time)).stack()


def _check(scenario: Scenario, wanted: object) -> None:
    """Refuse what has no values. If the `wanted` flow or field is a function, it needs nothing of the rest."""
    # A user's flow may itself call `velocity` for a built-in one. The run that it is part of keeps its findings.
    if scenario.has_user_code:
        forget_findings()
    if not callable(wanted):
        check_scenario(scenario)
