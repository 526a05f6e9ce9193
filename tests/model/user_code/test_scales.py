"""The time step follows from what users' code does."""

import dataclasses
import math

import pytest
import torch

import torchsperm as ts
from torchsperm.fields.tracers import longest_step
from torchsperm.model.time_step import time_step
from torchsperm.model.validity import euler_drift, model_warnings

EAGER = ts.Execution(compiled=False)
BLIND = ts.preset("abalone", chemotaxis=False, corotation=False)
DRIFTING = BLIND.replace(speed=1e-6)
STEERING = ts.preset("abalone", field="point-source")


def past_a_sphere(x, y, z, t, _):
    squared = x * x + y * y + z * z
    s = 108 / squared.sqrt()
    across = -7500 * (s - s**3) * z / squared
    return across * x, across * y, 1e4 * (1 - 0.75 * s - 0.25 * s**3) + across * z


def end_of(scenario, start, duration):
    return ts.trajectories(scenario, starts=[start], duration=duration, execution=EAGER).end_positions[0]


@pytest.mark.parametrize("species", ["abalone", "arbacia"])
@pytest.mark.parametrize("stated", [0, 1e4])
def test_a_plain_shear_gets_the_steps_of_its_true_rate(species, stated):
    built_in = ts.preset(species, shear_rate=200)
    own = built_in.replace(flow=lambda x, y, z, t, _: (200 * y, 0, 0), shear_rate=stated)
    for measure in (time_step, longest_step, euler_drift):
        assert measure(own) == pytest.approx(measure(built_in))
    assert "Reynolds number is" in model_warnings(own)[0]
    assert not model_warnings(own.replace(flow=lambda x, y, z, t, _: (y, 0, 0)))


def test_a_fast_flow_carries_a_cell_around_the_egg_on_its_streamline():
    def stream_function(x, y, z):
        s = 108 / math.hypot(x, y, z)
        return (x * x + y * y) * (1 - 1.5 * s + 0.5 * s**3)

    end = end_of(DRIFTING.replace(flow=past_a_sphere), [40, 0, -300], 0.2)
    assert end[2] > 108 and stream_function(*end) == pytest.approx(stream_function(40, 0, -300), rel=1e-3)


def test_a_vortex_lattice_is_resolved_by_its_gradients():
    def lattice(x, y, z, t, _):
        return 200 * (x / 5).sin() * (y / 5).cos(), -200 * (x / 5).cos() * (y / 5).sin(), 0

    x, y, _ = end_of(DRIFTING.replace(flow=lattice), [4, 4, 200], 0.2)
    assert math.sin(x / 5) * math.sin(y / 5) == pytest.approx(math.sin(0.8) ** 2, rel=1e-3)


def test_a_flow_that_oscillates_is_resolved_in_time():
    scenario = DRIFTING.replace(flow=lambda x, y, z, t, _: (100 * (200 * t).cos(), 0, 0))
    assert end_of(scenario, [0, 200, 0], 0.1)[0] == pytest.approx(0.5 * math.sin(20), abs=1e-3)
    assert 200 * longest_step(scenario) < 1


@pytest.mark.parametrize(
    "flow",
    [
        lambda x, y, z, t, _: (torch.where(y > 0, 500.0, 0.0), 0, 0),
        lambda x, y, z, t, _: (torch.where(t > 5, 500.0, 0.0), 0, 0),
        lambda x, y, z, t, _: (500 * (108**2 / (x * x + y * y + z * z)) ** 0.5, 0, 0),
        lambda x, y, z, t, _: (torch.where(x * x + y * y + z * z > 108**2, 500, math.nan), 0, 0),
    ],
    ids=["jump", "switched on", "singular inside", "undefined inside"],
)
def test_jumps_and_singularities_do_not_make_the_step_absurd(flow):
    assert 0.1 * 108 < 500 * time_step(BLIND.replace(flow=flow)) < 0.35 * 108


def test_a_field_that_flickers_or_is_finely_striped_is_resolved():
    assert 200 * time_step(STEERING.replace(field=lambda x, y, z, t: 5 + 5 * (200 * t).sin())) < 1
    assert 42 * time_step(STEERING.replace(field=lambda x, y, z, t: 5 + 5 * x.sin())) < 2
    smooth = STEERING.replace(field=lambda x, y, z, t: 500 / (x * x + y * y + z * z).sqrt())
    assert time_step(smooth) == time_step(STEERING)


@pytest.mark.parametrize("kind", [ts.AdaptiveSteering, ts.GainSwitching, ts.Chemokinesis])
def test_a_rule_that_states_its_extremes_keeps_its_step(kind):
    assert time_step(STEERING.replace(steering=type("Own", (kind,), {})())) == time_step(
        STEERING.replace(steering=kind())
    )


@dataclasses.dataclass(frozen=True)
class Unstated(ts.AdaptiveSteering):
    haste: float = 1.0
    zeal: float = 1.0
    memory: float = 1.0

    def at_rest(self, stimulus, cell):
        return *super().at_rest(stimulus, cell), stimulus

    def rates(self, state, stimulus, cell):
        return *super().rates(state, stimulus, cell), (stimulus - state[2]) / self.memory

    def momentary_gain(self, state, cell):
        return self.zeal * cell.gain

    def motor(self, state, cell):
        speed, curvature, torsion = super().motor(state, cell)
        return self.haste * speed, curvature, torsion


@pytest.mark.parametrize(
    ("changes", "twin"),
    [
        ({"haste": 10}, {"speed": 420}),
        ({"zeal": 10}, {"gain": 50}),
        ({"memory": 0.002}, {"steering": "gain-switching", "switch_time": 0.002}),
    ],
)
def test_a_rule_without_extremes_gets_the_step_of_its_twin(changes, twin):
    found = time_step(STEERING.replace(steering=Unstated(**changes)))
    assert found == pytest.approx(time_step(STEERING.replace(**twin)), rel=0.01)
