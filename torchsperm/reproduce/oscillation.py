"""Fig. D: sperm that surf towards the egg swing about the filament's centre line."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import curve_fit
from scipy.signal import find_peaks

from torchsperm.model.parameters import UM_PER_MM
from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario
from torchsperm.plotting.style import BLUE, GREY, RED, new_figure
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.reproduce.plume import SHEAR_RATE
from torchsperm.sampling.estimator import Array
from torchsperm.sampling.settings import Execution
from torchsperm.studies.trajectories import trajectories
from torchsperm.theory import Filament, Measured, Oscillation, axis_path, fit_filament, oscillation

_ENTRIES, _ENTRY_ANGLES = (0.3, 0.4, 0.5), (120, 140, 160)  # in filament lengths, and degrees from +x
_SMALL_STARTS, _SMALL_AMPLITUDE = np.linspace(0.3, 0.7, 9), 0.3  # in filament lengths, and in σ
_SECONDS_SHOWN, _PERIODS_FITTED = 60, 3


class Swing(NamedTuple):
    """A simulated small oscillation along z, and the theory's for the middle of its stretch."""

    times: Array
    z: Array
    frequency: float
    damping_rate: float
    theory: Oscillation


def small_swings(scenario: Scenario, filament: Filament, seed: int, execution: Execution | None = None) -> list[Swing]:
    """Release sperm just above the centre line, heading for the egg, and fit a damped cosine to each path."""
    x = _SMALL_STARTS * filament.length
    starts = np.stack([x, filament.centre(x), _SMALL_AMPLITUDE * filament.sigma(x)], axis=-1)
    duration = _PERIODS_FITTED * 2 * math.pi / oscillation(scenario, filament, x.mean()).frequency
    paths = trajectories(
        scenario, starts=starts, directions=[-1, -filament.slope, 0], duration=duration, seed=seed, execution=execution
    )
    swings = []
    for path in paths.positions:
        theory = oscillation(scenario, filament, path[:, 0].mean())
        guess = [path[0, 2], theory.frequency, theory.damping_rate, 0]
        _, frequency, damping_rate, _ = curve_fit(_damped_cosine, paths.times, path[:, 2], guess)[0]
        swings.append(Swing(paths.times, path[:, 2], frequency, damping_rate, theory))
    return swings


def _damped_cosine(times: Array, amplitude: float, frequency: float, damping_rate: float, phase: float) -> Array:
    return amplitude * np.exp(-damping_rate * times) * np.cos(frequency * times + phase)


def reproduce(job: FigureJob) -> Reproduction:
    scenario = preset("arbacia", shear_rate=SHEAR_RATE, corotation=False)
    filament = fit_filament(scenario)
    swings = small_swings(scenario, filament, job.seed, job.execution)

    figure, (large, small) = new_figure(1, 2, (6.4, 4.4))
    _draw_entries(large, scenario, filament, job)
    times, z, _, _, theory = swings[len(swings) // 2]
    small.plot(times, z / UM_PER_MM, color=BLUE, label="3-D helical path")
    linear = _damped_cosine(times, z[0], theory.frequency, theory.damping_rate, 0)
    small.plot(times, linear / UM_PER_MM, "--", color=RED, label="damped harmonic oscillator")
    envelope = _damped_cosine(times, z[0], 0, theory.lagged_damping_rate, 0) / UM_PER_MM
    small.plot(times, envelope, ":", times, -envelope, ":", color=GREY)[0].set_label(
        "envelope with the signalling's lag"
    )
    small.set_ylim(np.array([-1.2, 2]) * z[0] / UM_PER_MM)
    small.set(xlabel="time (s)", ylabel="z (mm)", title="a sperm that starts near the centre line")
    small.legend(frameon=False, loc="upper right")
    figure.suptitle(f"Surfing towards the egg: Arbacia punctulata at α = {SHEAR_RATE}/s")

    numbers = [
        {"start": start * filament.length, "frequency": s.frequency, "damping_rate": s.damping_rate}
        | {"theory_frequency": s.theory.frequency, "theory_damping_rate": s.theory.damping_rate}
        for start, s in zip(_SMALL_STARTS, swings, strict=True)
    ]
    frequency = Measured.spread_of(s.frequency / s.theory.frequency for s in swings)
    damping = Measured.spread_of(s.damping_rate / s.theory.damping_rate for s in swings)
    note = f"Small swings along z. The error is the scatter over {len(swings)} starting points."
    rates = np.mean([(s.damping_rate, s.theory.damping_rate, s.theory.lagged_damping_rate) for s in swings], axis=0)
    cause = (
        "The mean rate is {:.3f}/s. The effective equation gives {:.3f}/s, but it leaves out the lag of the "
        "signalling, which lowers that by μ·ω² to {:.3f}/s. Both leave out the filament's narrowing towards the egg."
    ).format(*rates)
    findings = [
        Finding("Frequency of 3-D paths over the theory's", Claim.unchanged("they match"), frequency, note),
        Finding("Damping rate of 3-D paths over the theory's", Claim.unchanged("they match"), damping, cause=cause),
    ]
    return Reproduction(figure, numbers, findings)


def _draw_entries(axes: Axes, scenario: Scenario, filament: Filament, job: FigureJob) -> None:
    """Paths that enter the filament from above, and the effective equation for the middle one of them."""
    x, heading = (v.ravel() for v in np.meshgrid(np.multiply(_ENTRIES, filament.length), -np.radians(_ENTRY_ANGLES)))
    paths = trajectories(
        scenario,
        starts=np.stack([x, filament.centre(x), filament.radius(x)], axis=-1),
        directions=np.stack([np.cos(heading), 0 * x, np.sin(heading)], axis=-1),
        duration=_SECONDS_SHOWN,
        seed=job.seed,
        execution=job.execution,
    )

    def draw(distance: Array, colour: str, line: str, width: float, label: str | None) -> None:
        first_peak = find_peaks(np.nan_to_num(distance), prominence=4 * scenario.helix_radius)[0][:1].sum()
        axes.plot(
            paths.times - paths.times[first_peak], distance / UM_PER_MM, line, color=colour, lw=width, label=label
        )

    for index, (along, y, z) in enumerate(paths.positions.transpose(0, 2, 1)):
        draw(np.hypot(y - filament.centre(along), z), BLUE, "-", 0.6, None if index else "3-D helical paths")
    middle = len(x) // 2
    start = [x[middle], float(filament.radius(x[middle])), heading[middle]]
    draw(np.abs(axis_path(scenario, filament, start, paths.times)[:, 1]), RED, "--", 1.8, "effective equation")
    axes.set(xlabel="time since the first peak (s)", ylabel="distance from the centre line (mm)", ylim=(0, None))
    axes.set_title(f"{len(x)} sperm that enter at different places and angles")
    axes.legend(frameon=False)
