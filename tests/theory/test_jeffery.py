import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from torchsperm import preset
from torchsperm.reproduce.jeffery import fitted_aspect_ratio, free_orbits
from torchsperm.theory import (
    azimuth_density,
    direction_density,
    effective_aspect_ratio,
    jeffery_orbit,
    jeffery_period,
)


def unit(polar, azimuth):
    sine = np.sin(polar)
    return np.stack(np.broadcast_arrays(sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(polar)), axis=-1)


def test_the_orbit_solves_jefferys_equation_in_angles():
    rate, aspect = 0.7, 5
    factor = (aspect**2 - 1) / (aspect**2 + 1)

    def rates(_, angles):
        polar, azimuth = 2 * angles
        return [rate * factor / 4 * np.sin(polar) * np.sin(azimuth), rate / 2 * (factor * np.cos(azimuth) - 1)]

    times = np.linspace(0, jeffery_period(rate, aspect), 40)
    polar, azimuth = solve_ivp(rates, times[[0, -1]], [1.0, 2.0], t_eval=times, rtol=1e-10, atol=1e-10).y
    assert jeffery_orbit(unit(1.0, 2.0), times, rate, aspect) == pytest.approx(unit(polar, azimuth), abs=1e-6)
    assert azimuth[-1] == pytest.approx(2 - 2 * math.pi)


@pytest.mark.parametrize("aspect", [1, 1.3, 5])
def test_the_density_of_directions_sums_to_that_of_the_azimuth_and_to_one(aspect):
    cosines, weights = np.polynomial.legendre.leggauss(200)
    azimuths = np.linspace(0, 2 * math.pi, 128, endpoint=False)
    marginal = weights @ direction_density(unit(np.arccos(cosines)[:, None], azimuths), aspect)
    assert marginal == pytest.approx(azimuth_density(azimuths, aspect), rel=1e-3)
    assert 2 * math.pi * marginal.mean() == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("curvature", [0.065, 0.03])
def test_a_simulated_helix_axis_turns_with_the_effective_aspect_ratio(curvature):
    scenario = preset("arbacia", chemotaxis=False, shear_rate=0.2, curvature=curvature)
    fitted = fitted_aspect_ratio(free_orbits(scenario, count=8, seed=0))
    assert fitted.value == pytest.approx(effective_aspect_ratio(scenario), rel=0.01)
