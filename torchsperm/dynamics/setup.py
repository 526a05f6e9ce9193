"""From a scenario to the system that is integrated."""

import dataclasses
import functools
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsperm.dynamics.equations import System
from torchsperm.fields.base import Field
from torchsperm.flows.base import Flow
from torchsperm.flows.choice import flow_of
from torchsperm.model.scenario import Scenario, jeffery_factor
from torchsperm.model.steering import Steering, is_own_rule
from torchsperm.model.steering.rule import Swimmer
from torchsperm.model.user_code.calling import OwnRule
from torchsperm.model.user_code.findings import random_parts, rule_habits, rule_setting


def swimmer_of(scenario: Scenario, overrides: Mapping[str, Tensor] | None = None) -> Swimmer:
    """The scenario's swimmer in float64. `overrides` replace parameters by tensors, for gradients."""
    value = functools.partial(_value, scenario, overrides)
    speed, curvature, torsion = value("speed"), value("curvature"), value("torsion")
    wavenumber = torch.hypot(curvature, torsion)
    if scenario.swimmer == "ballistic":
        speed, curvature = speed * torsion / wavenumber, torch.zeros_like(curvature)
    baseline = value("threshold") + value("c_bg")
    shape = jeffery_factor(value("aspect_ratio"))
    return Swimmer(speed, curvature, torsion, value("gain"), speed * wavenumber, baseline, shape)


def system_of(
    scenario: Scenario, field: Field | None, flow: Flow | None = None, overrides: Mapping[str, Tensor] | None = None
) -> System:
    """The equations of motion in the given field, and in the scenario's own flow unless one is given."""
    swimmer, flow = swimmer_of(scenario, overrides), flow or flow_of(scenario)
    system = System(swimmer, flow, field, scenario.corotation, is_random=bool(random_parts(scenario)))
    return system if field is None else dataclasses.replace(system, rule=_rule_of(scenario, overrides))


@torch.no_grad()
def comes_to_rest(scenario: Scenario) -> bool:
    """Whether the steering rule stays as it starts where there is no plume."""
    swimmer, rule = swimmer_of(scenario), _rule_of(scenario, None)
    stimulus = swimmer.baseline[None]
    rates = rule.rates(rule.at_rest(stimulus, swimmer), stimulus, swimmer)
    return all(float(rate.abs().max()) <= 1e-9 * scenario.helix_frequency * max(scenario.baseline, 1) for rate in rates)


def _rule_of(scenario: Scenario, overrides: Mapping[str, Tensor] | None) -> Steering | OwnRule:
    parameters = {name: _value(scenario, overrides, name) for name in scenario.rule_parameters}
    rule = dataclasses.replace(scenario.rule, **parameters)
    return OwnRule(rule, rule_habits(rule_setting(scenario))) if is_own_rule(type(rule)) else rule


def _value(scenario: Scenario, overrides: Mapping[str, Tensor] | None, name: str) -> Tensor:
    return (overrides or {}).get(name, torch.tensor(getattr(scenario, name), dtype=torch.float64))
