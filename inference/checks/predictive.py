"""The posterior predictive check: could the fitted model have produced these data?"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.model.joint import Model
from torchsperm.inference.observations.measurements import Measurements

_FEWEST_ROWS_FOR_A_PATTERN = 5


@dataclass(frozen=True)
class PredictiveCheck:
    """The chance of a discrepancy at least as large as the observed one, with its Monte Carlo error."""

    p_value: float
    se: float


def predictive_checks(model: Model, points: Tensor, repeats: Tensor) -> dict[str, PredictiveCheck]:
    """Compare the observations with `repeats`, a synthetic repeat of the experiment at each of the `points`."""
    observations = model.observations
    names = list(_discrepancies(model, observations.observed[None]))

    def compare(chosen: Tensor) -> Tensor:
        expected, overdispersion = model.expected(model.values(points[chosen]))
        spread = observations.variance(expected, overdispersion).sqrt()
        real, repeat = (
            _discrepancies(model, (y - expected) / spread) for y in (observations.observed, repeats[chosen])
        )
        return torch.stack([repeat[name] >= real[name] - 1e-9 for name in names], dim=1).double()

    exceeded = (model.in_batches(compare, torch.arange(len(points))).sum(0) + 1) / (len(points) + 1)
    return {
        name: PredictiveCheck(p, math.sqrt(p * (1 - p) / len(points)))
        for name, p in zip(names, exceeded.tolist(), strict=True)
    }


def _discrepancies(model: Model, residuals: Tensor) -> dict[str, Tensor]:
    """The overdispersion absorbs the size of a misfit, so the second measures its shape."""
    if not isinstance(model.observations, Measurements):
        return {"size": (residuals**2).sum(-1)}
    residuals = residuals[:, np.argsort(model.grouping.groups.level, kind="stable")]
    size = (residuals**2).sum(-1).clamp(min=1e-300)
    if residuals.shape[1] < _FEWEST_ROWS_FOR_A_PATTERN:
        return {"size": size}
    return {"size": size, "pattern": (residuals[:, 1:] * residuals[:, :-1]).sum(-1) / size}
