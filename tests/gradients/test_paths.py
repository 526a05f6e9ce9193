"""Autograd through flows, fields and single paths."""

import pytest
import torch
from torch.autograd import gradcheck

import torchsperm as ts

POINTS = torch.tensor([[150.0, 40, 20], [-90, 110, -60], [30, -20, 170]], dtype=torch.float64)
SMALL = ts.preset("abalone", shear_rate=1.0, exposure_time=1.0, field_resolution=0.25)


def tensors(scenario, *names):
    return tuple(torch.tensor(getattr(scenario, name), dtype=torch.float64, requires_grad=True) for name in names)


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


@pytest.mark.parametrize(
    "changes",
    [
        {"field": "auto"},
        {"field": "point-source"},
        {"field": "point-source", "evolving_field": True},
        {"flow": "unsteady"},
    ],
    ids=str,
)
def test_the_slope_is_right_on_the_planes_where_a_grid_folds(changes):
    scenario = SMALL.replace(shear_rate=3.0, **changes)
    points = torch.tensor([[0.0, 130, 40], [0, -150, 0], [140, 0, 30], [-140, 0, 0], [0, 0, 150]], dtype=torch.float64)

    def log_concentration(*arguments):
        return ts.concentration(*arguments).log()

    for function in (lambda *arguments: ts.velocity(*arguments, 0.5).sum(-1), log_concentration):
        (slope,) = torch.autograd.grad(function(scenario, points.requires_grad_()).sum(), points)
        steps = 1e-3 * torch.eye(3, dtype=torch.float64)
        moved = [function(scenario, points.detach()[:, None] + sign * steps) for sign in (1, -1)]
        torch.testing.assert_close(slope, (moved[0] - moved[1]) / 2e-3, rtol=1e-3, atol=1e-4 * slope.abs().max().item())
    assert slope[0, 0].abs() > 0.01 * slope.abs().max()  # so that a slope of 0 would fail


def end_of_a_path(scenario, **parameters):
    return ts.differentiable_paths(scenario, [[0, 190, 0]], [1, -0.3, 0], duration=0.5, **parameters)[0, -1, 1]


@pytest.mark.parametrize("part", ["field", "flow"])
def test_a_tensor_that_a_users_function_closes_over_gets_its_whole_gradient(part, monkeypatch):
    monkeypatch.setattr("torchsperm.fields.plume._TRACERS", 2000)

    def end(strength):
        functions = {
            "field": lambda x, y, z, t: 500 * strength / (x * x + y * y + z * z).sqrt(),
            "flow": lambda x, y, z, t, rate: (strength * rate * y, 0 * x, 0 * x),
        }
        return end_of_a_path(SMALL.replace(shear_rate=2.0, chemotaxis=part == "field", **{part: functions[part]}))

    assert gradcheck(end, torch.tensor(1.0, dtype=torch.float64, requires_grad=True), check_forward_ad=True)


@pytest.mark.parametrize("name", ["curvature", "torsion", "aspect_ratio", "gain", "c_bg"])
def test_the_gradient_is_the_slope_between_other_scenarios(name):
    # Unlike gradcheck, this also moves what the scenario decides, such as the frame that has the given helix axis.
    scenario = SMALL.replace(field="point-source", step_scale=0.2)
    (tensor,) = tensors(scenario, name)
    (slope,) = torch.autograd.grad(end_of_a_path(scenario, **{name: tensor}), tensor)
    high, low = (end_of_a_path(scenario.replace(**{name: tensor.item() * factor})) for factor in (1.002, 0.998))
    assert slope.item() == pytest.approx((high - low).item() / (0.004 * tensor.item()), rel=0.01)


@pytest.mark.parametrize("name", ["gain", "shear_rate"])
def test_paths_work_in_every_mode_of_autograd(name):
    scenario = SMALL.replace(field="point-source")

    def end(value):
        return end_of_a_path(scenario, **{name: value})

    (at,), one = tensors(scenario, name), torch.ones((), dtype=torch.float64)
    slope, moved = (torch.autograd.grad(end(value), at)[0].item() for value in (at, at + 1e-6))
    at = at.detach()
    assert slope and torch.autograd.functional.jvp(end, at, one)[1].item() == pytest.approx(slope)
    assert torch.func.grad(end)(at).item() == pytest.approx(slope)
    assert torch.func.jvp(end, (at,), (one,))[1].item() == pytest.approx(slope)
    assert torch.autograd.functional.hessian(end, at).item() == pytest.approx((moved - slope) / 1e-6, rel=1e-3)
    with pytest.raises(ts.InputError, match="vmap"):
        torch.func.vmap(end)(at.repeat(2))


@pytest.mark.parametrize("field", ["auto", "tracer"])
def test_fields_work_under_torch_func(field, monkeypatch):
    monkeypatch.setattr("torchsperm.fields.plume._TRACERS", 2000)

    def total(rate, points):
        return ts.concentration(SMALL.replace(field=field), points, shear_rate=rate).sum()

    inputs = (*tensors(SMALL, "shear_rate"), POINTS.clone().requires_grad_())
    expected = torch.autograd.grad(total(*inputs), inputs)
    torch.testing.assert_close(torch.func.grad(total, (0, 1))(*(one.detach() for one in inputs)), expected)


def test_a_path_that_grazes_the_egg_within_a_step_ends_as_in_the_compiled_step():
    scenario = SMALL.replace(shear_rate=0.0, swimmer="ballistic", corotation=False, exposure_time=4.0)
    # Their chords through the egg are about 1 µm long, and a step is 5 µm.
    starts = [[-40 - shift, scenario.egg_radius - 1e-3, 0] for shift in (0, 1, 2, 3)]
    ends = ts.differentiable_paths(scenario, starts, [1, 0, 0], duration=4)[:, -1]
    assert ts.trajectories(scenario, starts=starts, directions=[1, 0, 0]).hit.all()
    assert (ends[:, 0] < 10).all()  # one that missed would be at 80 µm
