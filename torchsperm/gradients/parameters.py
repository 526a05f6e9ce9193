"""Flows and fields whose parameters are tensors."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from torchsperm.errors import InputError, unknown_name
from torchsperm.fields.base import CustomField, Field, TwoSided
from torchsperm.fields.grid import GridField
from torchsperm.fields.plume import log_concentration, recent_plume
from torchsperm.flows.base import Flow
from torchsperm.flows.choice import flow_of
from torchsperm.model.scenario import Scenario, has_random_flow
from torchsperm.model.steering import is_own_rule
from torchsperm.model.user_code.findings import rule_setting, tried_field, tried_flow
from torchsperm.model.user_code.probes import rule_probe
from torchsperm.model.validity import check_field
from torchsperm.numerics.lookup import Lookup
from torchsperm.numerics.transforms import has_tangent, untracked

FIELD_PARAMETERS = ("shear_rate", "diffusivity", "release_rate")
# Within this of the scenario's value, a tensor keeps the scenario's grids and steps. Finite differences, such as
# those of gradcheck, then see the same discretisation that autograd sees.
_SAME_DISCRETISATION = 1e-3


def with_tensors(
    scenario: Scenario, parameters: Mapping[str, Tensor | float], allowed: Collection[str], exactly: bool = False
) -> tuple[Scenario, dict[str, Tensor]]:
    """The scenario at the parameters' values, and the parameters as float64 tensors on the CPU.

    Unless `exactly`, a value very close to the scenario's leaves the scenario as it is.
    """
    tensors = {}
    for name, value in parameters.items():
        if name not in allowed:
            raise unknown_name("differentiable parameter", name, allowed)
        tensor = torch.as_tensor(value, dtype=torch.float64).cpu()
        if tensor.numel() != 1:
            raise InputError(f"{name} must be a single number, not of shape {list(tensor.shape)}.")
        tensors[name], number = tensor.reshape(()), untracked(float, tensor)
        if exactly or not math.isclose(number, getattr(scenario, name) or 0.0, rel_tol=_SAME_DISCRETISATION):
            scenario = scenario.replace(**{name: number})
    return scenario, tensors


def differentiable_flow(scenario: Scenario, tensors: Mapping[str, Tensor]) -> Flow:
    """The scenario's flow, at the shear rate in `tensors` if there is one."""
    if "shear_rate" not in tensors:
        return untracked(lambda: flow_of(scenario))
    if has_random_flow(scenario):
        raise InputError("A random flow is not differentiable in the shear rate, which also sets how fast it changes.")
    return dataclasses.replace(flow_of(scenario), shear_rate=tensors["shear_rate"])  # type: ignore[type-var]


def differentiable_field(scenario: Scenario, tensors: Mapping[str, Tensor]) -> Field:
    """The scenario's field, on the graph of the tensors that shape it. Convert it to float64."""
    check_field(scenario)
    if callable(scenario.field):
        return CustomField.of(scenario)
    if not any(name in tensors for name in FIELD_PARAMETERS) and not closes_over_gradients(scenario, "flow"):
        return TwoSided(untracked(lambda: recent_plume(scenario)).field)
    if has_random_flow(scenario) or scenario.evolving_field:
        raise InputError("Only a static field is differentiable in its parameters, and not in a random flow.")
    grid, logarithm = log_concentration(scenario, overrides=tensors)
    if "release_rate" in tensors:
        if scenario.release_rate == 0:
            raise InputError("A derivative with respect to release_rate needs a release_rate above 0.")
        logarithm = logarithm + (tensors["release_rate"] / scenario.release_rate).log()
    return TwoSided(GridField(grid, Lookup.of(logarithm)))


def closes_over_gradients(scenario: Scenario, name: str) -> bool:
    """Whether the user's own 'flow', 'field' or 'steering' uses a tensor which is being differentiated."""
    if name == "flow" and callable(scenario.flow):
        probe = tried_flow(scenario).probe()
    elif name == "field" and callable(scenario.field):
        probe = tried_field(scenario).probe()
    elif name == "steering" and scenario.steers and is_own_rule(type(scenario.rule)):
        probe = rule_probe(rule_setting(scenario))
    else:
        return False
    return any(value.requires_grad or has_tangent(value) for value in probe.tensors(probe.arguments))
