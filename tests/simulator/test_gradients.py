import math

import pytest
import torch
from torch.autograd import gradcheck

import torchsperm as ts

POINTS = torch.tensor([[150.0, 40, 20], [-90, 110, -60], [30, -20, 170]], dtype=torch.float64)
SMALL = ts.preset("abalone", shear_rate=1.0, exposure_time=1.0, field_resolution=0.25)
SIGMAS = 3.5


def tensors(scenario, *names):
    return tuple(torch.tensor(getattr(scenario, name), dtype=torch.float64, requires_grad=True) for name in names)


@pytest.fixture
def small_rounds(monkeypatch):
    monkeypatch.setattr("torchsperm.gradients.samplers._PATHS_PER_ROUND", 2**17)


def test_gradcheck_of_the_flow():
    assert gradcheck(
        lambda points, rate: ts.velocity(SMALL, points, shear_rate=rate),
        (POINTS.clone().requires_grad_(), *tensors(SMALL, "shear_rate")),
    )


@pytest.mark.parametrize("field", ["auto", "point-source", "tracer"])
def test_gradcheck_of_the_fields(field, monkeypatch):
    monkeypatch.setattr("torchsperm.fields.plume._TRACERS", 2000)
    names, scenario = ("shear_rate", "diffusivity", "release_rate"), SMALL.replace(field=field)

    def total(*values):
        return ts.concentration(scenario, POINTS, **dict(zip(names, values, strict=True))).log().sum()

    assert gradcheck(total, tensors(scenario, *names), atol=1e-7, rtol=1e-3, nondet_tol=1e-10)


@pytest.mark.parametrize(("scheme", "duration"), [("accurate", 0.8), ("paper", 0.01)])
def test_gradcheck_of_signalling_and_paths(scheme, duration):
    names = ("shear_rate", "speed", "gain", "c_bg", "release_rate")
    scenario = SMALL.replace(field="point-source", scheme=scheme, c_bg=0.1)

    def path(starts, *values):
        parameters = dict(zip(names, values, strict=True))
        return ts.differentiable_paths(scenario, starts, duration=duration, samples=2, **parameters)

    assert gradcheck(path, (POINTS.clone().requires_grad_(), *tensors(scenario, *names)), fast_mode=True)


def test_stored_states_grow_slower_than_the_steps():
    def stored(duration):
        sizes, (speed,) = [], tensors(SMALL, "speed")
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.numel()), t)[1], lambda t: t):
            ts.differentiable_paths(SMALL.replace(chemotaxis=False), POINTS, duration=duration, speed=speed)
        return sum(sizes)

    assert stored(16) < 5 * stored(1)


def test_speed_derivative_matches_the_ballistic_closed_form(small_rounds):
    # P = π·R²·v·t·ρ, so dP/d ln v = P.
    scenario = ts.preset("arbacia", swimmer="ballistic", corotation=False, exposure_time=30)
    value, se = ts.sensitivity(scenario, "speed", max_rounds=1).encounter["speed"]
    expected = math.pi * 100**2 * scenario.net_speed * 30 * 1e-15 / 200
    assert value == pytest.approx(expected, abs=SIGMAS * se)
    assert se < 0.1 * expected


def test_speed_and_time_are_interchangeable_in_still_water(small_rounds):
    # With re-entries, v·dP/dv = t·dP/dt, and the hazard rate is the ballistic one.
    scenario = ts.preset("purpuratus", swimmer="ballistic", corotation=False, exposure_time=20)
    found = ts.sensitivity(scenario, "speed", rel_error=0.04, max_rounds=1)
    hazard = math.pi * 50**2 * scenario.net_speed * 20 / scenario.water_volume
    value, se = found.encounter["speed"]
    assert 200 * value == pytest.approx(hazard * (1 - found.result.p), abs=SIGMAS * 200 * se, rel=0.04)
    assert se < 0.1 * value


@pytest.mark.parametrize(
    ("scenario", "names"),
    [
        (
            ts.preset("abalone", shear_rate=0.5, egg_density=1e4, exposure_time=5, field="point-source"),
            ("c_bg", "gain", "release_rate"),
        ),
        (
            ts.preset("abalone", shear_rate=0.3, egg_density=1e4, exposure_time=5, swimmer="ballistic"),
            ("shear_rate", "speed"),
        ),
    ],
    ids=["chemotaxis", "flow"],
)
def test_autograd_matches_finite_differences(scenario, names, small_rounds):
    automatic, differences = (
        ts.sensitivity(scenario, names, method=m, max_rounds=1) for m in ("autograd", "finite-difference")
    )
    for name in names:
        (value, se), (expected, expected_se) = automatic.encounter[name], differences.encounter[name]
        assert value == pytest.approx(expected, abs=SIGMAS * math.hypot(se, expected_se))
    value, se = automatic.encounter[names[1]]
    assert abs(value) > 3 * se  # so that the comparison above could fail


def test_backward_gives_the_reported_derivatives(small_rounds):
    scenario = ts.preset("abalone", swimmer="ballistic", corotation=False, exposure_time=3)
    speed, p_f = tensors(scenario, "speed", "p_f")
    result = ts.probabilities(scenario, speed=speed, p_f=p_f, max_rounds=1)
    result.fertilization.backward()
    p = result.encounter.item()
    assert speed.grad == pytest.approx(result.sensitivity.fertilization["speed"].value)
    assert p_f.grad == pytest.approx(10 * p * math.exp(-0.6 * 10 * p))
    assert result.sensitivity.fertilization["p_f"].se == pytest.approx(10 * result.sensitivity.result.se, rel=0.1)


def test_a_noisy_derivative_is_flagged(monkeypatch):
    monkeypatch.setattr("torchsperm.gradients.samplers._PATHS_PER_ROUND", 500)
    found = ts.sensitivity(
        ts.preset("abalone", field="point-source", exposure_time=5), "c_bg", max_rounds=1, rel_error=0.5
    )
    assert found.noisy == ("c_bg",)
    assert "too noisy" in found.warnings[0]
