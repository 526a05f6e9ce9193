"""Where the model or a scheme stops being trustworthy."""

from torchsperm.errors import InputError
from torchsperm.model.scenario import Scenario
from torchsperm.model.time_step import time_step

_NOTABLE_DRIFT = 0.05  # of the net swimming speed
_MOST_UNSTEADY_STRAIN = 1000


def check_scenario(scenario: Scenario) -> None:
    """Refuse what cannot be simulated, before any work."""
    time_step(scenario)
    if scenario.steers:
        check_field(scenario)
    if scenario.flow == "unsteady" and scenario.shear_rate * scenario.exposure_time > _MOST_UNSTEADY_STRAIN:
        raise InputError(
            f"The unsteady flow is limited to shear rate × exposure_time ≤ {_MOST_UNSTEADY_STRAIN}, which is 40 "
            f"lifetimes of its eddy; {scenario.shear_rate:g}/s × {scenario.exposure_time:g} s is more. Lower either."
        )


def check_field(scenario: Scenario) -> None:
    """Refuse combinations of flow and field that have no solver."""
    if callable(scenario.flow) and scenario.field == "point-source":
        raise InputError("The point source needs a built-in flow. With your own flow, use field 'auto' or a function.")
    if scenario.flow == "unsteady" and scenario.field == "tracer" and scenario.evolving_field:
        raise InputError("Snapshots of tracers cannot follow the unsteady flow. Use --field auto or --static-field.")


def euler_drift(scenario: Scenario) -> float:
    """How fast Euler's method spirals out of the rotating flow at the egg, µm/s."""
    return scenario.egg_radius * scenario.shear_rate**2 * time_step(scenario) / 8


def model_warnings(scenario: Scenario) -> list[str]:
    """What a user should know before trusting this condition."""
    warnings, at = [], f"At {scenario.shear_rate:g}/s"
    if scenario.reynolds_number > 1:
        warnings.append(
            f"{at} the egg's Reynolds number is {scenario.reynolds_number:.3g}, so Stokes flow is doubtful."
        )
    if scenario.scheme == "paper" and euler_drift(scenario) > _NOTABLE_DRIFT * scenario.net_speed:
        warnings.append(
            f"{at} the paper scheme's Euler step makes sperm drift away from the egg at {euler_drift(scenario):.3g} "
            f"µm/s, against a swimming speed of {scenario.net_speed:.3g} µm/s. P is too low; use --scheme accurate."
        )
    if scenario.flow == "unsteady":
        warnings.append(
            "The unsteady flow is neither divergence-free nor no-slip at the egg. Results and their errors are for "
            "one realisation of it; vary flow_seed to see the scatter."
        )
        if scenario.steers and not scenario.evolving_field:
            warnings.append("The plume is frozen at its final shape while the flow changes. See --evolving-field.")
    return warnings
