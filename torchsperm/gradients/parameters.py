"""Flows and fields whose parameters are tensors."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from torchsperm.errors import InputError, unknown_name
from torchsperm.fields.base import CustomField, Field
from torchsperm.fields.grid import GridField
from torchsperm.fields.plume import check_field, log_concentration
from torchsperm.flows.base import Flow
from torchsperm.flows.choice import flow_of
from torchsperm.model.scenario import Scenario
from torchsperm.numerics.lookup import Lookup

FIELD_PARAMETERS = ("shear_rate", "diffusivity", "release_rate")
# Within this of the scenario's value, a tensor keeps the scenario's grids and steps. Finite differences, such as
# those of gradcheck, then see the same discretisation that autograd sees.
_SAME_DISCRETISATION = 1e-3


def with_tensors(
    scenario: Scenario, parameters: Mapping[str, Tensor | float], allowed: Collection[str]
) -> tuple[Scenario, dict[str, Tensor]]:
    """The scenario at the parameters' values, and the parameters as float64 tensors on the CPU."""
    tensors = {}
    for name, value in parameters.items():
        if name not in allowed:
            raise unknown_name("differentiable parameter", name, allowed)
        tensor = torch.as_tensor(value, dtype=torch.float64).cpu()
        if tensor.numel() != 1:
            raise InputError(f"{name} must be a single number, not of shape {list(tensor.shape)}.")
        tensors[name], number = tensor.reshape(()), float(tensor.detach())
        if not math.isclose(number, getattr(scenario, name), rel_tol=_SAME_DISCRETISATION):
            scenario = scenario.replace(**{name: number})
    return scenario, tensors


def differentiable_flow(scenario: Scenario, tensors: Mapping[str, Tensor]) -> Flow:
    """The scenario's flow, at the shear rate in `tensors` if there is one."""
    if "shear_rate" not in tensors:
        return flow_of(scenario)
    if scenario.flow == "unsteady":
        raise InputError("The unsteady flow is not differentiable in the shear rate, which also sets its random axes.")
    return dataclasses.replace(flow_of(scenario), shear_rate=tensors["shear_rate"])  # type: ignore[type-var]


def differentiable_field(scenario: Scenario, tensors: Mapping[str, Tensor]) -> Field:
    """The scenario's field in float64, computed from the tensors."""
    check_field(scenario)
    if callable(scenario.field):
        return CustomField(scenario.field)
    if scenario.flow == "unsteady" or scenario.evolving_field:
        raise InputError("Only a static field is differentiable in its parameters, and not in the unsteady flow.")
    grid, logarithm = log_concentration(scenario, overrides=tensors)
    if "release_rate" in tensors:
        if scenario.release_rate == 0:
            raise InputError("A derivative with respect to release_rate needs a release_rate above 0.")
        logarithm = logarithm + (tensors["release_rate"] / scenario.release_rate).log()
    return GridField(grid, Lookup.of(logarithm))
