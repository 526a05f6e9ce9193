"""Users' code, however it is written, gives what its plain twin gives."""

import dataclasses
import functools
import math
import pickle

import numpy as np
import pytest
import torch

import torchsperm as ts
from torchsperm.fields.plume import log_concentration
from torchsperm.model.time_step import time_step
from torchsperm.sampling.shipping import large_parts

EAGER = ts.Execution(compiled=False)
STARTS = [[200.0, 30, 0], [0, -150, 90], [50, 60, 300], [-300, 0, 20]]


def flow(x, y, z, t, rate):
    return 2 * rate * (y - 100), 1e-3 * x * x * (t + 1), 0 * z


def field(x, y, z, t):
    return 500 * (t + 1) / (x * x + y * y + z * z).sqrt()


SCENARIO = ts.preset("abalone", shear_rate=0.5, exposure_time=0.4, flow=flow, field=field)


def flow_in_place(x, y, z, t, rate):
    across = 1e-3 * x * x  # autograd keeps x, which is overwritten below
    y -= 100
    t += 1
    rate *= 2 * y
    x.zero_()
    return rate, across * t, x


def field_in_place(x, y, z, t):
    x *= x
    x += y.square_() + z.square_()
    t += 1
    t /= x.sqrt_()
    return t.mul_(500)


@dataclasses.dataclass(frozen=True)
class Hasty(ts.AdaptiveSteering):
    haste: float = 0.6

    def motor(self, state, cell):
        speed, curvature, torsion = super().motor(state, cell)
        return speed * (2 * self.haste * state[0]), curvature, torsion


class HastyInPlace(Hasty):
    def motor(self, state, cell):
        _, curvature, torsion = super().motor(state, cell)
        cell.speed *= state[0].mul_(self.haste.mul_(2))
        return cell.speed, curvature, torsion


def ends(scenario):
    return ts.trajectories(scenario, starts=STARTS, duration=0.05, execution=EAGER).end_positions


def ends_and_gradient(scenario):
    starts = torch.tensor(STARTS, dtype=torch.float64, requires_grad=True)
    paths = ts.differentiable_paths(scenario, starts, duration=0.03)
    return paths, *torch.autograd.grad(paths.square().sum(), starts)


@pytest.mark.parametrize("changes", [{"flow": flow_in_place}, {"field": field_in_place}, {"steering": HastyInPlace()}])
def test_code_that_works_in_place_equals_its_twin(changes):
    plain = SCENARIO.replace(steering=Hasty())
    own = plain.replace(**changes)
    assert ends(own) == pytest.approx(ends(plain), abs=1e-4)
    torch.testing.assert_close(ends_and_gradient(own), ends_and_gradient(plain))
    points = torch.tensor([STARTS, STARTS], dtype=torch.float64)
    for values in (ts.velocity, ts.concentration):
        torch.testing.assert_close(values(own, points), values(plain, points))
    assert points[0].tolist() == STARTS


def test_tracers_in_a_flow_that_works_in_place_give_the_same_plume(monkeypatch):
    monkeypatch.setattr("torchsperm.fields.plume._TRACERS", 300)
    scenario = SCENARIO.replace(field="auto", field_resolution=0.25, exposure_time=0.1)
    torch.testing.assert_close(*(log_concentration(scenario.replace(flow=one))[1] for one in (flow, flow_in_place)))


@dataclasses.dataclass
class Unhashable:
    factors: torch.Tensor
    table: np.ndarray

    def __call__(self, x, y, z, t, rate):
        return [self.factors[0] * value for value in flow(x, y, z, t, rate)]


def through_numpy(*arguments):
    return np.stack(flow(*(argument.double().numpy() for argument in arguments)))


@pytest.mark.parametrize(
    "own",
    [
        Unhashable(torch.ones(2), np.ones(3)),
        Unhashable(torch.ones(2), np.ones(3)).__call__,
        functools.partial(lambda _, *arguments: flow(*arguments), torch.ones(2)),
        through_numpy,
    ],
    ids=["dataclass", "method", "partial", "numpy"],
)
def test_any_callable_is_a_flow(own):
    scenario = SCENARIO.replace(flow=own)
    assert ends(scenario) == pytest.approx(ends(SCENARIO), abs=1e-3)
    assert len({scenario, SCENARIO.replace(flow=own), SCENARIO}) == 2 and scenario.flow == own


def test_a_gradient_that_is_lost_in_numpy_is_warned_of():
    scenario = SCENARIO.replace(flow=lambda *arguments: through_numpy(*(one.detach() for one in arguments)))
    with pytest.warns(UserWarning, match="Your flow goes through NumPy"):
        ends_and_gradient(scenario)


def test_a_callable_is_shipped_whole_and_keeps_its_name():
    scenario = SCENARIO.replace(flow=Unhashable(torch.ones(10**4), np.ones(3)))
    assert large_parts(scenario) == [] and scenario.as_dict()["flow"] == "python:Unhashable"
    copy = pickle.loads(pickle.dumps(SCENARIO.replace(field="auto", flow=functools.partial(max, 1)).flow))
    assert copy(2) == 2


