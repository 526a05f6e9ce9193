"""Figs. 3 and A: Zimmer and Riffell's experiment on red abalone."""

from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario
from torchsperm.plotting.reproduction import FERTILIZED_LABEL, draw_points, draw_theory
from torchsperm.plotting.style import BLUE, GREEN, new_figure, parameter_axis
from torchsperm.reproduce.findings import CLOSED_FORM, Claim, Finding, Interval
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.reproduce.series import SimulatedSeries, theory_rows
from torchsperm.studies.point_values import concentration
from torchsperm.theory import Measured, background_concentration, encounter_theory
from torchsperm.theory.search import ballistic_flux

RATES = (0, 0.1, 0.25, 0.5, 1, 2, 4, 6, 10)
PRECISION = (0.02, 200_000)  # the relative error, and the cap on cells
_PANELS = {"without co-rotation": False, "with co-rotation": True}
_SERIES = {"chemotaxis": True, "no chemotaxis": False}


def reproduce(job: FigureJob) -> Reproduction:
    plain = preset("abalone", corotation=False)
    scenarios = {
        f"{series}, {panel}": plain.replace(corotation=turns, chemotaxis=steers)
        for panel, turns in _PANELS.items()
        for series, steers in _SERIES.items()
    }
    curves = job.curves(scenarios, RATES, *PRECISION)
    flux = encounter_theory(plain, RATES).fit_flux(curves["chemotaxis, without co-rotation"].encounters[1:])
    theory = encounter_theory(plain, RATES, flux.value)

    figure, panels = new_figure(1, 2, sharey=True)
    draw_theory(panels[0], theory, theory.p_fertilization, "near-field theory, fitted $j_{out}$")
    for axes, panel, colour, marker in zip(panels, _PANELS, (BLUE, GREEN), "o^", strict=True):
        for series, face in zip(_SERIES, (colour, "white"), strict=True):
            curves[f"{series}, {panel}"].draw(axes, True, color=colour, marker=marker, mfc=face, label=series)
        draw_points(axes, job.points, lambda rows: rows["shear_rate"])
        parameter_axis(axes, [*RATES, *(job.points.rows["shear_rate"] if job.points else ())])
        axes.set_title(panel)
        axes.legend(frameon=False, loc="upper right")
    panels[0].set(ylabel=FERTILIZED_LABEL, ylim=(0, 1.2 * panels[0].get_ylim()[1]))
    figure.suptitle(f"Red abalone, simulated at the paper's $p_f$ = {plain.p_f:g} and $c_{{bg}}$ = {plain.c_bg:g} nM")

    numbers = [row for curve in curves.values() for row in curve.rows()] + theory_rows(theory, "near-field theory")
    return Reproduction(figure, numbers, _findings(plain, curves, flux) + _fitted(job))


def _findings(scenario: Scenario, curves: dict[str, SimulatedSeries], flux: Measured) -> list[Finding]:
    steering, blind, turned, _ = curves.values()
    at_egg = float(concentration(scenario, [scenario.egg_radius, 0, 0]))
    early, middle, late = (background_concentration(scenario, f"{minutes} min") for minutes in (10, 20, 30))
    return [
        Finding(
            "Fertilization with over without chemotaxis at 0.1/s",
            Claim.stated("2"),
            steering.at(0.1, True).over(blind.at(0.1, True)),
            note="The paper's value is the experiment's.",
            cause="The paper suspects residual chemotaxis in the inhibited sperm.",
        ),
        Finding(
            "The same at 10/s", Claim.unchanged("little difference"), steering.at(10, True).over(blind.at(10, True))
        ),
        Finding(
            "Fertilization with over without co-rotation at 10/s",
            Claim("below 1", 0, 1),
            turned.at(10, True).over(steering.at(10, True)),
        ),
        Finding(
            "Fitted j_out (1/(m²·s))",
            Claim.stated("4.8e3"),
            flux,
            cause=f"The paper's plume, c ≥ c_b + c_bg = {scenario.baseline:.3g} nM, is empty: even at the egg, c is "
            f"{at_egg:.2g} nM. Ours ends where steering captures sperm, which is another surface.",
        ),
        Finding.closed_form("Net speed v_h (µm/s)", "30", scenario.net_speed),
        Finding.closed_form("Boundary radius r_max (µm)", "620", scenario.r_max),
        Finding.closed_form("Ballistic j_out (1/(m²·s))", "7.5e3", ballistic_flux(scenario)),
        Finding(
            "c_bg from the protocol (nM)",
            Claim.stated("4"),
            Interval(middle, early, late),
            note="The range is for 10 to 30 min.",
            kind=CLOSED_FORM,
        ),
    ]


def _fitted(job: FigureJob) -> list[Finding]:
    if job.fitter is None:
        return []
    fitted = job.fitter("zimmer_riffell", job.points, True)
    return [
        Finding(
            "Fitted c_bg (nM)",
            Claim.stated("4"),
            fitted["c_bg"],
            job.fitted_to,
            cause="The paper does not fit c_bg. At 4 nM chemotaxis helps more in the model than in the experiment.",
        ),
        Finding("Fitted p_f", Claim.stated("0.6"), fitted["p_f"], job.fitted_to),
    ]
