"""Figs. E to H: how exposure time, egg density, threshold and gain change the optimum."""

import math
from typing import Any, NamedTuple

from torchsperm.model.parameters import CUBIC_UM_PER_ML, UM_PER_MM
from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario
from torchsperm.plotting.style import BLUE, GREEN, RED, new_figure, parameter_axis
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.reproduce.series import SimulatedSeries
from torchsperm.theory import Measured

RATES = (0, 0.03, 0.1, 0.2, 0.3, 0.5, 0.8, 1.5)
PRECISION = (0.03, 30_000)  # the relative error, and the cap on cells
_NOISE = (
    "The paper suspects that the noisy edge of its tracer field turns sperm away in still water. Our field is smooth."
)
_DILUTE = "While P is small it is proportional to the egg density, so this ratio can hardly depend on r_max."


class Study(NamedTuple):
    """One panel. The middle value is the base case's."""

    title: str
    symbol: str
    parameter: str
    values: dict[str, Any]
    paper_ratios: tuple[str, str, str]


def _egg_density(r_max_in_mm: float) -> float:
    return CUBIC_UM_PER_ML / (4 / 3 * math.pi * (r_max_in_mm * UM_PER_MM) ** 3)


STUDIES = (
    Study("exposure time", "t_max", "exposure_time", {f"{t} s": t for t in (45, 90, 180)}, ("4.6", "13.6", "8.7")),
    Study(
        "boundary radius",
        "r_max",
        "egg_density",
        {f"{r} mm": _egg_density(r) for r in (10, 15, 30)},
        ("5.2", "13.6", "2.3"),
    ),
    Study(
        "adaptation threshold",
        "c_b",
        "threshold",
        {f"{c} pM": f"{c} pM" for c in (1, 10, 100)},
        ("18.3", "13.6", "2.6"),
    ),
    Study("chemotactic gain", "ρ", "gain", {f"{gain}": gain for gain in (2, 5, 10)}, ("3.8", "13.6", "18.6")),
)


def base_case() -> Scenario:
    """Arbacia with a shorter exposure and denser eggs."""
    return preset("arbacia", exposure_time=90, egg_density=_egg_density(15))


def reproduce(job: FigureJob) -> Reproduction:
    scenarios = {
        f"{study.symbol} = {name}": base_case().replace(**{study.parameter: value})
        for study in STUDIES
        for name, value in study.values.items()
    }
    curves = job.curves(scenarios, RATES, *PRECISION)

    figure, panels = new_figure(2, 2, (5.8, 4.0))
    for axes, study in zip(panels.flat, STUDIES, strict=True):
        for name, colour, marker in zip(study.values, (RED, BLUE, GREEN), "so^", strict=True):
            curve = curves[f"{study.symbol} = {name}"]
            curve.draw(axes, color=colour, marker=marker, label=name)
            axes.axhline(curve.at(0).value, color=colour, linestyle="--", linewidth=0.8)
        parameter_axis(axes, RATES)
        axes.set(yscale="log", ylabel="encounter probability P")
        axes.legend(title=study.title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.set_figwidth(14)
    figure.suptitle("Arbacia punctulata with co-rotation. Blue is the base case, and dashes mark still water.")
    numbers = [row for curve in curves.values() for row in curve.rows()]
    return Reproduction(figure, numbers, _ratios(curves) + _trends(curves))


def _ratios(curves: dict[str, SimulatedSeries]) -> list[Finding]:
    findings = [
        Finding("Peak P over still water, base case", Claim.stated("13.6"), curves["ρ = 5"].gain(), cause=_NOISE)
    ]
    for study in STUDIES:
        cause = _DILUTE if study.parameter == "egg_density" else "As for the base case."
        for name, ratio in list(zip(study.values, study.paper_ratios, strict=True))[::2]:
            label = f"{study.symbol} = {name}"
            findings.append(Finding(f"The same, {label}", Claim.stated(ratio), curves[label].gain(), cause=cause))
    return findings


def _trends(curves: dict[str, SimulatedSeries]) -> list[Finding]:
    def peaks(first: str, second: str) -> Measured | str:
        upper, lower = curves[first].peak(), curves[second].peak()
        return upper.p.over(lower.p) if upper and lower else "no peak in the range"

    def still_water(first: str, second: str) -> Measured:
        return curves[first].at(0).over(curves[second].at(0))

    tenfold = Claim("an order of magnitude", 10**0.5, 10**1.5)
    return [
        Finding("Optimal α, t_max = 45 s (1/s)", Claim.stated("0.3"), curves["t_max = 45 s"].optimum()),
        Finding("Optimal α, t_max = 90 s (1/s)", Claim.stated("0.1"), curves["t_max = 90 s"].optimum()),
        Finding("Peak P at t_max = 90 s over 45 s", tenfold, peaks("t_max = 90 s", "t_max = 45 s")),
        Finding("Peak P at r_max = 10 mm over 30 mm", tenfold, peaks("r_max = 10 mm", "r_max = 30 mm")),
        Finding(
            "Peak P at c_b = 1 pM over 100 pM",
            Claim.unchanged("hardly affected"),
            peaks("c_b = 1 pM", "c_b = 100 pM"),
            cause="A lower threshold makes the plume that sperm sense larger, in flow as in still water.",
        ),
        Finding("Peak P at ρ = 10 over 2", Claim.unchanged("hardly affected"), peaks("ρ = 10", "ρ = 2")),
        Finding(
            "Still-water P at c_b = 100 pM over 1 pM",
            Claim.above(1),
            still_water("c_b = 100 pM", "c_b = 1 pM"),
            cause=_NOISE,
        ),
        Finding("Still-water P at ρ = 2 over 10", Claim.above(1), still_water("ρ = 2", "ρ = 10"), cause=_NOISE),
    ]
