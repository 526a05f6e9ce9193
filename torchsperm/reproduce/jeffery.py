"""The helix axis of a sperm without chemotaxis follows the Jeffery orbit of a much rounder spheroid."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario
from torchsperm.plotting.style import BLUE, GREY, RED, new_figure
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.sampling.settings import Execution
from torchsperm.studies.trajectories import Trajectories, trajectories
from torchsperm.theory import Measured, azimuth_density, effective_aspect_ratio, jeffery_orbit, jeffery_period

_SHEAR_RATE, _PATHS, _BINS = 0.2, 24, 36


def free_orbits(scenario: Scenario, count: int, seed: int, execution: Execution | None = None) -> Trajectories:
    """Paths in random directions over one orbit, too far above the egg to feel it."""
    period = jeffery_period(scenario.shear_rate, effective_aspect_ratio(scenario))
    starts = np.tile([0, 0, scenario.r_max / 2], (count, 1))
    return trajectories(scenario, starts=starts, duration=period, seed=seed, execution=execution)


def fitted_aspect_ratio(paths: Trajectories) -> Measured:
    """The g whose closed-form orbit is nearest to each helix axis."""

    def misfit(aspect_ratio: float, axes: np.ndarray) -> float:
        orbit = jeffery_orbit(axes[0], paths.times, paths.scenario.shear_rate, aspect_ratio)
        return float(np.nansum((orbit - axes) ** 2))

    bounds = (0.5, paths.scenario.aspect_ratio + 1)
    return Measured.mean_of(minimize_scalar(misfit, bounds=bounds, args=(axes,)).x for axes in paths.helix_axes)


def reproduce(job: FigureJob) -> Reproduction:
    scenario = preset("arbacia", chemotaxis=False, shear_rate=_SHEAR_RATE)
    paths, effective = free_orbits(scenario, _PATHS, job.seed, job.execution), effective_aspect_ratio(scenario)
    azimuths = np.arctan2(paths.helix_axes[..., 1], paths.helix_axes[..., 0])
    shown = int(np.abs(paths.helix_axes[:, 0, 2]).argmin())

    figure, (by_time, by_angle) = new_figure(1, 2)
    by_time.plot(
        paths.times, np.degrees(np.unwrap(azimuths[shown])), color=BLUE, linewidth=4, label="simulated helix axis"
    )
    density, edges = np.histogram(azimuths[np.isfinite(azimuths)], _BINS, (-math.pi, math.pi), density=True)
    by_angle.stairs(density, np.degrees(edges), fill=True, color=BLUE, alpha=0.5)
    angles = np.linspace(-math.pi, math.pi, 361)
    for aspect_ratio, name, colour in ((effective, "$g_{eff}$", RED), (scenario.aspect_ratio, "g", GREY)):
        x, y, _ = jeffery_orbit(paths.helix_axes[shown, 0], paths.times, _SHEAR_RATE, aspect_ratio).T
        label = f"spheroid, {name} = {aspect_ratio:.3g}"
        by_time.plot(paths.times, np.degrees(np.unwrap(np.arctan2(y, x))), "--", color=colour, label=label)
        by_angle.plot(np.degrees(angles), azimuth_density(angles, aspect_ratio), "--", color=colour)
    by_time.set(xlabel="time (s)", ylabel="angle from the flow φ (°)")
    by_angle.set(
        xlabel="angle from the flow φ (°)", ylabel="density over one orbit (1/rad)", xticks=range(-180, 181, 90)
    )
    by_time.legend(frameon=False)
    figure.suptitle(f"Jeffery orbits of a helical swimmer at α = {_SHEAR_RATE}/s")

    centres = (edges[1:] + edges[:-1]) / 2
    numbers = [
        {"azimuth": angle, "simulated_density": value, "closed_form": float(azimuth_density(angle, effective))}
        for angle, value in zip(centres, density, strict=True)
    ]
    note = f"Fitted to {_PATHS} simulated orbits. Averaging over a helical turn gives {effective:.4f}."
    finding = Finding("Effective aspect ratio g_eff", Claim("1.3 ± 0.1", 1.2, 1.4), fitted_aspect_ratio(paths), note)
    return Reproduction(figure, numbers, [finding])
