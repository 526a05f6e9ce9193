"""The likelihoods against scipy, and the profile intervals against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchsperm.inference.methods.profile import Bounds, deviance_threshold, fit_likelihood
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
    variance = likelihood.fraction_variance(tensor(0, math.nan, 0.02, 0.04), tensor(0.5), 0.0)
    np.testing.assert_allclose(variance.sqrt(), [0.03, 0.03, 0.02, 0.04])


def test_profile_of_a_mean_with_unknown_scatter_is_students_interval():
    sample = torch.as_tensor(np.random.default_rng(1).normal(3, 0.5, 6))

    def log_likelihood(values):
        return likelihood.normal_log_prob(sample, values["mean"][:, None], values["variance"][:, None]).sum(-1)

    bounds = {"mean": Bounds(-10, 10, log=False), "variance": Bounds(1e-4, 1e3)}
    fit = fit_likelihood(log_likelihood, bounds, profiled=["mean"], threshold=deviance_threshold(6, 1))
    expected = stats.t.interval(0.95, 5, sample.mean().item(), stats.sem(sample))
    assert fit.profiles["mean"].ranges == [pytest.approx(expected, abs=1e-3)]


def test_a_latent_error_adds_in_quadrature():
    def log_likelihood(values):
        return -0.5 * ((values["x"] + 0.4 * values["latent"][:, 0] - 1) / 0.3) ** 2

    profile = fit_likelihood(log_likelihood, {"x": Bounds(-5, 5, log=False)}, latents=1).profiles["x"]
    assert (profile.low, profile.high) == pytest.approx((1 - 1.96 * 0.5, 1 + 1.96 * 0.5), abs=1e-3)


def test_two_modes_give_two_ranges_and_a_flat_parameter_is_open():
    def log_likelihood(values):
        return -0.5 * ((values["x"] ** 2 - 4) / 0.2) ** 2 + 0 * values["idle"]

    profiles = fit_likelihood(log_likelihood, {"x": Bounds(-5, 7, log=False), "idle": Bounds(1, 10)}).profiles
    near, far = math.sqrt(4 - 0.392), math.sqrt(4 + 0.392)
    np.testing.assert_allclose(profiles["x"].ranges, [(-far, -near), (near, far)], atol=1e-3)
    assert not profiles["x"].open_below and not profiles["x"].open_above
    assert profiles["idle"].open_below and profiles["idle"].open_above
