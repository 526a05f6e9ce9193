"""Paths drawn over the plume."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from torchsperm.errors import unknown_name
from torchsperm.model.parameters import UM_PER_MM
from torchsperm.plotting.style import GREY, ORANGE, RED, new_figure

if TYPE_CHECKING:
    from torchsperm.studies.trajectories import Trajectories

_PLANES = {"xy": 1, "xz": 2}
_PIXELS, _DEPTHS = (361, 161), 41


def draw_paths(axes: Axes, paths: "Trajectories", plane: str) -> None:
    """The paths projected on `plane`, over the highest concentration along each line of sight."""
    if plane not in _PLANES:
        raise unknown_name("plane", plane, _PLANES)
    scenario, up, extent = paths.scenario, _PLANES[plane], paths._extent
    if scenario.steers:
        x, vertical = (np.linspace(-extent[axis], extent[axis], n) for axis, n in zip((0, up), _PIXELS, strict=True))
        depth = np.linspace(-1, 1, _DEPTHS) * extent[3 - up]
        points = np.stack(np.meshgrid(x, vertical, depth, indexing="ij"), axis=-1)[..., [0, up, 3 - up]]
        values = paths._concentration(points) * (np.linalg.norm(points, axis=-1) <= scenario.r_max)
        values, faintest = values.max(axis=2).T, scenario.threshold / 10
        shades = ListedColormap(colormaps["Blues"](np.linspace(0, 0.8, 128)))
        scale = LogNorm(faintest, max(values.max(), 10 * faintest))
        mesh = axes.pcolormesh(
            x / UM_PER_MM, vertical / UM_PER_MM, np.ma.masked_less(values, faintest), norm=scale, cmap=shades
        )
        mesh.set_rasterized(True)
        when = f" at {scenario.exposure_time:g} s" if scenario.evolving_field else ""
        axes.figure.colorbar(mesh, ax=axes, label=f"peak attractant{when} (nM)", pad=0.02)

    for hit, colour, label in ((False, GREY, "misses"), (True, RED, "reaches the egg")):
        for index, path in enumerate(paths.positions[paths.hit == hit] / UM_PER_MM):
            style = {"color": colour, "linewidth": 0.9 if hit else 0.5}
            axes.plot(path[:, 0], path[:, up], label=None if index else label, **style)  # type: ignore[arg-type]
            axes.plot(path[0, 0], path[0, up], ".", color=colour)
    axes.add_patch(
        Circle((0, 0), scenario.egg_radius / UM_PER_MM, facecolor=ORANGE, edgecolor="black", lw=0.5, zorder=5)
    )
    axes.set_xlim(-extent[0] / UM_PER_MM, extent[0] / UM_PER_MM)
    axes.set_ylim(-extent[up] / UM_PER_MM, extent[up] / UM_PER_MM)
    axes.set_xlabel("x, along the flow (mm)")
    axes.set_ylabel(f"{plane[1]} (mm)")
    if extent[0] < 2 * extent[up]:
        axes.set_aspect("equal")
    axes.legend(frameon=False, loc="upper left")


def plot_paths(paths: "Trajectories") -> Figure:
    """Both planes, side by side for a round plume and stacked for a filament."""
    extent = paths._extent
    figure, panels = new_figure(1, 2, (5.6, 4.4)) if extent[0] < 2 * extent[1] else new_figure(2, 1, (10, 3.2))
    for axes, plane in zip(panels, _PLANES, strict=True):
        draw_paths(axes, paths, plane)
    scenario = paths.scenario
    flow = scenario.flow if isinstance(scenario.flow, str) else "custom"
    figure.suptitle(f"Simulated example paths in {flow} shear at α = {scenario.shear_rate:g}/s")
    return figure
