"""How fast a user's flow and field change along a path, measured on the functions themselves.

`shear_rate` is only an argument of a user's flow. The flow may ignore it, or take it for a speed or a frequency.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsperm.model.scenario import Scenario
from torchsperm.model.user_code.calling import Habits
from torchsperm.model.user_code.findings import Tried, remembered, tried_field, tried_flow
from torchsperm.model.user_code.probes import PLACES, Array, directions, rounded, scattered

_NEAR = 10  # egg radii, within which hits are decided
_FAR_WEIGHT = 0.3  # further out a step may then take a strain of 1, at which it is still stable
_DIFFERENCE_STEP = 2e-3  # of the distance from the egg's centre, as for the vorticity
_TYPICAL_HIGH = 0.97  # this quantile of the gradients leaves out sheets too thin for a path to stay in
_SHELLS = 4  # each with enough places for a mean
# The second difference over half a step, relative to the value. For a sine this allows half a radian a step.
_MOST_BEND = 0.05
_SHORTER = 0.7  # each trial step, relative to the last
_MOST_TRIALS = 40  # they shorten the step by 10⁶, which no run can afford


class FlowScales(NamedTuple):
    """Two rates in 1/s, which both equal α in a plain shear.

    Attributes:
        sweep: the highest speed over the distance from the egg's centre, near the egg.
        shear: the shear rate that needs the same time step, by the flow's speeds and gradients.
    """

    sweep: float
    shear: float


def flow_scales(scenario: Scenario) -> FlowScales:
    """The rates of the scenario's flow. For a built-in one, both are its shear rate."""
    if callable(scenario.flow):
        return _measured(tried_flow(scenario))
    return FlowScales(scenario.shear_rate, scenario.shear_rate)


@remembered
@np.errstate(all="ignore")
def _measured(flow: Tried) -> FlowScales:
    probe = flow.probe()
    places = probe.arguments
    distance = np.linalg.norm(places[:3], axis=0)
    step = _DIFFERENCE_STEP * distance
    shifts = [np.outer(axis, step) for axis in np.eye(len(places))[:3]]
    tables = [places, *(places + shift for shift in shifts), *(places - shift for shift in shifts)]
    values = probe.values_alike(tables, flow.habits)
    velocity = values[0]
    sweep = _finite(np.linalg.norm(velocity, axis=0) / distance)
    slopes = gentler(values[1:4] - velocity, velocity - values[4:]) / step
    gradient = _finite(np.linalg.norm(slopes, axis=(0, 1)))
    if Habits.HIDES_GENERATOR in flow.habits:  # its differences are noise
        gradient = np.zeros(PLACES)

    is_near = distance < _NEAR * flow.water.egg_radius
    weight = np.where(is_near, 1.0, _FAR_WEIGHT)
    steepest = max(np.quantile(gradient[is_near], _TYPICAL_HIGH), _FAR_WEIGHT * np.quantile(gradient, _TYPICAL_HIGH))
    return FlowScales(rounded(sweep[is_near].max()), rounded(max(steepest, (weight * sweep).max())))


def gentler(ahead: Array, behind: Array) -> Array:
    """The smaller of two one-sided differences. A jump lies on one side only, so it does not count as a slope."""
    return np.where(np.abs(ahead) < np.abs(behind), ahead, behind)


def step_for_flow_in_time(scenario: Scenario, longest: float, own_speed: float) -> float:
    """The step in s, up to `longest`, that resolves how a user's flow changes in time.

    Changes much smaller than `own_speed`, at which a sperm or a tracer moves through the water, do not count.
    """
    return _resolving_flow(tried_flow(scenario), longest, own_speed) if callable(scenario.flow) else longest


@remembered
def _resolving_flow(flow: Tried, longest: float, own_speed: float) -> float:
    return _resolving(flow, np.zeros((3, PLACES)), longest, own_speed)


def step_for_field(scenario: Scenario, longest: float, speed: float) -> float:
    """The step in s, up to `longest`, that resolves a user's field as a cell senses it that swims at `speed`."""
    if not (scenario.steers and callable(scenario.field)):
        return longest
    flow = tried_flow(scenario) if callable(scenario.flow) else scenario.shear_rate
    return _resolving_field(tried_field(scenario), flow, longest, speed, scenario.baseline)


@remembered
def _resolving_field(field: Tried, flow: Tried | float, longest: float, speed: float, baseline: float) -> float:
    places = field.water.places()
    velocity = speed * directions(1)
    if not isinstance(flow, Tried):
        velocity[0] += flow * places[1]  # a plain shear has the speeds of every built-in flow
    elif flow.water == field.water:
        probe = flow.probe()
        velocity += _finite(probe.values(probe.arguments))
    return _resolving(field, velocity, longest, baseline)


def _resolving(code: Tried, velocity: Array, longest: float, floor: float) -> float:
    """Shorten the step until the code's values are nearly linear over half of it, on paths with these velocities."""
    if Habits.HIDES_GENERATOR in code.habits:  # its differences are noise
        return longest
    bend = _bend_along(code, velocity, floor)
    dt = longest
    for _ in range(_MOST_TRIALS):
        if bend(dt / 2) <= _MOST_BEND:
            break
        dt *= _SHORTER
    return dt


def _bend_along(code: Tried, velocity: Array, floor: float) -> Callable[[float], float]:
    """As a function of the lag: the mean second difference over `floor` plus the mean value, in the worst shell."""
    probe = code.probe()
    places = probe.arguments
    motion = np.zeros_like(places)
    motion[:3] = velocity
    motion[3] = 1
    # Lags that differ from place to place cannot all be multiples of a period.
    motion *= scattered(0.75, 1.25, 2 * PLACES)[PLACES:]

    @np.errstate(all="ignore")
    def bend(lag: float) -> float:
        is_valid = code.water.holds(places + lag * motion) & code.water.holds(places - lag * motion)
        shift = lag * motion * is_valid
        values = probe.values_alike([places - shift, places, places + shift], code.habits)
        second = _finite(np.linalg.norm(values[0] - 2 * values[1] + values[2], axis=0))
        size = floor + _finite(np.linalg.norm(values, axis=1).mean(axis=0))
        second, size = ((row * is_valid).reshape(_SHELLS, -1).sum(axis=1) for row in (second, size))
        return float(_finite(second / size).max())

    return bend


def _finite(values: Array) -> Array:
    """With 0 for what is not finite. A path that meets such a value reports it."""
    return np.where(np.isfinite(values), values, 0.0)
