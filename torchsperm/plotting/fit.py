"""Figures of a fit and of a calibration."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import ndimage, stats

from torchsperm.errors import InputError
from torchsperm.inference.results.curves import X_LABELS
from torchsperm.inference.results.result import Result
from torchsperm.io.safe_text import for_plot
from torchsperm.model.parameters import PARAMETERS
from torchsperm.plotting.style import BLUE, COLOURS, GREY, ORANGE, new_figure, parameter_axis, save_figure

if TYPE_CHECKING:
    from torchsperm.inference.calibration import Calibration

# The leading digits that get a tick, by the decades that an axis spans at least.
_TICK_DIGITS = {1.7: (1,), 0.7: (1, 2, 5), 0.45: (1, 1.5, 2, 3, 5, 7), 0.0: tuple(range(1, 10))}
_Y_LABELS = {
    "p_fertilization": "fraction of eggs fertilized",
    "p_encounter": "encounter probability P",
    "chemotaxis_ratio": "fertilization with / without chemotaxis",
}


def save_plots(result: Result, folder: Path) -> None:
    """Write every figure of a fit."""
    save_figure(plot_fit(result), folder / "fit.png")
    save_figure(plot_corner(result), folder / "corner.png")
    if result.profiles:
        save_figure(plot_profiles(result), folder / "profiles.png")


def plot_fit(result: Result) -> Figure:
    """The fitted curves over the observations, with 95 % credible bands."""
    panels = list(result.curves.groupby(["quantity", "x_name"], sort=False))
    measured = "statistic" not in result.observations
    figure, axes = new_figure(columns=len(panels) + (measured or len(panels) < 2), size=(5.6, 4.4), squeeze=False)
    for panel, ((quantity, x_name), curves) in zip(axes[0], panels, strict=False):
        for colour, (series, curve) in zip(COLOURS, curves.groupby("series", sort=False), strict=False):
            panel.fill_between(curve["x"], curve["low"], curve["high"], color=colour, alpha=0.2, linewidth=0)
            panel.plot(curve["x"], curve["estimate"], color=colour, label=series or "fit")
            if measured:
                rows = result.observations[result.observations["curve"] == series]
                _points(panel, rows[x_name], rows, colour)
        shown = result.observations[x_name] if measured else _round_down(curves["x"])
        parameter_axis(panel, shown, X_LABELS[str(x_name)])
        if not measured:
            _reported(panel, result, str(quantity), str(x_name), curves)
        panel.set_ylabel(_Y_LABELS[str(quantity)])
        panel.set_ylim(bottom=min(0, panel.get_ylim()[0]))
        panel.legend(frameon=False, title="bands: 95 % credible", title_fontsize="small", alignment="left")
    if axes.shape[1] > len(panels):
        _observed_against_fitted(axes[0, -1], result)
    return _titled(figure, result, f"fit by {result.method}")


def _round_down(x: pd.Series) -> list[float]:
    """The ends of a curve, with the linear stretch near 0 ending at a power of ten."""
    return [x.min(), 10 ** np.ceil(np.log10(x[x > 0].min())), x.max()]


def _points(panel: Axes, x: pd.Series, rows: pd.DataFrame, colour: str, label: str | None = None) -> None:
    errors = rows["observed_se"] if rows["observed_se"].notna().any() else None
    panel.errorbar(x, rows["observed"], errors, fmt="o", color=colour, markersize=4.5, alpha=0.8, label=label)


def _reported(panel: Axes, result: Result, quantity: str, x_name: str, curve: pd.DataFrame) -> None:
    rows, label = result.observations, "reported summary ± 1 σ"
    if quantity == "chemotaxis_ratio":
        _points(panel, rows["shear_rate"], rows, "black", label)
    elif x_name == "dissipation":
        onset = rows.dropna(subset="level").iloc[0]
        low, middle, high = 10 ** (onset["observed"] + onset["observed_se"] * np.array([-1, 0, 1]))
        height = onset["level"] * curve["estimate"].iloc[0]
        panel.errorbar(middle, height, xerr=[[middle - low], [high - middle]], fmt="o", color="black", label=label)


def _observed_against_fitted(panel: Axes, result: Result) -> None:
    rows = result.observations
    groups = rows.groupby("curve", sort=False) if "curve" in rows else [("", rows)]
    colours = dict(zip(result.curves["series"].unique(), COLOURS, strict=False))
    for series, group in groups:
        colour = colours.get(series, BLUE)
        panel.hlines(group["observed"], group["fitted_low"], group["fitted_high"], color=colour, alpha=0.3)
        _points(panel, group["fitted_estimate"], group, colour)
    panel.axline((rows["observed"].mean(),) * 2, slope=1, color=GREY, linewidth=0.8)
    what = "fraction" if "curve" in rows else for_plot(", ".join(rows["statistic"]))
    panel.set(xlabel=f"fitted {what}", ylabel=f"{'observed' if 'curve' in rows else 'reported'} {what}")


def plot_corner(result: Result) -> Figure:
    """The posterior of each parameter, and of each pair with the regions that hold 68 and 95 % of it."""
    names = list(result.samples)
    figure, axes = new_figure(len(names), len(names), (2.9, 2.6) if len(names) > 1 else (6, 4), squeeze=False)
    logs = np.log10(result.samples.clip(lower=1e-12))
    edges = {name: np.linspace(logs[name].quantile(0.0005), logs[name].quantile(0.9995), 41) for name in names}
    for row, first in enumerate(names):
        for column, second in enumerate(names):
            panel = axes[row, column]
            if column > row:
                panel.set_visible(False)
                continue
            if column == row:
                _marginal(panel, result, first, 10 ** edges[first])
            else:
                _joint(panel, logs[second], logs[first], edges[second], edges[first])
                _logarithmic(panel, "y", 10 ** edges[first])
                panel.set_ylabel(_label(first) if column == 0 else "")
            _logarithmic(panel, "x", 10 ** edges[second])
            panel.set_xlabel(_label(second) if row == len(names) - 1 else "")
    what = {"sbi": "posterior by sbi", "gradient": "exact posterior; lines and numbers from the profile likelihood"}
    return _titled(figure, result, what.get(result.method, "exact posterior"))


def _marginal(panel: Axes, result: Result, name: str, edges: np.ndarray) -> None:
    estimate = (result.parameters | result.nuisance)[name]
    panel.hist(result.samples[name], edges.tolist(), color=BLUE if estimate.identified else GREY, alpha=0.6)
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
    title = "not identified"
    if estimate.identified:
        title = f"{estimate.estimate:.3g} ({estimate.low:.3g} to {estimate.high:.3g})"
        for value, style in ((estimate.low, ":"), (estimate.estimate, "-"), (estimate.high, ":")):
            panel.axvline(value or 0, color="black", linestyle=style, linewidth=1)
    panel.set_title(f"{name}: {title}", fontsize=10)


def _joint(panel: Axes, x: pd.Series, y: pd.Series, x_edges: np.ndarray, y_edges: np.ndarray) -> None:
    density = ndimage.gaussian_filter(np.histogram2d(y, x, (y_edges, x_edges))[0], 1.0, mode="nearest")
    ordered = np.sort(density.ravel())
    levels = np.unique(ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), [0.05, 0.32])])
    centres = (10 ** ((edges[1:] + edges[:-1]) / 2) for edges in (x_edges, y_edges))
    panel.contourf(*centres, density, [*levels, ordered[-1] + 1], colors=[(BLUE, 0.25), (BLUE, 0.6)])


def _logarithmic(panel: Axes, which: str, values: np.ndarray) -> None:
    low, high = min(values), max(values)
    axis = panel.xaxis if which == "x" else panel.yaxis
    panel.set(**{f"{which}scale": "log", f"{which}lim": (low, high)})
    decades = np.log10(high / low)
    digits = next(digits for narrowest, digits in _TICK_DIGITS.items() if decades >= narrowest)
    axis.set_major_locator(LogLocator(subs=digits, numticks=4 if decades > 1.7 else 10))
    axis.set_major_formatter(FuncFormatter(lambda tick, _: f"{tick:g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(labelsize=9)


def plot_profiles(result: Result) -> Figure:
    """The profile likelihoods of a gradient fit. The interval is where a profile lies below the dashed line."""
    if not result.profiles:
        raise InputError("Only a fit by the gradient method has profile likelihoods.")
    threshold = result.diagnostics["deviance_threshold"]
    figure, axes = new_figure(columns=len(result.profiles), size=(4, 3.6), squeeze=False)
    for panel, (name, profile) in zip(axes[0], result.profiles.items(), strict=True):
        panel.plot(profile.values, profile.deviance, marker=".")
        panel.axhline(threshold, color=GREY, linestyle="--", linewidth=1)
        positive = [value for value in profile.values if value > 0]
        low, high = max(profile.low, positive[0]), max(profile.high, positive[1])
        margin = (high / low) ** 0.4
        _logarithmic(panel, "x", np.array([max(low / margin, positive[0]), min(high * margin, positive[-1])]))
        panel.set(xlabel=_label(name), ylim=(0, 2.5 * threshold))
        if not (result.parameters | result.nuisance)[name].identified:
            panel.set_title("not identified", fontsize=10)
    axes[0, 0].set_ylabel("deviance")
    return _titled(figure, result, "profile likelihood")


def plot_calibration(calibration: "Calibration") -> Figure:
    """Above, what was recovered against the truth. Below, the truth's ranks, which are flat if all is well."""
    groups = list(calibration.recovery.query("stage == 'sbi'").groupby("parameter", sort=False))
    figure, axes = new_figure(2, len(groups), (4, 3.3), squeeze=False)
    for (above, below), (name, group) in zip(axes.T, groups, strict=True):
        shown = group.head(200)
        above.vlines(shown["truth"], shown["low"], shown["high"], color=BLUE, alpha=0.25)
        above.plot(shown["truth"], shown["median"], ".", color=BLUE, markersize=3)
        above.plot(*[[shown["truth"].min(), shown["truth"].max()]] * 2, color=ORANGE, linewidth=1)
        above.set(xscale="log", yscale="log", xlabel=f"true {_label(str(name))}")
        below.axhspan(*stats.binom.interval(0.99, len(group), 0.1), color=GREY, alpha=0.15, linewidth=0)
        below.hist(group["rank"], np.linspace(0, 1, 11), histtype="step", color=BLUE, linewidth=1.5)
        below.set_xlabel("rank of the truth")
    axes[0, 0].set_ylabel("median, 90 % interval")
    axes[1, 0].set_ylabel("experiments (grey: 99 % range)")
    figure.suptitle("Calibration of sbi on synthetic experiments")
    return figure


def _label(name: str) -> str:
    unit = PARAMETERS[name].unit if name in PARAMETERS else ""
    return f"{name} ({unit})" if unit else name


def _titled(figure: Figure, result: Result, what: str) -> Figure:
    figure.suptitle(f"{for_plot(result.name)}: {what}\n{result.caption}".strip(), fontsize=11)
    return figure
