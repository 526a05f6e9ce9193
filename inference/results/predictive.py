"""The posterior predictive check: could the fitted model have produced these data?"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from torchsperm.inference.model.joint import Model, Values
from torchsperm.inference.observations import likelihood
from torchsperm.inference.observations.measurements import Measurements

_ALARM = 0.01
_FEWEST_ROWS_FOR_A_PATTERN = 5
_FINDINGS = {
    "size": "the observations lie too far from the model",
    "pattern": "neighbouring rows lie on the same side of the curve",
    "conditions": "replicates agree better with each other than with the curve",
    "stated_errors": "the rows lie further from the curve than their stated errors allow",
}


@dataclass(frozen=True)
class PredictiveCheck:
    """The chance of a discrepancy at least as large as the observed one, with its Monte Carlo error."""

    p_value: float
    se: float


def predictive_checks(model: Model, joint: Values, rng: np.random.Generator) -> dict[str, PredictiveCheck]:
    """Compare the observations with a synthetic repeat of the experiment at each posterior sample."""
    observations = model.experiment.observations
    draws = torch.arange(len(next(iter(joint.values()))))
    names = list(_discrepancies(model, observations.observed[None]))

    def compare(chosen: Tensor) -> Tensor:
        expected, overdispersion = model.expected({name: value[chosen] for name, value in joint.items()})
        spread = observations.variance(expected, overdispersion).sqrt()
        real = _discrepancies(model, (observations.observed - expected) / spread)
        repeat = _discrepancies(model, (observations.draw(expected, overdispersion, rng) - expected) / spread)
        return torch.stack([repeat[name] >= real[name] - 1e-9 for name in names], dim=1).double()

    exceeded = (model.in_batches(compare, draws).sum(0) + 1) / (len(draws) + 1)
    checks = {
        name: PredictiveCheck(p, math.sqrt(p * (1 - p) / len(draws)))
        for name, p in zip(names, exceeded.tolist(), strict=True)
    }
    freedom = len(observations.observed) - (len(model.priors) - 1)
    if isinstance(observations, Measurements) and (observations.errors > 0).any() and freedom > 0:
        errors = likelihood.usable_errors(observations.errors)

        def chi_square(chosen: Tensor) -> Tensor:
            expected, _ = model.expected({name: value[chosen] for name, value in joint.items()})
            return (((observations.observed - expected) / errors) ** 2).sum(-1)

        smallest = model.in_batches(chi_square, draws).min().item()
        checks["stated_errors"] = PredictiveCheck(float(stats.chi2.sf(smallest, freedom)), 0.0)
    return checks


def misfit_warning(checks: dict[str, PredictiveCheck]) -> str | None:
    """What the failed checks found, if any failed."""
    failed = [
        f"{_FINDINGS[name]} (p {'< 0.001' if check.p_value < 1e-3 else f'= {check.p_value:.1g}'})"
        for name, check in checks.items()
        if check.p_value < _ALARM
    ]
    if not failed:
        return None
    return (
        f"Misfit: the model does not describe these data: {'; '.join(failed)}. The intervals assume that it does. "
        "Look at the fit, and check the protocol, the units and the priors."
    )


def _discrepancies(model: Model, residuals: Tensor) -> dict[str, Tensor]:
    """The overdispersion absorbs the size of a misfit, so the other two measure its shape."""
    observations = model.experiment.observations
    size = (residuals**2).sum(-1).clamp(min=1e-300)
    found = {"size": size}
    if isinstance(observations, Measurements) and residuals.shape[1] >= _FEWEST_ROWS_FOR_A_PATTERN:
        found["pattern"] = (residuals[:, 1:] * residuals[:, :-1]).sum(-1) / size
        replicates = observations.condition.bincount()
        if len(replicates) < residuals.shape[1]:
            sums = residuals.new_zeros(len(residuals), len(replicates)).index_add(1, observations.condition, residuals)
            found["conditions"] = (sums**2 / replicates).sum(-1) / size
    return found
