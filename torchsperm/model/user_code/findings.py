"""What the trials have found out about a scenario's own flow, field and rule.

Findings are kept for one call of a public function, since a variable that the code reads may change before the next.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from torchsperm.errors import InputError
from torchsperm.model.scenario import Scenario
from torchsperm.model.steering import is_own_rule
from torchsperm.model.user_code.behaviour import habits_of
from torchsperm.model.user_code.calling import Habits
from torchsperm.model.user_code.probes import Probe, RuleSetting, Water, field_probe, flow_probe, rounded, rule_probe

F = TypeVar("F", bound=Callable[..., Any])

_MOST_REMEMBERED = 2**15  # three for each condition of the largest sweep
_NARROWEST_WATER = 2  # egg radii
_caches: list[Any] = []


def remembered(function: F) -> F:
    """Decorate a function whose results hold until `forget_findings`."""
    _caches.append(functools.lru_cache(_MOST_REMEMBERED)(function))
    return cast(F, _caches[-1])


def forget_findings() -> None:
    """Try users' code anew next time."""
    for cache in _caches:
        cache.cache_clear()


class Tried(NamedTuple):
    """A flow or a field, the `water` in which it works, and its habits. A field has no shear rate."""

    function: Callable[..., Any]
    shear_rate: float | None
    water: Water
    habits: Habits = Habits.NONE

    def probe(self) -> Probe:
        if self.shear_rate is None:
            return field_probe(self.function, self.water)
        return flow_probe(self.function, self.water, self.shear_rate)


def tried_flow(scenario: Scenario) -> Tried:
    """The scenario's own flow, which has passed the trials."""
    assert callable(scenario.flow)
    return _tried(scenario.flow, scenario.shear_rate, Water.of(scenario))


def tried_field(scenario: Scenario) -> Tried:
    """The scenario's own field, which has passed the trials."""
    assert callable(scenario.field)
    return _tried(scenario.field, None, Water.of(scenario))


@remembered
def _tried(function: Callable[..., Any], shear_rate: float | None, whole: Water) -> Tried:
    errors = []
    for water in _ever_smaller(whole):
        candidate = Tried(function, shear_rate, water)
        probe = candidate.probe()
        try:
            probe.values(probe.arguments)
        except InputError as error:
            errors.append(error)
        else:
            return candidate._replace(habits=habits_of(probe))
    raise errors[0]


def _ever_smaller(water: Water) -> Iterator[Water]:
    """A measured table may cover only the surroundings of the egg, or the first seconds, and serve for short paths."""
    while True:
        yield from (water._replace(duration=water.duration / divisor) for divisor in (1, 8, 64))
        water = water._replace(outer_radius=water.outer_radius / 2)
        if water.outer_radius < _NARROWEST_WATER * water.egg_radius:
            return


def concentration_range(scenario: Scenario) -> tuple[float, float]:
    """About the lowest and the highest concentration of the plume, nM."""
    if callable(scenario.field):
        return _range_of(tried_field(scenario))
    return 0.0, scenario.source_strength / (4 * np.pi * scenario.diffusivity * scenario.egg_radius)


@remembered
def _range_of(field: Tried) -> tuple[float, float]:
    probe = field.probe()
    values = np.nan_to_num(probe.values(probe.arguments), posinf=0.0).clip(min=0)
    return rounded(values.min()), rounded(values.max())


def rule_setting(scenario: Scenario) -> RuleSetting:
    """The scenario's own rule, with the stimuli that it will meet."""
    return RuleSetting.of(scenario, concentration_range(scenario)[1])


@remembered
def rule_habits(setting: RuleSetting) -> Habits:
    """The habits of a rule, which has then passed the trials."""
    return habits_of(rule_probe(setting))


def habits_by_part(scenario: Scenario) -> dict[str, Habits]:
    """The habits of the user's 'flow', 'field' and 'steering rule', as far as they act on the scenario's paths."""
    habits = {}
    if callable(scenario.flow):
        habits["flow"] = tried_flow(scenario).habits
    if scenario.steers and callable(scenario.field):
        habits["field"] = tried_field(scenario).habits
    if scenario.steers and is_own_rule(type(scenario.rule)):
        habits["steering rule"] = rule_habits(rule_setting(scenario))
    return habits


def random_parts(scenario: Scenario) -> list[str]:
    """The parts of the user's code that draw their own random numbers."""
    return [part for part, habits in habits_by_part(scenario).items() if Habits.DRAWS in habits]
