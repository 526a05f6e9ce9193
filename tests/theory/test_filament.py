import math

import numpy as np
import pytest
from numpy.polynomial import Polynomial

from torchsperm import InputError, concentration, preset
from torchsperm.theory import Filament, fit_filament, scaling_exponents

SHEARED = preset("arbacia", shear_rate=0.2, field="point-source")


def test_the_fit_follows_the_computed_field():
    filament = fit_filament(SHEARED)
    x = np.linspace(0.2, 0.9, 8)[:, None] * filament.length
    angle = np.linspace(0, 2 * math.pi, 9)
    y, z = filament.centre(x) + filament.a_y * filament.sigma(x) * np.cos(angle), filament.sigma(x) * np.sin(angle)
    points = np.stack(np.broadcast_arrays(x, y, z), axis=-1)
    for branch in (points, points * [-1, -1, 1]):
        assert filament.concentration(branch) == pytest.approx(concentration(SHEARED, branch).numpy(), rel=0.3)


def test_the_volume_is_that_of_the_computed_field_above_the_threshold():
    filament = fit_filament(SHEARED)
    box = np.array([1.2 * filament.length, 1000, 1500])
    points = np.random.default_rng(0).uniform(-box, box, (100_000, 3))
    points[:, 1] += filament.slope * points[:, 0]
    inside = (concentration(SHEARED, points).numpy() >= SHEARED.baseline).mean()
    assert filament.volume == pytest.approx(inside * 8 * box.prod(), rel=0.06)


def test_a_filament_of_constant_width_has_closed_forms():
    filament = Filament(
        c0=1, k=1e-3, a_y=0.5, variance=Polynomial([1e4]), offset=0, slope=0, reach=1e4, edge=math.exp(-2)
    )
    assert filament.length == pytest.approx(2000)
    assert filament.concentration([[0, 100, 0], [0, 0, 200], [-2000, 0, 0]]) == pytest.approx(filament.edge)
    assert filament.area(0) == pytest.approx(math.pi * 100 * 200)
    ramanujan = math.pi * (3 * 300 - math.sqrt(700 * 500))
    assert filament.circumference(0) == pytest.approx(ramanujan, rel=1e-4)
    assert filament.volume == pytest.approx(filament.area(0) * filament.length)
    assert filament.area(2500) == 0


def test_a_point_source_scales_as_its_greens_function():
    exponents = scaling_exponents(SHEARED, [180, 360, 720])
    assert exponents == pytest.approx({"k": 1.5, "c0": 1.5, "slope": 1, "variance": 1}, abs=0.02)


def test_a_round_plume_is_not_a_filament():
    with pytest.raises(InputError, match="shear rate × exposure_time"):
        fit_filament(preset("arbacia"))
