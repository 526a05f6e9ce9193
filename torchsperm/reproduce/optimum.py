"""Fig. 2: the optimal shear rate of Arbacia punctulata."""

from torchsperm.model.presets import preset
from torchsperm.plotting.reproduction import PER_MILLE, RARE_ENCOUNTER_LABEL, draw_theory
from torchsperm.plotting.style import BLUE, GREEN, new_figure, parameter_axis
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.reproduce.series import SimulatedSeries, theory_rows
from torchsperm.theory import Measured, TheoryCurve, encounter_theory
from torchsperm.theory.search import ballistic_flux

RATES = (0, 0.012, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3, 0.5, 1)


def reproduce(job: FigureJob) -> Reproduction:
    turning = preset("arbacia")
    plain = turning.replace(corotation=False)
    scenarios = {
        "with co-rotation": turning,
        "without co-rotation": plain,
        "without chemotaxis": plain.replace(chemotaxis=False),
    }
    turned, unturned, blind = curves = list(job.curves(scenarios, RATES, 0.02, 100_000).values())
    theory = encounter_theory(plain, RATES)
    flux = theory.fit_flux(unturned.encounters[1:])
    fitted = encounter_theory(plain, RATES, flux.value)

    figure, axes = new_figure(size=(7.5, 4.8))
    for curve, colour, marker in zip(curves, (GREEN, BLUE, "black"), "^os", strict=True):
        curve.draw(axes, scale=PER_MILLE, color=colour, marker=marker, linestyle="none")
    draw_theory(axes, fitted, fitted.p_encounter * PER_MILLE, "theory, fitted $j_{out}$")
    draw_theory(axes, theory, theory.p_encounter * PER_MILLE, "theory, ballistic $j_{out}$", "--")
    parameter_axis(axes, RATES)
    axes.set(ylabel=RARE_ENCOUNTER_LABEL, title="Arbacia punctulata: shear helps, up to a point")
    axes.legend(frameon=False, loc="upper left")

    numbers = [row for curve in curves for row in curve.rows()]
    numbers += theory_rows(fitted, "theory, fitted j_out") + theory_rows(theory, "theory, ballistic j_out")
    return Reproduction(figure, numbers, _findings(turned, unturned, blind, theory, flux))


def _findings(
    turned: SimulatedSeries, unturned: SimulatedSeries, blind: SimulatedSeries, theory: TheoryCurve, flux: Measured
) -> list[Finding]:
    optimum = unturned.optimum()
    shift = optimum if isinstance(optimum, str) else Measured(theory.optimal_shear_rate, 0).over(optimum)
    return [
        Finding("Optimal α with co-rotation (1/s)", Claim.stated("0.1"), turned.optimum()),
        Finding("Optimal α without co-rotation (1/s)", Claim.stated("0.1"), optimum),
        Finding("Peak P over still water, with co-rotation", Claim.stated("4"), turned.gain()),
        Finding("Peak P over still water, without co-rotation", Claim.stated("4"), unturned.gain()),
        Finding(
            "P with over without co-rotation at 0.1/s",
            Claim.unchanged("marginal"),
            turned.at(0.1).over(unturned.at(0.1)),
        ),
        Finding(
            "The same at 0.5/s",
            Claim.unchanged("marginal"),
            turned.at(0.5).over(unturned.at(0.5)),
            cause="Co-rotation costs the more, the stronger the shear.",
        ),
        Finding(
            "α above which P is below still water's (1/s)",
            Claim.stated("0.3"),
            turned.falls_to(1),
            note="With co-rotation.",
            cause="The paper may mean the last of its simulated shear rates at which P is higher.",
        ),
        Finding("Highest P without chemotaxis", Claim("below 1e-5", 0, 1e-5), max(map(blind.at, RATES))),
        Finding(
            "P with over without chemotaxis at 0.1/s",
            Claim("100 to 1000", 100, 1000),
            unturned.at(0.1).over(blind.at(0.1)),
        ),
        Finding(
            "Fitted j_out (1/(m²·s))",
            Claim.stated("0.063"),
            flux,
            note="Least squares on the flowing points without co-rotation.",
        ),
        Finding.closed_form("Ballistic j_out (1/(m²·s))", "0.04", ballistic_flux(theory.scenario)),
        Finding("The theory's optimal α over the simulated", Claim.above(1), shift),
    ]
