"""The figure of a still-water fit: the data with the curve, and each parameter's profile likelihood."""

import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from scipy import stats

from torchsperm.inference.still_water import StillWaterFit
from torchsperm.io.safe_text import for_plot
from torchsperm.plotting.style import BLUE, GREY, RED, new_figure

_X_LABELS = {"sperm_per_egg": "sperm per egg", "sperm_density": "sperm density (1/ml)"}
_RATE_LABELS = {"sperm_per_egg": "rate p_f·P", "sperm_density": "rate (ml)"}
_MOST_SERIES = 7
_ONE_SIGMA = 0.6827
_PROFILE_HEIGHT = 2  # times the interval's threshold


def plot_still_water(fit: StillWaterFit) -> Figure:
    """One panel for the curve and one for each parameter."""
    figure, panels = new_figure(columns=1 + len(fit.parameters), size=(4.8, 4.2))
    _draw_curve(panels[0], fit)
    for panel, name in zip(panels[1:], fit.parameters, strict=True):
        _draw_profile(panel, fit, name)
    if fit.synthetic:
        figure.suptitle("Synthetic data")
    return figure


def _draw_curve(axes: Axes, fit: StillWaterFit) -> None:
    rows, against = fit.series.rows, fit.series.against
    if "total" in rows:
        # Wilson's interval, which does not shrink to nothing at 0 or 100 %.
        z = stats.norm.ppf(0.5 + _ONE_SIGMA / 2)
        n, p = rows["total"], rows["fraction"]
        centre = (p + z**2 / (2 * n)) / (1 + z**2 / n)
        half = z * np.sqrt(p * (1 - p) / n + z**2 / (4 * n**2)) / (1 + z**2 / n)
        rows = rows.assign(below=(p - centre + half).clip(lower=0), above=(centre + half - p).clip(lower=0))
        bars = ", 68 % intervals"
    else:
        errors = fit.series.fraction_se.nan_to_num().numpy()
        rows, bars = rows.assign(below=errors, above=errors), " ± SE" if errors.any() else ""
    is_grouped = "series" in rows and 1 < rows["series"].nunique() <= _MOST_SERIES
    for name, group in rows.groupby("series", sort=False) if is_grouped else [("data", rows)]:
        lengths = 100 * group[["below", "above"]].to_numpy().T
        label = for_plot(str(name)[:30] or "unlabelled") + bars
        axes.errorbar(group[against], 100 * group["fraction"], lengths, fmt="o", ms=4, lw=0.9, alpha=0.8, label=label)

    # Left of the data, a rate that is not identified would draw a rise that nobody measured.
    margin = 3.0 if fit.parameters["rate"].identified else 1.0
    low, high = rows[against].min() / margin, rows[against].max() * 3
    x = torch.logspace(math.log10(low), math.log10(high), 200, dtype=torch.float64)
    axes.plot(x, 100 * fit.predict(x), color="black", label="best fit")
    axes.set(xscale="log", xlabel=_X_LABELS[against], ylabel="eggs fertilized (%)", ylim=(-3, 103))
    if fit.misfit.found:
        axes.set_title("Misfit: the curve misses the data", color=RED)
    axes.legend(frameon=False, loc="lower right" if rows["fraction"].min() > 0.4 else "upper left")


def _draw_profile(axes: Axes, fit: StillWaterFit, name: str) -> None:
    profile, threshold = fit.likelihood.profiles[name], fit.likelihood.threshold
    scale, top = 100 if name == "plateau" else 1, _PROFILE_HEIGHT * threshold
    knots = np.log(scale * np.array(profile.values))
    between = np.interp(np.linspace(0, len(knots) - 1, 20 * len(knots)), np.arange(len(knots)), knots)
    values = np.exp(between)
    # The square root of a deviance is nearly linear, so that is what is interpolated.
    axes.plot(values, np.interp(between, knots, np.sqrt(profile.deviance)) ** 2, color=BLUE)
    axes.axhline(threshold, color=GREY, ls=":", label="95 % threshold")
    ranges = profile.ranges
    if math.isinf(fit.parameters[name].high):
        ranges = [(profile.low, profile.values[-1])]
    for low, high in ranges:
        axes.axvspan(scale * low, scale * high, color=BLUE, alpha=0.12, lw=0)
    label = _RATE_LABELS[fit.series.against] if name == "rate" else "plateau (%)"
    axes.set(xlabel=label, ylabel="profile deviance", ylim=(-0.02 * top, top))
    # The profile is computed densely only near the interval, so the view stays close to it.
    if name == "rate":
        reach = min((profile.high / profile.low) ** 0.3, 10)
        axes.set(xscale="log", xlim=(max(profile.low / reach, values[0]), min(ranges[-1][1] * reach, values[-1])))
        axes.xaxis.set_minor_formatter(NullFormatter())
        if ranges[-1][1] < 10 * profile.low:
            axes.set_xscale("linear")
            axes.locator_params(axis="x", nbins=5)
    else:
        reach = 0.3 * (profile.high - profile.low)
        axes.set_xlim(scale * max(profile.low - reach, 0), scale * min(profile.high + reach, 1))
    if not fit.parameters[name].identified:
        is_closed = not (profile.open_below or profile.open_above)
        axes.set_title("Not identified" + ": the rise was not measured" * is_closed)
    axes.legend(frameon=False, loc="upper center")