def test_a_network_in_float32_works_at_every_entry_point():
    class Network(torch.nn.Linear):
        def forward(self, x, y, z, t):
            return super().forward(torch.stack([x, y, z], -1)).squeeze(-1)

    network = Network(3, 1)
    network.load_state_dict({"weight": torch.tensor([[0.01, 0, 0]]), "bias": torch.tensor([20.0])})
    own = SCENARIO.replace(field=network)
    plain = SCENARIO.replace(field=lambda x, y, z, t: 0.01 * x + 20)
    torch.testing.assert_close(ends_and_gradient(own), ends_and_gradient(plain), rtol=1e-4, atol=1e-3)
    assert ends(own) == pytest.approx(ends(plain), abs=1e-3)
    ts.concentration(own, STARTS).sum().backward()
    assert network.bias.grad == len(STARTS)


def test_code_that_calls_itself_equal_is_still_told_apart():
    @dataclasses.dataclass(frozen=True)
    class Wind:
        speed: float = dataclasses.field(compare=False)

        def __call__(self, x, y, z, t, rate):
            return self.speed, 0, 0

    @dataclasses.dataclass(frozen=True, eq=False)
    class Rule(ts.AdaptiveSteering):
        memory: float = 1.0

    assert Wind(1) == Wind(2) and Rule(1) == Rule(2)
    assert len({SCENARIO.replace(flow=Wind(one), steering=Rule(other)) for one in (1, 2) for other in (1, 2)}) == 4


def test_a_changed_variable_is_noticed_by_the_next_call():
    speed = 0.0
    scenario = SCENARIO.replace(flow=lambda x, y, z, t, rate: (speed, 0, 0))
    calls = [
        lambda: ts.velocity(scenario, STARTS),
        lambda: ts.trajectories(scenario, starts=STARTS, duration=0.01, execution=EAGER),
        lambda: ts.differentiable_paths(scenario, STARTS, duration=0.01),
    ]
    for call in calls:
        before = time_step(scenario)
        speed += 2000
        call()
        assert time_step(scenario) < before


def in_field(function):
    return {"field": lambda x, y, z, t: function(x)}


def in_motor(function):
    def motor(self, state, cell):
        return function(cell.speed * state[0]), cell.curvature, cell.torsion

    return {"steering": type("Rule", (ts.AdaptiveSteering,), {"motor": motor})()}


def in_flow(function):
    return {"flow": lambda x, y, z, t, rate: (function(x), 0, 0)}


@pytest.mark.parametrize("part", [in_flow, in_field, in_motor])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.sum(), "across cells.*`sum`"),
        (lambda x: x - x.mean(), "across cells.*`mean`"),
        (lambda x: x / x.max(), "across cells.*`max`"),
        (lambda x: x[0], r"across cells.*x\[0\]"),
        (lambda x: x / len(x), "across cells.*by `len`"),
        (lambda x: x / x.shape[0], "across cells.*x.shape"),
        (lambda x: x.flip(0), "across cells.*`flip`"),
        (lambda x: x.cumsum(0), "across cells.*`cumsum`"),
        (lambda x: x.roll(1), "across cells.*`roll`"),
        (lambda x: (x / 100).softmax(0), "across cells.*`softmax`"),
        (lambda x: torch.nn.BatchNorm1d(1)(x[:, None])[:, 0], "across cells.*`batch_norm`"),
        (lambda x: torch.stack([x, x]).norm(), "across cells.*`norm`"),
        (lambda x: x.sum() + torch.rand_like(x), "across cells.*`sum`"),
        (lambda x: x if x > 0 else -x, "torch.where"),
        (math.sin, "torch.sin"),
        (lambda x: max(x, 0), "torch.maximum"),
        (lambda x: x[:, None], "one value for each cell"),
        (lambda x: None, "not a NoneType"),
    ],
)
def test_mistakes_are_named(part, function, cause):
    with pytest.raises(ts.InputError, match=cause):
        ts.forward(SCENARIO.replace(**part(function)), cells=8, execution=EAGER)


@pytest.mark.parametrize(
    ("own", "cause"),
    [
        (lambda x, y, z, t, rate: (x, y), "three components.*not 2"),
        (lambda x, y, z, t, rate: torch.stack([x, y, z], -1), "three components.*shape"),
        (lambda x, y, z, t, rate: x, "three components"),
        (lambda x, y, z, t: (x, y, z), r"takes \(x, y, z, t, shear_rate\)"),
        (lambda x, y, z, t, rate: (rate.mean() * y, 0, 0), "across cells"),  # a sweep shares batches
    ],
)
def test_mistakes_in_a_flow_are_named_at_every_entry_point(own, cause):
    scenario = SCENARIO.replace(flow=own)
    calls = [ts.trajectories, ts.sensitivity, ts.probabilities, lambda one: ts.velocity(one, STARTS), ends_and_gradient]
    for call in calls:
        with pytest.raises(ts.InputError, match=cause):
            call(scenario)


def test_right_code_is_not_refused():
    def asserts_and_stacks(x, y, z, t, rate):
        position = torch.stack([x, y, z], -1)
        assert position.isfinite().all()
        if (position.norm(dim=-1) > 450).any():
            raise ValueError("beyond the measured table")
        return (position @ torch.eye(3, dtype=x.dtype)).T + torch.zeros(len(x))

    assert ts.velocity(SCENARIO.replace(flow=asserts_and_stacks), STARTS).tolist() == STARTS
