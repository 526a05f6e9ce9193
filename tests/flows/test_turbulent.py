import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchsperm as ts
from torchsperm.fields.plume import FAINT, plume_of, turbulent_puffs
from torchsperm.fields.point_source import Puff
from torchsperm.flows.choice import flow_of
from torchsperm.flows.gradient_process import gradient_series
from torchsperm.flows.turbulent import egg_gradients
from torchsperm.model.turbulence import Intervals
from torchsperm.model.validity import model_warnings
from torchsperm.numerics.vectors import Vector, random_directions
from torchsperm.sampling.moving_sources import MovingSources
from torchsperm.sampling.sources import Chance, Design

SIGMAS = 3.5
SEA = ts.preset("arbacia", flow="turbulent", shear_rate=0.5, exposure_time=30, plume_age=10)
SHEAR = np.array([[0, 1.0, 0], [0, 0, 0], [0, 0, 0]])


def steady(gradient, duration=1000.0):
    return ts.MeasuredFlow([0, duration], [gradient, gradient])


def directions(count):
    return random_directions(count, torch.Generator().manual_seed(0)).stack().double()


def assert_mean(by_egg, expected, bias=0.0):
    assert by_egg.mean() == pytest.approx(expected, abs=SIGMAS * float(by_egg.std()) / math.sqrt(len(by_egg)) + bias)


def test_strain_and_rotation_are_those_of_simple_shear_from_the_start():
    scenario = ts.preset("purpuratus", flow="turbulent", shear_rate=3, exposure_time=100)
    gradients = egg_gradients(scenario, 1000, 0).double()
    for part in (gradients + gradients.mT, gradients - gradients.mT):
        squares = (part / 2).square().sum((2, 3))
        assert_mean(squares.mean(1), 3**2 / 2)
        assert_mean(squares[:, 0], 3**2 / 2)
    assert_mean(torch.linalg.det(gradients).mean(1), 0)
    assert gradients.diagonal(dim1=2, dim2=3).sum(-1).abs().max() < 1e-4


def test_water_is_stretched_as_in_an_independent_program():
    steps = torch.linalg.matrix_exp(
        0.2 * gradient_series(200, 1200, 0.2, torch.Generator().manual_seed(0)).contiguous()
    )
    axes, growth = torch.eye(3).expand(200, 3, 3), []
    for step in steps.unbind(1):
        axes, stretch = torch.linalg.qr(step @ axes)
        growth.append(stretch.diagonal(dim1=1, dim2=2).abs().log() / 0.2)
    # That program's run was as long as this one.
    for exponents, expected in zip(torch.stack(growth[200:]).mean(0).T, (0.139, 0.053, -0.192), strict=True):
        assert_mean(exponents, expected, bias=2 * float(exponents.std()) / math.sqrt(200))


@pytest.mark.parametrize("time", [0.0, 7.3, 30.0])
def test_water_does_not_slip_on_the_egg_and_is_linear_far_from_it(time):
    gradient = (ts.velocity(SEA, 1e7 * np.eye(3), time) / 1e7).T
    surface = directions(100)
    surface *= 100 / surface.norm(dim=1, keepdim=True)
    torch.testing.assert_close(ts.velocity(SEA, surface, time), surface @ (gradient - gradient.T).T / 2)
    assert (gradient + gradient.T).norm() > 0.1


def test_vorticity_and_strain_are_those_of_the_velocity():
    flow, time, along = flow_of(SEA), torch.tensor(3.0), directions(50).flip(0)
    points = (directions(50) * torch.linspace(100, 500, 50)[:, None]).requires_grad_()
    velocity = flow.velocity(Vector.unstack(points), time).stack()
    gradient = torch.stack([torch.autograd.grad(u.sum(), points, retain_graph=True)[0] for u in velocity.T], dim=1)
    local, spin = flow.local(Vector.unstack(points), time, Vector.unstack(along)), gradient - gradient.mT
    torch.testing.assert_close(local.vorticity.stack(), torch.stack([spin[:, 2, 1], spin[:, 0, 2], spin[:, 1, 0]], 1))
    torch.testing.assert_close(local.strain.stack(), ((gradient + gradient.mT) / 2 @ along[..., None])[..., 0])


def test_simple_shear_is_a_special_case():
    special = ts.preset("arbacia", flow=steady(0.3 * SHEAR), exposure_time=20, plume_age=20)
    paper = special.replace(flow="steady", field="point-source")
    assert special.shear_rate == pytest.approx(0.3)
    points = directions(300) * torch.linspace(110, 600, 300)[:, None] * torch.tensor([2, 1, 1])
    torch.testing.assert_close(ts.velocity(special, points, 5.0), ts.velocity(paper, points), rtol=1e-6, atol=1e-4)
    for time in (0.0, 11.3):
        ages = torch.logspace(-1.5, math.log10(20 + time), 4000, dtype=torch.float64)
        puff, (x, y, z) = Puff.after(ages, 0.3, 239), points.T[..., None]
        exponent = (x / puff.length) ** 2 + ((y - puff.tilt * x) / puff.width) ** 2 + (z / puff.height) ** 2
        exact = paper.source_strength * torch.trapezoid(puff.peak() * torch.exp(-exponent / 2), ages)
        assert (ts.concentration(special, points, time) / exact).log()[exact > 0.01].abs().max() < 0.02


