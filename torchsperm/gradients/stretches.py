"""How each parameter acts on P: not at all, or through a stretch of the scenario that can be simulated."""

import dataclasses
import functools
import math
from dataclasses import dataclass

from torchsperm.errors import InputError, unknown_name
from torchsperm.model.parameters import PARAMETERS
from torchsperm.model.scenario import NUMERICAL_SETTINGS, STEERING_ONLY, Scenario
from torchsperm.model.steering import Steering, parameters_of

DIFFERENTIABLE = (*PARAMETERS, "axis_diffusion")
BASELINE = "threshold + c_bg"
_ZEROS = {"aspect_ratio": 1.0}


@dataclass(frozen=True)
class Term:
    """The parameter's derivative has the term `factor`·dP/dt, where e^t stretches `direction`."""

    direction: str
    factor: float


def terms_of(scenario: Scenario, name: str, fixed_dissipation: bool = False) -> list[Term]:
    """None if P does not depend on the parameter. What has no derivative is refused."""
    if name not in (known := (*DIFFERENTIABLE, *scenario.rule_parameters)):
        if name in NUMERICAL_SETTINGS:
            raise InputError(f"{name} sets the numerics or one realisation of the flow, so it has no derivative.")
        raise unknown_name("differentiable parameter", name, known)
    value, terms = getattr(scenario, name), []
    if value is None:
        raise InputError(f"A derivative with respect to {name} needs a value of it: --set {name}=.")
    if fixed_dissipation and name in ("a", "viscosity") and scenario.shear_rate:  # α = a·√(ε/ν)
        terms.append(Term("shear_rate", (1 if name == "a" else -0.5) / value))
    if not _acts_on_paths(scenario, name):
        return terms
    by_contrast = scenario.senses_only_contrast
    if by_contrast and name in ("c_bg", "threshold"):
        return [Term(BASELINE, 1 / scenario.baseline)]
    if name in scenario.rule_parameters and value == 0:
        return [Term(name, 1 / _usual_size(scenario.rule, name))]
    zero = _ZEROS.get(name, 0.0)
    if value == zero:
        raise InputError(f"A derivative with respect to {name} needs a {name} above {zero:g}.")
    if by_contrast and name == "release_rate":  # one set of runs then serves all three
        return [Term(BASELINE, -1 / value)]
    return [*terms, Term(name, 1 / (value - zero))]


def stretched(scenario: Scenario, direction: str, power: float) -> Scenario:
    """The scenario with `direction` multiplied by e to the `power`.

    No factor moves a rule's parameter from 0, so there `power` times its usual size is added.
    """
    if direction in scenario.rule_parameters and getattr(scenario, direction) == 0:
        values = {name: getattr(scenario, name) for name in scenario.rule_parameters}
        values[direction] = power * _usual_size(scenario.rule, direction)
        kind: type = type(scenario.rule)
        return scenario.replace(steering=_without_limits(kind, direction)(**values))
    if direction != BASELINE:
        zero = _ZEROS.get(direction, 0.0)
        return scenario.replace(**{direction: zero + (getattr(scenario, direction) - zero) * math.exp(power)})
    baseline = scenario.baseline * math.exp(power)
    threshold = min(scenario.threshold, baseline)  # where it can stay, so does the field
    return scenario.replace(threshold=threshold, c_bg=baseline - threshold)


def _usual_size(rule: Steering, name: str) -> float:
    """The size of the parameter's default, or else 1."""
    default = next(field.default for field in dataclasses.fields(rule) if field.name == name)
    return abs(default) if isinstance(default, int | float) and default else 1.0


@functools.lru_cache(maxsize=16)  # the runs of one difference then share a class, and so a compiled step
def _without_limits(kind: type[Steering], name: str) -> type[Steering]:
    """The rule with any value allowed for this parameter. The formulas of our rules go on smoothly below 0."""
    if parameters_of(kind)[name].minimum < 0:
        return kind
    return dataclasses.make_dataclass(kind.__name__, [(name, float, 0.0)], bases=(kind,), frozen=True)


def _acts_on_paths(scenario: Scenario, name: str) -> bool:
    if name in scenario.rule_parameters:
        return scenario.steers
    if name in STEERING_ONLY:
        would_steer = scenario.replace(**{name: 1}).steers
        return would_steer and not (callable(scenario.field) and name in ("release_rate", "diffusivity", "plume_age"))
    has_flow = callable(scenario.flow) or scenario.shear_rate > 0
    return {
        "shear_rate": has_flow,  # P is even in the shear rate of the built-in flows, so it is level in still water
        "aspect_ratio": has_flow and scenario.corotation,
        "axis_diffusion": has_flow and scenario.flow == "unsteady",
        "viscosity": has_flow and scenario.flow == "unsteady",
    }.get(name, name not in ("p_f", "a", "sperm_density"))
