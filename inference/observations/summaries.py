"""Summary statistics that a publication reports in its text, as observations with Gaussian tolerances."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.observations import likelihood
from torchsperm.inference.observations.conditions import Conditions
from torchsperm.model.scenario import Scenario

_CURVE_POINTS = 120


class Predictor(Protocol):
    """What a statistic asks of the model. Results have a row for each set of parameter values."""

    @property
    def protocol(self) -> Scenario: ...
    def parameter(self, name: str) -> Tensor: ...
    def shear_rates(self, conditions: Conditions) -> Tensor: ...
    def simulated_shear_rates(self, count: int) -> Tensor: ...
    def encounter(self, conditions: Conditions) -> Tensor: ...
    def fertilization(self, conditions: Conditions) -> Tensor: ...


def chemotaxis_ratio(prediction: Predictor, shear_rates: Tensor | float) -> Tensor:
    """P_fert with chemotaxis over P_fert without, [batch, shear rates]."""
    on, off = (
        prediction.fertilization(Conditions.of(prediction.protocol, shear_rates, steers=steers))
        for steers in (True, False)
    )
    return on / off.clamp(min=1e-300)


@dataclass(frozen=True, kw_only=True)
class Statistic:
    """What was `reported`, and our reading of it as a `value` with a 1 σ `tolerance`."""

    label: str
    reported: str
    value: float
    tolerance: float

    def expected(self, prediction: Predictor) -> Tensor:
        """The model's value of the statistic, [batch]."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class StillWaterProduct(Statistic):
    """p_f·P in still water."""

    def expected(self, prediction: Predictor) -> Tensor:
        return (prediction.parameter("p_f") * prediction.encounter(Conditions.of(prediction.protocol, 0.0)))[:, 0]


@dataclass(frozen=True, kw_only=True)
class ChemotaxisRatio(Statistic):
    """P_fert with chemotaxis over P_fert without, at one shear rate."""

    shear_rate: float

    def expected(self, prediction: Predictor) -> Tensor:
        return chemotaxis_ratio(prediction, self.shear_rate)[:, 0]


@dataclass(frozen=True, kw_only=True)
class CollapseOnset(Statistic):
    """log₁₀ of the lowest ε at which P_fert has fallen to `level` times its value in still water."""

    level: float

    @property
    def collapse_level(self) -> float:
        """A curve that never falls twice as far as `level` only grazes it, at a place that noise decides."""
        return 1 - 2 * (1 - self.level)

    def relative_curve(self, prediction: Predictor) -> tuple[Tensor, Tensor]:
        """Shear rates over the whole surface, and P_fert there over its value in still water."""
        shear_rates = prediction.simulated_shear_rates(_CURVE_POINTS)
        curve = prediction.fertilization(Conditions.of(prediction.protocol, shear_rates))
        return shear_rates, curve / curve[:, :1].clamp(min=1e-300)

    def expected(self, prediction: Predictor) -> Tensor:
        shear_rates, curve = self.relative_curve(prediction)
        # A curve that stays above the level is given the end of the surface. `fit` drops the statistic if that matters.
        curve = torch.cat([curve[:, :-1], curve[:, -1:].clamp(max=self.level)], dim=1)
        after = (curve <= self.level).int().argmax(1, keepdim=True).clamp(min=1)
        above, below = curve.gather(1, after - 1), curve.gather(1, after)
        part = ((above - self.level) / (above - below).clamp(min=1e-12)).clamp(1e-6, 1)
        onset = torch.lerp(shear_rates[after - 1], shear_rates[after], part)
        at_unit_dissipation = prediction.shear_rates(Conditions.of(prediction.protocol, 1.0, "dissipation"))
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

    def expected(self, prediction: Predictor) -> Tensor:
        """The model's values, [batch, statistics]."""
        return torch.stack([statistic.expected(prediction) for statistic in self.statistics], dim=-1)

    def log_prob(self, observed: Tensor, expected: Tensor, overdispersion: Tensor) -> Tensor:
        """Each statistic's log-likelihood."""
        return likelihood.normal_log_prob(observed, expected, self.errors**2)

    def variance(self, expected: Tensor, overdispersion: Tensor | float) -> Tensor:
        """Each statistic's variance."""
        return self.errors.expand_as(expected) ** 2

    def draw(self, expected: Tensor, overdispersion: Tensor, rng: np.random.Generator) -> Tensor:
        """Synthetic reports."""
        return likelihood.draw_normal(expected, self.errors**2, rng)