def test_sperm_fare_the_same_in_measured_shear_as_in_the_papers():
    paper = ts.preset("purpuratus", shear_rate=40, exposure_time=10)
    first, second = ts.simulate([paper, paper.replace(flow=steady(40 * SHEAR))], ts.Sampling(rel_error=0.025))
    assert first.p == pytest.approx(second.p, abs=SIGMAS * math.hypot(first.se, second.se))


@pytest.mark.parametrize("time", [0.0, 4.1, 30.0])
def test_the_puffs_hold_all_that_was_released(time):
    scenario = SEA.replace(egg_radius=10, shear_rate=0.2)  # so that hardly any is too young to have a puff
    normal = torch.randn(400_000, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    radii = 5000 * torch.logspace(-4, 0, 400_000, dtype=torch.float64)
    values = ts.concentration(scenario, normal / normal.norm(dim=1, keepdim=True) * radii[:, None], time)
    masses = values * 4 * math.pi * radii**3 * math.log(1e4) / (scenario.source_strength * (10 + time))
    assert_mean(masses, 1, bias=2e-3)


def test_the_plume_is_the_sum_of_puffs_that_obey_their_equation():
    gradients, (length, before, _) = egg_gradients(SEA, 1, 0)[0].double().numpy(), Intervals.of(SEA)
    now, ages = 21.37, np.geomspace(0.05, 31.37, 1500)

    def change(age, flat):  # of the map from the time of birth to now, and of Σ
        onward = flat[:9].reshape(3, 3)
        return np.r_[
            (onward @ gradients[max(0, before + math.floor((now - age) / length))]).ravel(),
            (478 * onward @ onward.T).ravel(),
        ]

    solved = solve_ivp(change, (0, ages[-1]), np.r_[np.eye(3).ravel(), np.zeros(9)], t_eval=ages, rtol=1e-8, atol=1e-10)
    covariances = solved.y[9:].T.reshape(-1, 3, 3)
    points = 2.5 * directions(200).numpy() @ np.linalg.cholesky(covariances[-1]).T
    exponents = np.einsum("pi,aij,pj->pa", points, np.linalg.inv(covariances), points)
    expected = np.trapezoid(np.exp(-exponents / 2) / np.sqrt(np.linalg.det(2 * math.pi * covariances)), ages)
    found = ts.concentration(SEA, points, now).numpy() / SEA.source_strength
    assert np.abs(np.log(found / expected)).max() < 0.03


def test_the_plume_does_not_jump_between_intervals():
    points, edge = directions(300) * 400, 40 * Intervals.of(SEA).length
    before, after = (ts.concentration(SEA, points, edge + shift).log() for shift in (-1e-5, 1e-5))
    assert (after - before)[before > -10].abs().max() < 2e-3


@pytest.mark.parametrize("shear_rate", [0, 0.1, 2])
def test_nothing_can_be_sensed_outside_the_moving_region(shear_rate):
    scenario, generator = SEA.replace(shear_rate=shear_rate, plume_age=0), torch.Generator().manual_seed(0)
    field, region, _ = turbulent_puffs(scenario, egg_gradients(scenario, 1, 3))
    height, around, depth = torch.rand(3, 20_000, generator=generator)
    times = 30 * depth
    surface = MovingSources(region)._surface(Design.of(scenario), times, Chance(None, height, around, depth))[0]
    assert field.concentration(surface, times.double()).max() < 16 * FAINT * scenario.baseline  # one for each puff
    assert surface.dot(surface).min() > scenario.egg_radius**2


def test_a_measured_series_is_followed_in_time_and_another_shear_rate_plays_it_faster():
    times = np.linspace(0, 40, 4001)
    flow = ts.MeasuredFlow(times, np.cos(times)[:, None, None] * SHEAR)
    scenario = ts.preset("purpuratus", flow=flow, exposure_time=19)
    faster = scenario.replace(shear_rate=2 * flow.shear_rate)
    for time in (0.0, 2.2, 15.0):
        assert ts.velocity(faster, [0, 1e6, 0], time)[0] / 1e6 == pytest.approx(2 * math.cos(2 * time), abs=0.2)
    with pytest.raises(ts.InputError, match=r"at least 57 s.*3 times as fast"):
        ts.forward(scenario, 3 * flow.shear_rate)


def test_warnings_say_when_the_egg_or_the_plume_outgrows_the_linear_range():
    assert not plume_of(SEA).warnings
    assert "linear range" in plume_of(SEA.replace(shear_rate=2, plume_age=100, viscosity=1e-7)).warnings[0]
    scenario = ts.preset("purpuratus", flow="turbulent", exposure_time=0.1)
    assert not model_warnings(scenario.replace(shear_rate=300))
    assert "Kolmogorov length of 44.7 µm" in model_warnings(scenario.replace(shear_rate=500))[0]
