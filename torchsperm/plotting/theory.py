"""The theory's curve, alone or over a simulation."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from torchsperm.model.parameters import DISSIPATION, PARAMETERS
from torchsperm.plotting.style import GREY, RED, new_figure, parameter_axis


def plot_theory(along: str, x: Sequence[float], p: Sequence[float], optimal_shear_rate: float, title: str) -> Figure:
    """P along the 'shear_rate' or the 'dissipation'."""
    figure, axes = new_figure()
    axes.plot(x, p, "o-", color=RED, label="theory")
    if along == "shear_rate" and min(x) < optimal_shear_rate < max(x):
        axes.axvline(optimal_shear_rate, color=GREY, ls=":", label=f"optimum, {optimal_shear_rate:.2g}/s")
        axes.legend(frameon=False)
    parameter_axis(axes, x, PARAMETERS.get(along, DISSIPATION).label)
    axes.set(ylabel="encounter probability P", ylim=(0, None), title=title)
    return figure


def add_theory(figure: Figure, x: Sequence[float], p: Sequence[float]) -> None:
    """Over the plot of `forward`."""
    axes = figure.axes[0]
    axes.plot(x, p, "--", color=RED, label="theory")
    axes.set_ylim(0, max(axes.get_ylim()[1], 1.05 * max(p)))
    axes.legend(frameon=False)
