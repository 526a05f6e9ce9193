"""Figures of a fit's uncertainty, and of a calibration."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import ndimage, stats

from torchsperm.errors import InputError
from torchsperm.inference.results.result import Result
from torchsperm.io.safe_text import for_plot
from torchsperm.model.parameters import PARAMETERS
from torchsperm.plotting.fit import titled
from torchsperm.plotting.style import BLUE, GREY, ORANGE, new_figure

if TYPE_CHECKING:
    from torchsperm.inference.calibration import Calibration

# The leading digits that get a tick, by the decades that an axis spans at least.
_TICK_DIGITS = {1.7: (1,), 0.7: (1, 2, 5), 0.45: (1, 1.5, 2, 3, 5, 7), 0.0: tuple(range(1, 10))}
_MOST_IN_A_CORNER = 6
_PANELS_A_ROW = 4


def plot_corner(result: Result) -> Figure:
    """The posterior of each parameter, and of each pair with the regions that hold 68 and 95 % of it."""
    names = [name for name in result.samples if name in result.priors][:_MOST_IN_A_CORNER]
    figure, axes = new_figure(len(names), len(names), (2.9, 2.6) if len(names) > 1 else (6, 4), squeeze=False)
    logs = np.log10(result.samples[names].clip(lower=1e-100))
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
                panel.set_ylabel(_label(result, first) if column == 0 else "")
            _logarithmic(panel, "x", 10 ** edges[second])
            panel.set_xlabel(_label(result, second) if row == len(names) - 1 else "")
    what = {"sbi": "posterior by sbi", "gradient": "exact posterior; lines and numbers from the profile likelihood"}
    return titled(figure, result, what.get(result.method, "exact posterior"))


def _marginal(panel: Axes, result: Result, name: str, edges: np.ndarray) -> None:
    estimate = (result.parameters | result.nuisance)[name]
    panel.hist(result.samples[name], edges.tolist(), color=BLUE if estimate.identified else GREY, alpha=0.6)
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
    title = "not identified"
    if estimate.identified:
        title = f"{estimate.estimate:.3g} ({estimate.low:.3g} to {estimate.high:.3g})"
        for value, style in ((estimate.low, ":"), (estimate.estimate, "-"), (estimate.high, ":")):
            panel.axvline(value or edges[0], color="black", linestyle=style, linewidth=1)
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
    columns = min(len(result.profiles), _PANELS_A_ROW)
    figure, axes = new_figure(math.ceil(len(result.profiles) / columns), columns, (4, 3.4), squeeze=False)
    for panel in axes.flat[len(result.profiles) :]:
        panel.set_visible(False)
    for panel, (name, profile) in zip(axes.flat, result.profiles.items(), strict=False):
        threshold = profile.threshold or result.diagnostics["deviance_threshold"]
        panel.plot(profile.values, profile.deviance, marker=".")
        panel.axhline(threshold, color=GREY, linestyle="--", linewidth=1)
        if profile.low > 0:
            margin = max(profile.high / profile.low, 1.001) ** 0.4
            ends = np.clip([profile.low / margin, profile.high * margin], profile.values[0], profile.values[-1])
            _logarithmic(panel, "x", ends)
        else:
            margin = 0.4 * (profile.high - profile.low)
            panel.set_xlim(profile.low - margin, profile.high + margin)
        panel.set(xlabel=_label(result, name), ylabel="deviance", ylim=(0, 2.5 * threshold))
        if name in result.priors and not (result.parameters | result.nuisance)[name].identified:
            panel.set_title("not identified", fontsize=10)
    return titled(figure, result, "profile likelihood")


def plot_calibration(calibration: "Calibration") -> Figure:
    """Above, what was recovered against the truth. Below, the truth's ranks, which are flat if all is well."""
    groups = list(calibration.recovery.query("stage == 'sbi'").groupby("parameter", sort=False))
    figure, axes = new_figure(2, len(groups), (4, 3.3), squeeze=False)
    for (above, below), (name, group) in zip(axes.T, groups, strict=True):
        shown = group.head(200)
        above.vlines(shown["truth"], shown["low"], shown["high"], color=BLUE, alpha=0.25)
        above.plot(shown["truth"], shown["median"], ".", color=BLUE, markersize=3)
        above.plot(*[[shown["truth"].min(), shown["truth"].max()]] * 2, color=ORANGE, linewidth=1)
        scale = "log" if shown["truth"].min() > 0 else "linear"
        unit = f" ({PARAMETERS[name].unit})" if name in PARAMETERS and PARAMETERS[name].unit else ""
        above.set(xscale=scale, yscale=scale, xlabel=for_plot(f"true {name}{unit}"))
        below.axhspan(*stats.binom.interval(0.99, len(group), 0.1), color=GREY, alpha=0.15, linewidth=0)
        below.hist(group["rank"], np.linspace(0, 1, 11), histtype="step", color=BLUE, linewidth=1.5)
        below.set_xlabel("rank of the truth")
    axes[0, 0].set_ylabel("median, 90 % interval")
    axes[1, 0].set_ylabel("experiments (grey: 99 % range)")
    figure.suptitle("Calibration of sbi on synthetic experiments")
    return figure


def _label(result: Result, name: str) -> str:
    unit = result.parameters[name].unit if name in result.parameters else ""
    return for_plot(f"{name} ({unit})" if unit else name)
