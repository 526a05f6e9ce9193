"""The time step that a scenario needs."""

import math

from torchsperm.errors import InputError
from torchsperm.model.scenario import Scenario

PAPER_STEP = 1e-3
MOST_STEPS = 2**24 - 2**16  # float32 counts exactly up to 2²⁴
_TURN_PER_STEP = 0.5  # radians of the helix
_STRAIN_PER_STEP = 0.3
_UNSTEADY_STRAIN_PER_STEP = 0.03  # resolves the wandering of the axes
_RADII_PER_STEP = 0.12
_DRIFT_RADII = 0.04  # the most that a path trapped at the egg may drift in the whole exposure


def time_step(scenario: Scenario) -> float:
    """The step in s that resolves the helix, the egg, the steering and the flow."""
    if scenario.scheme == "paper":
        dt = PAPER_STEP
    else:
        rates = [scenario.helix_frequency / _TURN_PER_STEP, scenario.speed / (_RADII_PER_STEP * scenario.egg_radius)]
        # The method drifts by less than R·θ⁶/36 a step at the egg, which turns by θ = α·dt/2.
        turns = max(scenario.shear_rate * scenario.exposure_time / 2, 1.0)
        strain = min(_STRAIN_PER_STEP, 2 * (36 * _DRIFT_RADII / turns) ** 0.2)
        if scenario.steers:
            # Steering adds to the turning, the more the steeper the plume and the faster the flow sweeps through it.
            at_egg = scenario.source_strength / (4 * math.pi * scenario.diffusivity * scenario.egg_radius)
            strain /= 1 + scenario.gain * math.log1p(at_egg / scenario.baseline) / 20
            rates.append(scenario.gain * scenario.speed / (_TURN_PER_STEP * scenario.egg_radius))
        if scenario.flow == "unsteady":
            strain = min(strain, _UNSTEADY_STRAIN_PER_STEP)
        dt = 1 / max(*rates, scenario.shear_rate / strain, 16 / scenario.exposure_time)
    dt *= scenario.step_scale
    if scenario.exposure_time / dt > MOST_STEPS:
        raise InputError(
            f"At a shear rate of {scenario.shear_rate:g}/s, one path needs {scenario.exposure_time / dt:.2g} steps of "
            f"{dt:.2g} s; the limit is {MOST_STEPS:.2g}. Lower the shear rate, the speed or exposure_time."
        )
    return dt
