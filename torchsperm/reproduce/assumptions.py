"""Three simplifications that the paper says do not matter: a static field, a steady flow, and isotropic re-entry."""

import dataclasses
import math

import numpy as np
from matplotlib.axes import Axes

from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario
from torchsperm.plotting.reproduction import PER_MILLE, RARE_ENCOUNTER_LABEL
from torchsperm.plotting.style import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, new_figure, parameter_axis
from torchsperm.reproduce import abalone, parameter_study, purpuratus
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.reproduce.series import SimulatedSeries
from torchsperm.theory import Measured

_UNSTEADY_RATES, _REALISATIONS = (0.03, 0.1, 0.3, 0.8, 1.5), 3
_NEAR_OPTIMUM = 0.3
# Where eggs are crowded, sperm re-enter many times.
_CROWDED = {"abalone": ((1, 4, 10), abalone.PRECISION), "purpuratus": ((30, 100, 300), purpuratus.PRECISION)}


def reproduce(job: FigureJob) -> Reproduction:
    base = parameter_study.base_case()
    # The unsteady flow's field is a point source's, so the steady ones that it is compared with must be too.
    point = base.replace(field="point-source")
    scenarios = {
        "base case, jeffery re-entry": base.replace(reentry="jeffery"),
        "base case, uniform re-entry": base,
        "static field, steady flow": point,
        "growing field, steady flow": point.replace(evolving_field=True),
    }
    curves = job.curves(scenarios, parameter_study.RATES, *parameter_study.PRECISION)
    weighted, uniform, usual, growing = curves.values()
    unsteady = _unsteady(job, base.replace(flow="unsteady", evolving_field=True), growing)
    pairs = {"arbacia, base case": (weighted, uniform)}
    for name, (rates, precision) in _CROWDED.items():
        variants = {f"{name}, {kind} re-entry": preset(name, reentry=kind) for kind in ("jeffery", "uniform")}
        first, second = job.curves(variants, rates, *precision).values()
        pairs[name] = (first, second)

    figure, (by_model, by_reentry) = new_figure(1, 2, (6.4, 4.6))
    for curve, colour, marker in ((usual, BLUE, "o"), (growing, GREEN, "^"), (unsteady, RED, "s")):
        curve.draw(by_model, scale=PER_MILLE, color=colour, marker=marker)
    parameter_axis(by_model, parameter_study.RATES)
    by_model.set(ylabel=RARE_ENCOUNTER_LABEL, title="arbacia, base case with a point source")
    by_model.set_ylim(0, 1.3 * by_model.get_ylim()[1])
    by_model.legend(frameon=False, loc="upper left")
    _draw_reentry(by_reentry, pairs)

    shown = [usual, growing, unsteady, *(curve for pair in pairs.values() for curve in pair)]
    findings = _field_and_flow(usual, growing, unsteady) + _reentry(pairs)
    return Reproduction(figure, [row for curve in shown for row in curve.rows()], findings)


def _unsteady(job: FigureJob, scenario: Scenario, steady: SimulatedSeries) -> SimulatedSeries:
    """The mean over realisations of the flow. Still water is the same as for the steady flow."""
    realisations = {f"{k}": scenario.replace(flow_seed=k) for k in range(_REALISATIONS)}
    curves = job.curves(realisations, _UNSTEADY_RATES, 0.05, 10_000).values()
    means = []
    for encounters in zip(*(curve.encounters for curve in curves), strict=True):
        p, scatter = Measured.mean_of(e.p for e in encounters)
        # So few realisations can agree by chance, more closely than their sampling errors allow.
        sampling = math.hypot(*(e.se for e in encounters)) / len(encounters)
        means.append(dataclasses.replace(encounters[0], p=p, se=max(scatter, sampling)))
    return SimulatedSeries("growing field, unsteady flow", [steady.encounters[0], *means])


def _ratio(first: SimulatedSeries, second: SimulatedSeries, rate: float) -> Measured:
    return first.at(rate).over(second.at(rate))


def _optimum_ratio(first: SimulatedSeries, second: SimulatedSeries) -> Measured | str:
    upper, lower = first.peak(), second.peak()
    return upper.shear_rate.over(lower.shear_rate) if upper and lower else "no peak in the range"


def _draw_reentry(axes: Axes, pairs: dict[str, tuple[SimulatedSeries, SimulatedSeries]]) -> None:
    for (name, pair), colour, marker in zip(pairs.items(), (BLUE, ORANGE, PURPLE), "os^", strict=True):
        rates = pair[0].rates[pair[0].rates > 0]
        ratios, errors = np.array([_ratio(*pair, rate) for rate in rates]).T
        axes.errorbar(rates, ratios, errors, fmt=marker, color=colour, capsize=2, label=name)
    axes.axhline(1, color=GREY, linewidth=0.8)
    parameter_axis(axes, [rate for curve, _ in pairs.values() for rate in curve.rates if rate])
    axes.set(ylabel="P with weighted over uniform re-entry", title="Jeffery-weighted re-entry")
    axes.margins(y=0.3)
    axes.legend(frameon=False, loc="upper left")


def _field_and_flow(usual: SimulatedSeries, growing: SimulatedSeries, unsteady: SimulatedSeries) -> list[Finding]:
    same, similar = Claim.unchanged("no different"), Claim.unchanged("expected to be similar")
    smaller = "The plume never reaches a steady state: its edge advances throughout the exposure."
    tumbling = "At D_rot = π·α the flow's axes turn faster than it stretches, so no long filament forms."
    at = f"at {_NEAR_OPTIMUM}/s"
    return [
        Finding("P with a growing over a static field, in still water", same, _ratio(growing, usual, 0), cause=smaller),
        Finding(f"The same {at}", same, _ratio(growing, usual, _NEAR_OPTIMUM), cause=smaller),
        Finding("Optimal α with a growing over a static field", same, _optimum_ratio(growing, usual)),
        Finding("Peak P over still water, with a growing field", Claim.above(1), growing.gain()),
        Finding(
            f"P in unsteady over steady flow {at}",
            similar,
            _ratio(unsteady, growing, _NEAR_OPTIMUM),
            note=f"Both with a growing field; the mean of {_REALISATIONS} realisations.",
            cause=tumbling,
        ),
        Finding(
            f"The same at {_UNSTEADY_RATES[-1]}/s",
            similar,
            _ratio(unsteady, growing, _UNSTEADY_RATES[-1]),
            cause=tumbling,
        ),
        Finding("Optimal α in unsteady over steady flow", similar, _optimum_ratio(unsteady, growing), cause=tumbling),
    ]


def _reentry(pairs: dict[str, tuple[SimulatedSeries, SimulatedSeries]]) -> list[Finding]:
    negligible, base = Claim.unchanged("negligible"), next(iter(pairs.values()))
    findings = [
        Finding(f"P with Jeffery over uniform re-entry at {_NEAR_OPTIMUM}/s", negligible, _ratio(*base, _NEAR_OPTIMUM)),
        Finding("Optimal α with Jeffery over uniform re-entry", negligible, _optimum_ratio(*base)),
    ]
    for name, (rates, _) in _CROWDED.items():
        ratio = _ratio(*pairs[name], rates[1])
        findings.append(Finding(f"P with Jeffery over uniform re-entry, {name} at {rates[1]}/s", negligible, ratio))
    return findings
