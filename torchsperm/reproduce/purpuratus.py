"""Figs. 4 and C: Mead and Denny's experiment on Strongylocentrotus purpuratus in strong turbulence."""

import math
from typing import Any

from matplotlib.axes import Axes

from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario, shear_from_dissipation
from torchsperm.plotting.reproduction import FERTILIZED_LABEL, draw_points, draw_theory
from torchsperm.plotting.style import BLUE, GREEN, GREY, ORANGE, new_figure, parameter_axis
from torchsperm.reproduce.findings import CIRCULAR, SIMULATED, Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.reproduce.series import SimulatedSeries, theory_rows
from torchsperm.theory import Measured, background_concentration, encounter_theory

RATES = (0, 3, 10, 20, 30, 45, 70, 100, 140, 200, 300, 500, 1000)
PRECISION = (0.02, 15_000)  # the relative error, and the cap on cells
# The paper's Euler step throws every sperm off the egg well before the end of that range.
_EULER_RATES = tuple(rate for rate in RATES if rate <= 300)
_PAPER_A = {False: "0.075", True: "0.023"}
_ONSET = 0.9
_EULER = "The paper's collapse without co-rotation is an error of its time step; see the figure time-step."
_ROUNDED = "The paper seems to round upward."


def reproduce(job: FigureJob) -> Reproduction:
    plain, turning = (preset("purpuratus", corotation=turns, a=a) for turns, a in _PAPER_A.items())
    scenarios = {"converged, without co-rotation": plain, "converged, with co-rotation": turning}
    unturned, turned = job.curves(scenarios, RATES, *PRECISION).values()
    (euler,) = job.curves({"the paper's Euler step": plain.replace(scheme="paper")}, _EULER_RATES, 0.02, 4000).values()
    theory = encounter_theory(plain, RATES)

    figure, panels = new_figure(1, 2, (6.2, 4.8), sharey=True)
    unturned.draw(panels[0], True, color=BLUE, label="converged")
    euler.draw(panels[0], True, color=ORANGE, marker="s", mfc="white")
    draw_theory(panels[0], theory, theory.p_fertilization, "ballistic theory")
    panels[0].axvline(_drop_scale(plain), color=GREY, linestyle=":", label="the paper's scale estimate")
    turned.draw(panels[1], True, color=GREEN, marker="^", label="converged")
    for axes, scenario in zip(panels, (plain, turning), strict=True):
        _finish_panel(axes, scenario, job)
    panels[0].set(ylabel=FERTILIZED_LABEL, ylim=(-0.02, 1.02))
    figure.suptitle(f"S. purpuratus without chemotaxis, simulated at the paper's $p_f$ = {plain.p_f:g}")

    numbers = [row for curve in (unturned, turned, euler) for row in curve.rows()] + theory_rows(
        theory, "ballistic theory"
    )
    return Reproduction(figure, numbers, _findings(plain, unturned, turned, euler) + _fitted(job))


def _drop_scale(scenario: Scenario) -> float:
    """The α at which a sperm crosses a tenth of an egg radius in 2π/α."""
    return 2 * math.pi * scenario.net_speed / (0.1 * scenario.egg_radius)


def _finish_panel(axes: Axes, scenario: Scenario, job: FigureJob) -> None:
    """Add a user's points, the axes and the legend. The paper's a relates dissipation to shear."""

    def shear(dissipation: Any) -> Any:
        return shear_from_dissipation(dissipation, scenario.a, scenario.viscosity)

    draw_points(axes, job.points, lambda rows: shear(rows["dissipation"]))
    rates = [*RATES, *(shear(job.points.rows["dissipation"]) if job.points else ())]
    parameter_axis(axes, rates)
    stokes_limit = 1 / scenario.replace(shear_rate=1).reynolds_number
    axes.axvspan(stokes_limit, axes.get_xlim()[1], color=GREY, alpha=0.1, linewidth=0, label="Reynolds number above 1")
    top = axes.twiny()
    parameter_axis(top, rates)
    decades = [10.0**power for power in range(-4, 5) if RATES[1] <= shear(10.0**power) <= RATES[-1]]
    top.set_xticks([shear(value) for value in decades], [f"{value:g}" for value in decades])
    top.minorticks_off()
    top.spines["right"].set_visible(False)
    top.set_xlabel(f"dissipation rate ε (m²/s³), for a = {scenario.a:g}", size=12)
    axes.set_title("with co-rotation" if scenario.corotation else "without co-rotation")
    axes.legend(frameon=False, loc="lower left")


def _findings(
    scenario: Scenario, unturned: SimulatedSeries, turned: SimulatedSeries, euler: SimulatedSeries
) -> list[Finding]:
    def a_from(curve: SimulatedSeries) -> Measured | str:
        onset = curve.falls_to(_ONSET, True)
        return onset if isinstance(onset, str) else onset.times(1 / shear_from_dissipation(1, 1, scenario.viscosity))

    def remaining(curve: SimulatedSeries) -> Measured:
        return curve.at(300, True).over(curve.at(0, True))

    collapse = Claim("near 0 (a rapid drop above 100/s)", 0, 0.1)
    reading = "From the α at which fertilization is down to 90 %, taken as ε = 1 m²/s³. The error is the simulation's."
    early, late = (background_concentration(scenario, wait) for wait in ("1 h", "8 h"))
    return [
        Finding("Fertilization at 300/s over still water, no co-rotation", collapse, remaining(unturned), cause=_EULER),
        Finding("The same with the paper's Euler step", collapse, remaining(euler)),
        Finding(
            "The same with co-rotation",
            collapse,
            remaining(turned),
            cause="The drop with co-rotation is real, but converged P recovers at higher shear.",
        ),
        Finding(
            "a without co-rotation, with the paper's Euler step", Claim.stated(_PAPER_A[False]), a_from(euler), reading
        ),
        Finding.closed_form("c_bg from the protocol, after 1 h (nM)", "5e2", early, _ROUNDED),
        Finding.closed_form("c_bg from the protocol, after 8 h (nM)", "4e3", late, _ROUNDED),
    ]


def _fitted(job: FigureJob) -> list[Finding]:
    if job.fitter is None:
        return []
    unturned, turned = (job.fitter("mead_denny", job.points, turns) for turns in _PAPER_A)
    circular = "" if job.points else "It agrees by construction: the 9 % that we fit is the paper's own fit."
    return [
        Finding("Fitted a without co-rotation", Claim.stated(_PAPER_A[False]), unturned["a"], job.fitted_to, _EULER),
        Finding("Fitted a with co-rotation", Claim.stated(_PAPER_A[True]), turned["a"], job.fitted_to),
        Finding(
            "Fitted p_f",
            Claim.stated("0.10"),
            turned["p_f"],
            f"{job.fitted_to} {circular}".strip(),
            kind=CIRCULAR if circular else SIMULATED,
        ),
    ]
