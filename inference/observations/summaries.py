"""Summary statistics that a publication reports in its text, as observations with Gaussian tolerances."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.model.prediction import Conditions, Prediction
from torchsperm.inference.observations import likelihood
from torchsperm.model.scenario import shear_from_dissipation

_CURVE_POINTS = 120


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """What was `reported`, and our reading of it as a `value` with a 1 σ `tolerance`."""

    label: str
    reported: str
    value: float
    tolerance: float

    def expected(self, prediction: Prediction) -> Tensor:
        """The model's value of the statistic, [batch]."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class StillWaterProduct(Statistic):
    """p_f·P in still water."""

    def expected(self, prediction: Prediction) -> Tensor:
        return (prediction.parameter("p_f") * prediction.encounter(Conditions.of(prediction.scenario, 0.0)))[:, 0]


@dataclass(frozen=True, kw_only=True)
class ChemotaxisRatio(Statistic):
    """P_fert with chemotaxis over P_fert without, at one shear rate."""

    shear_rate: float

    def expected(self, prediction: Prediction) -> Tensor:
        return prediction.chemotaxis_ratio(self.shear_rate)[:, 0]


@dataclass(frozen=True, kw_only=True)
class CollapseOnset(Statistic):
    """log₁₀ of the lowest ε at which P_fert has fallen to `level` times its value in still water."""

    level: float

    @property
    def collapse_level(self) -> float:
        """A curve that never falls twice as far as `level` only grazes it, at a place that noise decides."""
        return 1 - 2 * (1 - self.level)

    def relative_curve(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """Shear rates over the whole surface, and P_fert there over its value in still water."""
        axis = prediction.shear_axis(prediction.scenario.steers)
        top = axis.nodes[-1]
        shear_rates = torch.tensor([0, *axis.between(0, top, _CURVE_POINTS), top], dtype=torch.float64)
        curve = prediction.fertilization(Conditions.of(prediction.scenario, shear_rates))
        return shear_rates, curve / curve[:, :1].clamp(min=1e-300)

    def expected(self, prediction: Prediction) -> Tensor:
        shear_rates, curve = self.relative_curve(prediction)
        # A curve that stays above the level is given the end of the surface. `fit` drops the statistic if that matters.
        curve = torch.cat([curve[:, :-1], curve[:, -1:].clamp(max=self.level)], dim=1)
        after = (curve <= self.level).int().argmax(1, keepdim=True).clamp(min=1)
        above, below = curve.gather(1, after - 1), curve.gather(1, after)
        part = ((above - self.level) / (above - below).clamp(min=1e-12)).clamp(1e-6, 1)
        onset = torch.lerp(shear_rates[after - 1], shear_rates[after], part)
        at_unit_dissipation = shear_from_dissipation(1.0, prediction.parameter("a"), prediction.scenario.viscosity)
        return 2 * torch.log10(onset / at_unit_dissipation)[:, 0]


STATISTICS = {
    "still_water_product": StillWaterProduct,
    "chemotaxis_ratio": ChemotaxisRatio,
    "collapse_onset": CollapseOnset,
}


@dataclass(frozen=True)
class Summaries:
    """Statistics with the methods of `Measurements`. Their tolerances are given, so they have no overdispersion."""

    statistics: tuple[Statistic, ...]

    @property
    def observed(self) -> Tensor:
        """The reported values."""
        return torch.tensor([statistic.value for statistic in self.statistics], dtype=torch.float64)

    @property
    def errors(self) -> Tensor:
        """The tolerances."""
        return torch.tensor([statistic.tolerance for statistic in self.statistics], dtype=torch.float64)

    def expected(self, prediction: Prediction) -> Tensor:
        """The model's values, [batch, statistics]."""
        return torch.stack([statistic.expected(prediction) for statistic in self.statistics], dim=-1)

    def log_prob(self, observed: Tensor, expected: Tensor, overdispersion: Tensor) -> Tensor:
        """Each statistic's log-likelihood."""
        return likelihood.normal_log_prob(observed, expected, self.errors**2)

    def variance(self, expected: Tensor, overdispersion: Tensor) -> Tensor:
        """Each statistic's variance."""
        return self.errors**2

    def draw(self, expected: Tensor, overdispersion: Tensor, rng: np.random.Generator) -> Tensor:
        """Synthetic reports."""
        return likelihood.draw_normal(expected, self.errors**2, rng)

    def features(self, observed: Tensor) -> Tensor:
        """What the neural network sees: each value on a linear and on a logarithmic scale."""
        return torch.cat([observed, torch.asinh(observed / self.errors)], dim=-1)
