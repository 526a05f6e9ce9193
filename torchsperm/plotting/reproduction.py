"""Pieces that several of the paper's figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from torchsperm.plotting.style import GREY, RED

if TYPE_CHECKING:
    from torchsperm.tables import Table
    from torchsperm.theory import TheoryCurve

PER_MILLE = 1000
RARE_ENCOUNTER_LABEL = "encounter probability P (10⁻³)"
FERTILIZED_LABEL = "fraction of eggs fertilized"


def draw_points(axes: Axes, points: "Table | None", x: Any) -> None:
    """A user's measurements at the positions `x(rows)`. Those without chemotaxis are hollow."""
    if points is None:
        return
    rows = points.rows
    if "fertilized" in rows:
        fraction = rows["fertilized"] / rows["total"]
        rows = rows.assign(fraction=fraction, fraction_se=np.sqrt(fraction * (1 - fraction) / rows["total"]))
    name = "your synthetic points" if points.synthetic else "your measurements"
    groups = rows.groupby("chemotaxis") if "chemotaxis" in rows else [(True, rows)]
    for steers, part in groups:
        errors = part["fraction_se"].fillna(0) if "fraction_se" in part else None
        label, face = (name, GREY) if steers else (f"{name}, no chemotaxis", "white")
        axes.errorbar(x(part), part["fraction"], errors, fmt="v", color=GREY, mfc=face, capsize=2, label=label)


def draw_theory(axes: Axes, curve: "TheoryCurve", values: Any, label: str, linestyle: str = "-") -> None:
    axes.plot(curve.shear_rates, values, color=RED, linestyle=linestyle, linewidth=1.8, label=label)
