"""Users' code that draws its own random numbers."""

import math
import random

import numpy as np
import pytest
import torch

import torchsperm as ts
from torchsperm.dynamics.own_rules import is_identifiable
from torchsperm.flows.choice import flow_of
from torchsperm.model.validity import check_paths, model_warnings
from torchsperm.numerics.vectors import Vector

SCENARIO = ts.preset("abalone", shear_rate=1, exposure_time=0.3, field=lambda x, y, z, t: 1.0)
GENERATOR = np.random.default_rng(0)
TORCH_GENERATOR = torch.Generator().manual_seed(0)
DRAWS = {
    "torch": torch.rand_like,
    "torch generator": lambda x: torch.rand(x.shape, generator=TORCH_GENERATOR),
    "numpy": lambda x: torch.as_tensor(np.random.rand(len(x)), dtype=x.dtype),
    "numpy generator": lambda x: torch.as_tensor(GENERATOR.random(len(x))),
    "one scalar": lambda x: random.random(),
    "a rare event": lambda x: float(GENERATOR.random() < 1e-9),
    "hidden generator": lambda x: np.random.default_rng().random(),
}


def noisy_shear(draw):
    return lambda x, y, z, t, rate: (rate * y + 10 * draw(x), 0, 0)


def noisy_rule(draw):
    class Jitter(ts.AdaptiveSteering):
        def motor(self, state, cell):
            return 2 * draw(cell.speed) * cell.speed, 0, cell.torsion

    return Jitter()


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_every_kind_of_draw_is_warned_of_and_not_stored(draw):
    parts = {
        "flow": {"flow": noisy_shear(draw)},
        "field": {"field": lambda x, y, z, t: 1 + draw(x)},
        "steering rule": {"steering": noisy_rule(draw), "field": "auto"},
    }
    for part, changes in parts.items():
        scenario = SCENARIO.replace(**changes)
        assert f"Your {part} draws its own random numbers, so the seed no longer" in model_warnings(scenario)[0]
        assert not is_identifiable(scenario)


def test_one_draw_is_not_frozen_into_the_step():
    # A straight swimmer's speed is drawn from 0 to 2·v₀, four times in each step.
    np.random.seed(0)
    scenario = SCENARIO.replace(steering=noisy_rule(DRAWS["numpy"]), shear_rate=0, exposure_time=1)
    paths = ts.trajectories(scenario, starts=[[300, 0, 0]] * 200)
    distance = np.linalg.norm(paths.end_positions - [300, 0, 0], axis=1)
    # Runge–Kutta's weights are 1/6, 1/3, 1/3 and 1/6.
    scatter = scenario.speed * math.sqrt(10 / 36 / 3 / (len(paths.times) - 1))
    assert distance.mean() == pytest.approx(scenario.speed, abs=4 * scatter / math.sqrt(200))
    assert distance.std() == pytest.approx(scatter, rel=4 / math.sqrt(2 * 200))
    assert "seed no longer" in paths.warnings[0]


def test_a_random_flow_has_its_warning_in_the_result_and_is_not_traced_back():
    scenario = SCENARIO.replace(flow=noisy_shear(DRAWS["one scalar"]), chemotaxis=False, corotation=False)
    assert "seed no longer" in ts.forward(scenario, cells=8).warnings[0]
    with pytest.raises(ts.InputError, match="traces paths back"):
        ts.forward(scenario, estimator="flux")


@pytest.mark.parametrize("kind", ["torch", "torch generator", "numpy generator", "one scalar"])
def test_noise_does_not_pass_for_a_gradient(kind):
    position = Vector(*torch.full((3, 20), 150.0, dtype=torch.float64))
    flow = flow_of(SCENARIO.replace(flow=noisy_shear(DRAWS[kind])))
    first, second = (flow.local(position, torch.zeros(()), position) for _ in range(2))
    assert first.vorticity.z == pytest.approx(-1) and (first.velocity.x != second.velocity.x).all()


def test_draws_that_cannot_be_repeated_have_no_vorticity():
    scenario = SCENARIO.replace(flow=noisy_shear(DRAWS["hidden generator"]))
    check_paths(scenario.replace(corotation=False))
    with pytest.raises(ts.InputError, match="cannot be drawn again"):
        check_paths(scenario)


def test_the_gradient_belongs_to_the_draws_of_the_path():
    strength = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    scenario = SCENARIO.replace(
        flow=lambda x, y, z, t, rate: (100 * strength * DRAWS["numpy"](x), 0, 0), speed=1e-9, chemotaxis=False
    )
    with pytest.warns(UserWarning, match="seed no longer"):
        end = ts.differentiable_paths(scenario, [[0, 300, 0]], duration=0.05)[0, -1, 0]
    assert torch.autograd.grad(end, strength)[0].item() == pytest.approx(end.item())  # it is linear in the strength


def test_the_checks_draw_nothing_from_the_users_generators():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), np.random.get_state()[2]

    before = states()
    scenario = SCENARIO.replace(flow=noisy_shear(lambda x: 0), steering=noisy_rule(lambda x: 0.5))
    assert not model_warnings(scenario) and states() == before
