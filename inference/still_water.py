"""Fit P_fert = plateau·(1 − exp(−rate·x)) to a still-water series. This needs no species and no simulation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from torchsperm.errors import InputError
from torchsperm.inference.methods.profile import Bounds, LikelihoodFit, Profile, deviance_threshold, fit_likelihood
from torchsperm.inference.still_water_misfit import Misfit, check_misfit
from torchsperm.inference.still_water_series import Series, still_water_series
from torchsperm.model.kinetics import fertilization_probability
from torchsperm.tables import Table
from torchsperm.tables.report import Report

MAX_ROWS = 10_000
# The rates searched: from one that fertilizes no egg at the highest x to one that saturates at the lowest.
_FEWEST_HITS, _MOST_HITS = 1e-6, 30.0
_PLATEAU = Bounds(1e-3, 1.0)
_OVERDISPERSION = Bounds(1e-6, 0.95)
# An interval that ends at 100 % still locates the plateau, unless it also reaches below this.
_LOOSE_PLATEAU = 0.5
# If the lowest x already gives this share of the plateau, the rise was never seen. An upper bound on the rate would
# then rest on the exponential's tail, where any small difference between batches passes for kinetics.
_SATURATED = 0.9
_WIDENED_BY_MISFIT = "The misfit widens the interval."


@dataclass(frozen=True)
class Estimate:
    """A parameter with its 95 % interval. One that is not identified has no `estimate`, and `high` may be infinite."""

    estimate: float | None
    low: float
    high: float
    identified: bool
    unit: str
    note: str


@dataclass(frozen=True, eq=False)
class StillWaterFit:
    """`parameters` has `rate` and, if it was fitted, `plateau`. `likelihood` has the best values and the profiles."""

    parameters: dict[str, Estimate]
    misfit: Misfit
    series: Series
    likelihood: LikelihoodFit
    synthetic: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def predict(self, x: Tensor) -> Tensor:
        """The best curve at `x`."""
        return _curve(self.likelihood.best, x)


def fit_still_water(table: Table, *, plateau: bool = False, against: str | None = None) -> StillWaterFit:
    """Fit the lumped rate, and with `plateau` the level at which fertilization saturates.

    `against` is 'sperm_per_egg', for which the rate is the paper's p_f·P, or 'sperm_density', for which it is in ml.
    By default it is the ratio if the table has it.
    """
    report = Report(list(table.notes), list(table.warnings))
    series = still_water_series(table.rows, against, report)
    rows, unknowns = len(series.x), 1 + plateau
    if rows <= unknowns:
        raise InputError(f"This fit needs at least {unknowns + 1} rows with sperm in still water, and has {rows}.")
    if rows > MAX_ROWS:
        raise InputError(f"This fit takes at most {MAX_ROWS:,} rows. Select with --where, or add up replicate counts.")
    bounds = {"rate": Bounds(_FEWEST_HITS / float(series.x.max()), _MOST_HITS / float(series.x.min()))}
    bounds |= {"plateau": _PLATEAU} if plateau else {}

    def curves(values: Mapping[str, Tensor]) -> Tensor:
        return _curve({name: values[name][:, None] for name in bounds}, series.x)

    found = fit_likelihood(
        lambda values: series.log_prob(curves(values), values["overdispersion"][:, None]).sum(-1),
        bounds | {"overdispersion": _OVERDISPERSION},
        profiled=bounds,
        threshold=deviance_threshold(rows, unknowns),
    )
    misfit = check_misfit(series, curves, bounds, _curve(found.best, series.x))
    parameters = {"rate": _rate(found.best["rate"], found.profiles["rate"], series, misfit.found)}
    if plateau:
        parameters["plateau"] = _plateau(found.best["plateau"], found.profiles["plateau"], misfit.found)

    report.warnings += [estimate.note for estimate in parameters.values() if not estimate.identified]
    if series.against == "sperm_per_egg" and parameters["rate"].low > 1:
        report.warnings.append("The rate is above 1, which p_f·P cannot be. Check the units of the densities.")
    if misfit.found:
        report.warnings.append(_misfit_warning(misfit, plateau))
    elif misfit.p_value is None:
        report.warnings.append(
            "The shape of the curve was not tested. That needs more values of x than parameters, "
            "and counts, errors or replicates."
        )
    return StillWaterFit(
        parameters, misfit, series, found, table.synthetic, tuple(report.notes), tuple(report.warnings)
    )


def _curve(values: Mapping[str, Tensor | float], x: Tensor) -> Tensor:
    # The data cannot separate p_f from P, so the rate stands for their product.
    return values.get("plateau", 1.0) * fertilization_probability(values["rate"], 1.0, x)


def _rate(best: float, profile: Profile, series: Series, misfit: bool) -> Estimate:
    unit = "ml" if series.against == "sperm_density" else ""
    open_above = profile.open_above or bool(_curve({"rate": best}, series.x.min()) > _SATURATED)
    low, high = 0.0 if profile.open_below else profile.low, math.inf if open_above else profile.high

    def shown(value: float) -> str:
        return f"{value:.3g} {unit}".strip()

    if not (profile.open_below or open_above):
        note = f"The rate is {shown(best)} (95 % interval {low:.3g} to {shown(high)})."
        return Estimate(best, low, high, True, unit, note)
    if profile.open_below and open_above:
        bound, advice = "the data allow any value", "Measure over a wider range of sperm densities."
    elif open_above:
        bound = f"it is only bounded below, by {shown(low)}"
        advice = "The data do not show the rise to saturation; measure with less sperm."
    else:
        bound, advice = f"it is only bounded above, by {shown(high)}", "Measure with more sperm."
    note = f"The rate is not identified: {bound}. {_WIDENED_BY_MISFIT if misfit else advice}"
    return Estimate(None, low, high, False, unit, note)


def _plateau(best: float, profile: Profile, misfit: bool) -> Estimate:
    low, high = 0.0 if profile.open_below else profile.low, profile.high
    interval = f"{100 * low:.1f} to {100 * high:.1f} %"
    if profile.open_below or (profile.open_above and low < _LOOSE_PLATEAU):
        advice = _WIDENED_BY_MISFIT if misfit else "Measure with more sperm."
        return Estimate(
            None, low, high, False, "", f"The plateau is not identified: the data allow {interval}. {advice}"
        )
    return Estimate(best, low, high, True, "", f"The plateau is {100 * best:.1f} % (95 % interval {interval}).")


def _misfit_warning(misfit: Misfit, plateau: bool) -> str:
    evidence = f"the points scatter about it by {100 * misfit.scatter:.1f} percentage points"
    if misfit.p_value is not None:
        chance = f"= {misfit.p_value:.1g}" if misfit.p_value >= 1e-6 else "< 1e-6"
        evidence += (
            f", more than their errors allow (deviance {misfit.deviance:.1f} on {misfit.degrees_of_freedom} "
            f"degrees of freedom, p {chance})"
        )
    advice = "" if plateau else " If fertilization levels off below 100 %, add --plateau."
    return (
        f"Misfit: the curve does not describe these data; {evidence}. Either the kinetics is not one exponential, "
        f"or the rows differ in something else. Do not report the estimates as properties of the gametes.{advice}"
    )
