import math

import pytest

from torchsperm import InputError, Sampling, simulate
from torchsperm.reproduce.ballistic_rate import simulated_rate, straight_swimmers
from torchsperm.theory import ballistic_rate


def test_the_limits_are_pi_and_half_of_it():
    still, fast = ballistic_rate([0, 2000])
    assert still.value == pytest.approx(math.pi)
    assert fast.value == pytest.approx(math.pi / 2, abs=4 * fast.error)
    assert fast.error < 0.015


def test_tracing_finer_longer_and_farther_changes_nothing():
    usual, refined = (ballistic_rate([5, 50], paths=1024, refinement=factor) for factor in (1, 2))
    assert [rate.value for rate in usual] == pytest.approx([rate.value for rate in refined], rel=0.005)


def test_forward_simulation_agrees_within_five_percent():
    ratios = [0, 2, 5, 15, 50]
    encounters = simulate(map(straight_swimmers, ratios), Sampling(rel_error=0.016, seed=0))  # 5 % is three errors
    forward = [simulated_rate(encounter).value for encounter in encounters]
    assert forward == pytest.approx([rate.value for rate in ballistic_rate(ratios)], rel=0.05)


@pytest.mark.parametrize("ratio", [-1, math.nan, 1e9])
def test_a_ratio_out_of_range_is_refused(ratio):
    with pytest.raises(InputError, match="from 0 to"):
        ballistic_rate([ratio])
