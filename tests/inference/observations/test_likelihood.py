"""The likelihoods against scipy."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchsperm.inference.observations import likelihood


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def test_beta_binomial_matches_scipy_and_tends_to_the_binomial():
    k, n, p = torch.arange(41.0), tensor(40), tensor(0.3)
    overdispersed = likelihood.beta_binomial_log_prob(k, n, p, 0.2)
    np.testing.assert_allclose(overdispersed, stats.betabinom.logpmf(k, 40, 1.2, 2.8), atol=1e-10)
    np.testing.assert_allclose(likelihood.beta_binomial_log_prob(k, n, p, 0), stats.binom.logpmf(k, 40, 0.3), atol=1e-4)


def test_drawn_counts_have_the_stated_variance():
    n, p = tensor(50), torch.full((40_000,), 0.3, dtype=torch.float64)
    fractions = likelihood.draw_counts(n, p, 0.1, np.random.default_rng(0)) / n
    expected = stats.betabinom.var(50, 2.7, 6.3) / 50**2
    assert likelihood.count_variance(n, p[:1], 0.1).item() == pytest.approx(expected)
    assert fractions.var().item() == pytest.approx(expected, rel=4 * math.sqrt(2 / 40_000))


def test_an_error_of_zero_is_not_infinite_weight():
    errors = likelihood.moderated_errors(tensor(0, math.nan, 0.01, 0.07), tensor(0.5, 0.5, 0.5, 0.5))
    np.testing.assert_allclose(errors**2, [25e-4, 25e-4, 13e-4, 37e-4])


@pytest.mark.parametrize(("eggs", "p"), [(10, 0.02), (100, 0.5), (100, 0.995), (50_000, 0.1)])
def test_the_residuals_of_counts_are_standard_normal(eggs, p):
    n, p = torch.full((3000,), float(eggs)).double(), torch.full((3000,), p).double()
    residuals = likelihood.count_residuals(likelihood.draw_counts(n, p, 0.05, np.random.default_rng(1)), n, p, 0.05)
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
