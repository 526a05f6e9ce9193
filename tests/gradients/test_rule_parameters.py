import dataclasses
import math

import pytest
import torch

import torchsperm as ts
from torchsperm.gradients.stretches import stretched, terms_of

SIGMAS = 3.5
STILL = ts.preset("arbacia", exposure_time=2, field="point-source", release_rate=0, corotation=False)


@dataclasses.dataclass(frozen=True)
class Straight(ts.Steering):
    """It swims straight at v₀·exp(boost), so P is π·R²·v·t·ρ_egg and d ln P/d boost is 1."""

    boost: float = 0.0

    def at_rest(self, stimulus, cell):
        return ()

    def rates(self, state, stimulus, cell):
        return ()

    def motor(self, state, cell):
        return cell.speed * self.boost.exp(), 0, cell.torsion


@pytest.mark.parametrize("value", [0.0, -0.5])
def test_a_parameter_at_or_below_zero_has_its_derivative(value):
    scenario = STILL.replace(steering=Straight())
    boost = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    found = ts.probabilities(scenario, boost=boost, rel_error=0.2)
    (slope,) = torch.autograd.grad(found.encounter, boost)
    (row,) = found.sensitivity.rows
    expected = math.pi * 100**2 * 200 * math.exp(value) * 2e-15
    assert slope.item() == pytest.approx(expected, abs=SIGMAS * row["gradient_se"])
    assert row["gradient_se"] < 0.25 * expected and row["elasticity_se"] >= 0

    end = ts.differentiable_paths(scenario, [[0, 0, 3000]], [1, 0, 0], duration=0.1, boost=boost)[0, -1, 0]
    assert torch.autograd.grad(end, boost)[0].item() == pytest.approx(end.item())  # the path is straight from x = 0


def test_a_shipped_rule_is_differenced_across_its_limit_of_zero():
    scenario = STILL.replace(steering="chemokinesis", speed_rise=0, kinesis_level=3)
    (term,) = terms_of(scenario, "speed_rise")
    below = stretched(scenario, term.direction, -0.3)
    assert (below.speed_rise * term.factor, below.kinesis_level) == pytest.approx((-0.3, 3))
    with pytest.raises(ts.InputError, match="at least 0"):
        scenario.replace(speed_rise=-0.1)


def test_a_trainable_tensor_in_a_rule_is_simulated_but_not_differentiated():
    weight = torch.tensor(1.0, requires_grad=True)

    class Weighted(ts.AdaptiveSteering):
        def motor(self, state, cell):
            speed, curvature, torsion = super().motor(state, cell)
            return weight * speed, curvature, torsion

    scenario = STILL.replace(steering=Weighted(), exposure_time=0.1, release_rate=0.4, field_resolution=0.25)
    eager = ts.Execution(compiled=False)
    assert ts.forward(scenario, cells=8, execution=eager).rows and ts.trajectories(scenario, count=1, execution=eager)
    with pytest.raises(ts.InputError, match="Your steering rule uses a tensor"):
        ts.probabilities(scenario, gain=torch.tensor(5.0, requires_grad=True))


def test_a_scenario_takes_tensors_but_drops_no_gradient():
    values = {"gain": 2.5, "boost": -1.0, "flow_seed": 3, "corotation": True}
    tensors = {name: torch.tensor(value) for name, value in values.items()}
    assert ts.preset("abalone", steering=Straight(), **tensors) == ts.preset("abalone", steering=Straight(), **values)
    gain = torch.tensor(2.5, requires_grad=True)
    with pytest.raises(ts.InputError, match="needs a gradient"):
        STILL.replace(gain=gain)
    with torch.no_grad():
        assert STILL.replace(gain=gain).gain == 2.5
