"""Does the still-water curve describe the data?

The fit cannot tell, because its overdispersion grows until any curve is plausible. Here the scatter is taken from the
stated errors or the counts, widened only by what replicates at the same x show.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from scipy import optimize, stats
from torch import Tensor

from torchsperm.inference.methods.profile import Bounds, fit_likelihood
from torchsperm.inference.observations.likelihood import fraction_variance
from torchsperm.inference.still_water_series import Series

Curve = Callable[[Mapping[str, Tensor]], Tensor]

SIGNIFICANCE = 0.01
# Without errors or replicates there is nothing to test against, and only so large a scatter counts as misfit.
LARGE_SCATTER = 0.10
_LEAST_OVERDISPERSION = 1e-10
_MOST_OVERDISPERSION = 0.999


@dataclass(frozen=True)
class Misfit:
    """A lack-of-fit test. `deviance` and `p_value` are None if the data allow none.

    `scatter` is the standard deviation of the fractions about the fitted curve.
    """

    deviance: float | None
    degrees_of_freedom: int
    p_value: float | None
    scatter: float

    @property
    def found(self) -> bool:
        """Whether the curve misses the data."""
        return self.scatter > LARGE_SCATTER if self.p_value is None else self.p_value < SIGNIFICANCE


def check_misfit(series: Series, curve: Curve, bounds: Mapping[str, Bounds], fitted: Tensor) -> Misfit:
    """Compare the best `curve` with a free mean at each x. `fitted` is the fit's probability for each row."""
    series = _with_moderated_errors(series)
    levels, level_of = series.x.unique(return_inverse=True)
    freedom, replicate_freedom = len(levels) - len(bounds), len(series.x) - len(levels)
    scatter = float((((series.fraction - fitted) ** 2).sum() / (len(series.x) - len(bounds))).sqrt())
    has_errors = series.total is not None or bool((series.fraction_se > 0).any())
    overdispersion = _replicate_overdispersion(series, level_of, replicate_freedom)
    replicates_scatter = overdispersion > _LEAST_OVERDISPERSION
    if freedom < 1 or not (has_errors or replicates_scatter):
        return Misfit(None, max(freedom, 0), None, scatter)

    means = _level_means(series, level_of, overdispersion)
    variance = series.variance(means, overdispersion)

    def deviance(probability: Tensor) -> Tensor:
        y = series.fraction
        if series.total is None:
            return ((y - probability) ** 2 / variance).sum(-1)
        p = probability.clamp(1e-12, 1 - 1e-12)
        effective_eggs = series.total / (1 + (series.total - 1) * overdispersion)
        return -2 * (effective_eggs * (y * p.log() + (1 - y) * (-p).log1p())).sum(-1)

    best = fit_likelihood(lambda values: -0.5 * deviance(curve(values)), bounds, profiled=())
    excess = max(-2 * best.log_likelihood - float(deviance(means)), 0.0)
    if replicates_scatter:  # the scatter is itself an estimate
        return Misfit(excess, freedom, float(stats.f.sf(excess / freedom, freedom, replicate_freedom)), scatter)
    return Misfit(excess, freedom, float(stats.chi2.sf(excess, freedom)), scatter)


def _with_moderated_errors(series: Series) -> Series:
    """Move each stated variance halfway to the pooled one, scaled to its row's fraction.

    An error from three or four replicates is often far too small by chance, which would pass for a misfit.
    """
    known = series.fraction_se > 0
    if not known.any():
        return series
    shape = fraction_variance(torch.zeros_like(series.x), series.fraction, 1.0)
    pooled = shape * (series.fraction_se**2 / shape)[known].mean()
    return replace(series, fraction_se=torch.where(known, (series.fraction_se**2 + pooled) / 2, pooled).sqrt())


def _level_means(series: Series, level_of: Tensor, overdispersion: float) -> Tensor:
    """For each row, the weighted mean of the rows with its x."""
    weights = 1 / series.variance(torch.full_like(series.x, 0.5), overdispersion)
    return (level_of.bincount(weights * series.fraction) / level_of.bincount(weights))[level_of]


def _replicate_overdispersion(series: Series, level_of: Tensor, freedom: int) -> float:
    """The overdispersion at which the replicates' χ² about their means equals its degrees of freedom."""

    def excess(overdispersion: float) -> float:
        means = _level_means(series, level_of, overdispersion)
        return float(((series.fraction - means) ** 2 / series.variance(means, overdispersion)).sum()) - freedom

    if freedom == 0 or excess(_LEAST_OVERDISPERSION) <= 0:
        return _LEAST_OVERDISPERSION
    if excess(_MOST_OVERDISPERSION) >= 0:
        return _MOST_OVERDISPERSION
    return float(optimize.brentq(excess, _LEAST_OVERDISPERSION, _MOST_OVERDISPERSION))
