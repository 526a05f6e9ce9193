"""Tests on a table's residuals, in the model linearised at its maximum.

The fit cannot tell a wrong curve, because its overdispersion grows until any curve is plausible. These are F tests,
which ask whether a pattern stands out from the scatter that remains, however large that is.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import linalg, stats

from torchsperm.inference.methods.curvature import precision_of_latents, slopes
from torchsperm.inference.methods.effects import row_slopes
from torchsperm.inference.methods.maximum import Maximum
from torchsperm.inference.model.joint import Model
from torchsperm.inference.model.priors import OVERDISPERSION

# Without replicates or errors, only scatter beyond this overdispersion is a misfit: 16 points at 50 %.
ORDINARY_OVERDISPERSION = 0.1
# What a stated error is taken to rest on: about four replicates.
_FREEDOM_OF_AN_ERROR = 3


@dataclass(frozen=True)
class FTest:
    """A sum of squares that a pattern explains, its degrees of freedom, and the logarithm of its p-value."""

    deviance: float
    freedom: int
    log_p: float

    @property
    def p_value(self) -> float:
        """The chance of as large a deviance if the model is right."""
        return math.exp(self.log_p)


class Residuals:
    """Of one maximum. The prior of each effect, and of each error of the surface, counts as one more row."""

    def __init__(self, maximum: Maximum) -> None:
        self.maximum = maximum
        self.model: Model = maximum.search.model
        self.expected = self.model.expected(maximum.values)[0][0]
        self.overdispersion = maximum.values[OVERDISPERSION].item()
        self.variance = self.model.measurements.variance(self.expected, self.overdispersion)
        self.rows = len(self.expected)

    @cached_property
    def standardized(self) -> np.ndarray:
        """Standard normal if the model is right."""
        return self.model.measurements.residuals(self.expected, self.overdispersion)

    @cached_property
    def directions(self) -> list[np.ndarray]:
        """How each row responds to a shift of the curve's rise, and of its plateau, in standard deviations."""
        model = self.model
        kinetics = model.predict(self.maximum.values).kinetics(model.cases)
        found = dict(zip(model.varied, row_slopes(model, kinetics)[1], strict=True))
        rate = found[model.varied[0]] - sum(slope for name, slope in found.items() if name.startswith("block"))
        responses = [rate[0]] if model.measurements.against is None else [rate[0], self.expected]
        return [(response / self.variance.sqrt()).numpy() for response in responses]

    def of_a_pattern(self, design: np.ndarray) -> FTest | None:
        """Do the columns of `design` [rows, columns] explain the residuals? None if the rows allow no test."""
        basis, residuals = self._unexplained
        padded = np.pad(_normalized(design), ((0, len(basis) - self.rows), (0, 0)))
        new = _orthonormal(padded - basis @ (basis.T @ padded))
        freedom, left = new.shape[1], len(basis) - basis.shape[1] - new.shape[1]
        if freedom < 1 or left < 1:
            return None
        explained = float(((new.T @ residuals) ** 2).sum())
        # Replicates that agree better than their counts or errors allow do so by chance.
        least = (self.model.measurements.variance(self.expected, 0.0) / self.variance).mean().item()
        scatter = max(((residuals**2).sum() - explained) / left, least, 1e-12)
        return FTest(explained / scatter, freedom, log_f_tail(explained / freedom / scatter, freedom, left))

    def of_the_conditions(self) -> FTest | None:
        """Do the rows of one condition and treatment agree better with each other than with the curve?"""
        keys = np.c_[self.model.cases.condition, self.model.grouping.treatments.level]
        cells = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return self.of_a_pattern(np.eye(cells.max() + 1)[cells]) if cells.max() < min(self.rows - 1, 500) else None

    def of_the_scatter(self) -> FTest | None:
        """Do the rows lie further from the curve than their stated errors, or else ordinary scatter, allow?"""
        measurements = self.model.measurements
        stated = int((measurements.errors > 0).sum())
        allowed = 0.0 if stated else ORDINARY_OVERDISPERSION
        rescaled = (self.variance / measurements.variance(self.expected, allowed)).sqrt().numpy()
        basis, residuals = self._without_the_model(measurements.residuals(self.expected, allowed), rescaled)
        if (freedom := len(basis) - basis.shape[1]) < 1:
            return None
        deviance = float((residuals**2).sum())
        return FTest(deviance, freedom, log_f_tail(deviance / freedom, freedom, _FREEDOM_OF_AN_ERROR * stated or 1e6))

    @cached_property
    def _unexplained(self) -> tuple[np.ndarray, np.ndarray]:
        return self._without_the_model(self.standardized, np.ones(self.rows))

    def _without_the_model(self, residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A basis of what the model's own parameters can explain, and the residuals less that."""
        search, summit = self.maximum.search, self.maximum.summits[:1]
        of_the_rows = slopes(self.model, search.values, summit, search.highest)[0, :, :-1].T.numpy() * weights[:, None]
        of_the_priors = torch.diag(precision_of_latents(self.model, self.maximum.values)[0].sqrt())[
            self.model.sizes[0] :
        ]
        # A parameter at the end of its range cannot follow the residuals.
        is_free = ((summit[0] > search.lowest) & (summit[0] < search.highest)).numpy()
        basis = _orthonormal(_normalized(np.vstack([of_the_rows, of_the_priors])[:, is_free]))
        residuals = np.r_[residuals, -(of_the_priors @ summit[0]).numpy()]
        return basis, residuals - basis @ (basis.T @ residuals)


def log_f_tail(ratio: float, freedom: float, left: float) -> float:
    """The logarithm of an F test's p-value. It stays finite, so that overwhelming findings can be ranked."""
    log_p = float(stats.f.logsf(ratio, freedom, left))
    return log_p if math.isfinite(log_p) else -700 - left / 2 * math.log1p(freedom * ratio / left)


def _normalized(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return columns[:, lengths > 1e-4] / lengths[lengths > 1e-4]


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    if not columns.shape[1]:
        return columns
    left, sizes, _ = linalg.svd(columns, full_matrices=False, lapack_driver="gesvd")
    return left[:, sizes > 1e-4]
