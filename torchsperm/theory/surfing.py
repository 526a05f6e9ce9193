"""The inner search along a filament, from the effective equation of the helix axis."""

import math

import numpy as np

from torchsperm.model.scenario import Scenario
from torchsperm.sampling.estimator import Array
from torchsperm.theory.filament import Filament, fit_filament
from torchsperm.theory.helix_axis import axis_rates, oscillation
from torchsperm.theory.search import Search

_SLICES, _HEADINGS = 32, 16
_SWING_PER_STEP = 0.5  # radians of the fastest oscillation
_LOST = 1e-3  # of the edge's concentration; nothing turns a sperm back from there


def surfing_search(scenario: Scenario, filament: Filament | None = None) -> Search:
    """p_in and t_in along a filament, by default the one fitted to the scenario's field.

    Sperm enter at its edge with evenly spread headings, from both sides, in the planes xy and xz.
    """
    filament = filament or fit_filament(scenario)
    farthest = min(filament.length, filament.reach, scenario.r_max)
    # The slices are shortest at the egg, where all successes lie in a strong flow.
    bounds = farthest * np.linspace(0, 1, _SLICES + 1) ** 2
    x, thickness = (bounds[1:] + bounds[:-1]) / 2, 2 * np.diff(bounds)
    headings = (np.arange(_HEADINGS) + 0.5) * math.pi / _HEADINGS
    entry, side, heading, in_shear_plane = np.meshgrid(x, [-1, 1], headings, [False, True], indexing="ij")
    across = side * filament.radius(entry) * np.where(in_shear_plane, filament.a_y, 1.0)
    state = np.stack([entry, across, -side * heading]).reshape(3, -1)

    times = _arrival_times(scenario, filament, state, in_shear_plane.ravel()).reshape(_SLICES, -1)
    arrivals = np.isfinite(times).sum(1)
    t_in = np.divide(np.nansum(times, axis=1), arrivals, out=np.full(_SLICES, np.nan), where=arrivals > 0)
    volume, surface = filament.area(x) * thickness, filament.circumference(x) * thickness
    return Search(scenario, x, volume, surface, arrivals / times.shape[1], t_in)


def _arrival_times(scenario: Scenario, filament: Filament, state: Array, in_shear_plane: np.ndarray) -> Array:
    """When each path first comes level with the egg, or NaN if it does not within the exposure time."""
    narrowest = oscillation(scenario, filament, 0.0, "xy")
    crossing = filament.a_y * float(filament.sigma(0.0)) / scenario.net_speed
    steps = math.ceil(scenario.exposure_time / (_SWING_PER_STEP * min(narrowest.tau, crossing)))
    dt = scenario.exposure_time / steps
    times, surfing = np.full(state.shape[1], np.nan), np.arange(state.shape[1])
    for step in range(steps + 1):
        x, across, _ = state
        arrived = x <= scenario.egg_radius
        times[surfing[arrived]] = step * dt
        widths = across / (filament.sigma(x) * np.where(in_shear_plane, filament.a_y, 1.0))
        going = ~arrived & (filament.profile(x, widths) > _LOST * filament.edge)
        state, surfing, in_shear_plane = state[:, going], surfing[going], in_shear_plane[going]
        if not len(surfing):
            break
        first = axis_rates(scenario, filament, state, in_shear_plane)
        second = axis_rates(scenario, filament, state + dt / 2 * first, in_shear_plane)
        third = axis_rates(scenario, filament, state + dt / 2 * second, in_shear_plane)
        fourth = axis_rates(scenario, filament, state + dt * third, in_shear_plane)
        state = state + dt / 6 * (first + fourth + 2 * (second + third))
    return times
