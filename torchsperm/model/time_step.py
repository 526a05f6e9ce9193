"""The time step that a scenario needs."""

import math

from torchsperm.errors import InputError, unknown_name
from torchsperm.model.scenario import Scenario
from torchsperm.model.steering import is_own_rule
from torchsperm.model.turbulence import Intervals
from torchsperm.model.user_code.findings import concentration_range, rule_setting
from torchsperm.model.user_code.flow_scales import flow_scales, step_for_field, step_for_flow_in_time
from torchsperm.model.user_code.rule_scales import measured_extremes

PAPER_STEP = 1e-3
MOST_STEPS = 2**24 - 2**16  # float32 counts exactly up to 2²⁴
_TURN_PER_STEP = 0.5  # radians of the helix
_STRAIN_PER_STEP = 0.3
_UNSTEADY_STRAIN_PER_STEP = 0.03  # resolves the wandering of the axes
_RADII_PER_STEP = 0.12
_DIFFUSION_PER_STEP = 0.05  # D_r·dt
_NOISY_TURN_PER_STEP = 1.0  # radians, by a typical fluctuation of the count
_EXTREMES = ("speed", "gain", "rate")
_DRIFT_RADII = 0.04  # the most that a path trapped at the egg may drift in the whole exposure
_MEASURING_MARGIN = 1.25  # a rule's measured extreme is rough, and counts only if it exceeds the known one by this


def time_step(scenario: Scenario) -> float:
    """The step in s that resolves the helix, the egg, the steering, the noise and the flow.

    A user's flow, field and rule are measured for it.
    """
    dt = PAPER_STEP if scenario.scheme == "paper" else accurate_step(scenario)
    if scenario.rotational_diffusion:
        dt = min(dt, _DIFFUSION_PER_STEP / scenario.rotational_diffusion)
    dt *= scenario.step_scale
    if scenario.exposure_time / dt > MOST_STEPS:
        cause = f"At a shear rate of {scenario.shear_rate:g}/s"
        remedy = f"the shear rate, the speed{', the noise' * scenario.is_noisy} or exposure_time"
        if scenario.has_user_code:
            cause += " and with the speeds and rates measured in your own code"
            remedy += ", or check that your code works in µm and s"
        raise InputError(
            f"{cause}, one path needs {scenario.exposure_time / dt:.2g} steps of {dt:.2g} s; the limit is "
            f"{MOST_STEPS:.2g}. Lower {remedy}."
        )
    return dt


def accurate_step(scenario: Scenario) -> float:
    """The step of the accurate scheme in s, before rotational diffusion and `step_scale`."""
    speed, gain, own_rate = _extremes(scenario)
    shear_rate = flow_scales(scenario).shear
    turning = scenario.helix_frequency * (speed / scenario.speed)
    rates = [max(turning, own_rate) / _TURN_PER_STEP, speed / (_RADII_PER_STEP * scenario.egg_radius)]
    # The method drifts by less than R·θ⁶/36 a step at the egg, which turns by θ = α·dt/2.
    turns = max(shear_rate * scenario.exposure_time / 2, 1.0)
    strain = min(_STRAIN_PER_STEP, 2 * (36 * _DRIFT_RADII / turns) ** 0.2)
    if scenario.steers:
        # Steering adds to the turning, the more the steeper the plume and the faster the flow sweeps through it.
        lowest, highest = concentration_range(scenario)
        strain /= 1 + gain * math.log1p((highest - lowest) / (scenario.baseline + lowest)) / 20
        rates.append(gain * speed / (_TURN_PER_STEP * scenario.egg_radius))
        rates.append(turning * max(gain, 1) * _output_noise(scenario) / _NOISY_TURN_PER_STEP)
    if scenario.is_turbulent:
        rates.append(1 / Intervals.longest(scenario))
    if scenario.flow == "unsteady":
        strain = min(strain, _UNSTEADY_STRAIN_PER_STEP)
    dt = 1 / max(*rates, shear_rate / strain, 16 / scenario.exposure_time)
    dt = step_for_flow_in_time(scenario, dt, scenario.net_speed)
    return step_for_field(scenario, dt, speed)


def _extremes(scenario: Scenario) -> list[float]:
    """The highest speed, gain and rate of the steering rule."""
    stated = scenario.rule.extremes(scenario) if scenario.steers else {}
    for name in stated.keys() - set(_EXTREMES):
        raise unknown_name("extreme of a steering rule", name, _EXTREMES)
    usual = (scenario.speed, scenario.gain, 0.0)
    known = {name: max(value, stated.get(name, 0.0)) for name, value in zip(_EXTREMES, usual, strict=True)}
    if scenario.steers and is_own_rule(type(scenario.rule)):
        resolved = known | {"rate": max(known["rate"], scenario.helix_frequency * known["speed"] / scenario.speed)}
        measured = measured_extremes(rule_setting(scenario))
        known |= {name: value for name, value in measured.items() if value > _MEASURING_MARGIN * resolved[name]}
    return list(known.values())


def _output_noise(scenario: Scenario) -> float:
    """How far counting moves the output a: by one molecule, or by the scatter of many."""
    if scenario.binding_rate is None:
        return 0.0
    one = scenario.helix_frequency / (scenario.binding_rate * scenario.baseline)
    return max(one, math.sqrt(one / 2))
