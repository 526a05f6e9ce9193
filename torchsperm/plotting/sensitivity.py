"""The plot of `sensitivity`."""

from collections import defaultdict
from typing import Any

from matplotlib.figure import Figure

from torchsperm.plotting.style import COLOURS, new_figure

_PANELS = {"gradient": "encounter: dP/d ln θ ± 1 SE", "fertilization_gradient": "fertilization: dP_fert/d ln θ ± 1 SE"}


def plot_sensitivity(rows: list[dict[str, Any]], title: str) -> Figure:
    """Derivatives by the logarithm of each parameter, which puts them on one scale. Noisy ones are faint."""
    names, rates = (list(dict.fromkeys(row[key] for row in rows)) for key in ("parameter", "shear_rate"))
    series = defaultdict(list)
    for row in rows:
        series[row["shear_rate"], row["method"]].append(row)
    columns = [key for key in _PANELS if rows[0][key] is not None]
    figure, panels = new_figure(1, len(columns), (5.5, 4.6), squeeze=False, sharey=True)
    for axes, key in zip(panels[0], columns, strict=True):
        axes.axvline(0, color="black", linewidth=0.6)
        for index, ((rate, method), members) in enumerate(series.items()):
            style = {"color": COLOURS[rates.index(rate) % len(COLOURS)], "fmt": "x" if method == "autograd" else "o"}
            if key == columns[0]:
                axes.errorbar([], [], label=f"α = {rate:g}/s, {method}", **style)
            for row in members:
                height = names.index(row["parameter"]) + 0.7 * ((index + 0.5) / len(series) - 0.5)
                value, error = row["value"] * row[key], row["value"] * row[f"{key}_se"]
                axes.errorbar(value, height, xerr=error, capsize=2, alpha=0.35 if row["noisy"] else 1, **style)
        axes.set_xlabel(_PANELS[key])
        axes.locator_params(axis="x", nbins=5)
    panels[0, 0].set_yticks(range(len(names)), names)
    panels[0, 0].invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.suptitle(title + (" (faint: too noisy to use)" if any(row["noisy"] for row in rows) else ""))
    return figure
