"""Fig. B: fertilization of Strongylocentrotus purpuratus in still water, against the number of sperm."""

import math

import numpy as np
import torch

from torchsperm.model.kinetics import fertilization_probability
from torchsperm.model.presets import preset
from torchsperm.plotting.reproduction import FERTILIZED_LABEL, draw_points
from torchsperm.plotting.style import BLUE, RED, new_figure
from torchsperm.reproduce.findings import CIRCULAR, Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.theory import Measured, encounter_theory

_SPERM_PER_EGG = np.geomspace(0.1, 1000, 65)
_MARK_EVERY = 4


def reproduce(job: FigureJob) -> Reproduction:
    scenario = preset("purpuratus", corotation=False)
    (simulated,) = job.simulate([scenario], 0.004, 100_000)
    ballistic = float(encounter_theory(scenario, [0]).p_encounter[0])
    theory, centre, low, high = (
        fertilization_probability(p, scenario.p_f, torch.from_numpy(_SPERM_PER_EGG)).numpy()
        for p in (ballistic, simulated.p, simulated.p - simulated.se, simulated.p + simulated.se)
    )
    errors = (high - low) / 2

    figure, axes = new_figure(size=(6.5, 4.4))
    axes.plot(_SPERM_PER_EGG, theory, color=RED, label="kinetics with the ballistic P")
    marked = (values[::_MARK_EVERY] for values in (_SPERM_PER_EGG, centre, errors))
    axes.errorbar(*marked, fmt="o", color=BLUE, mfc="white", label="kinetics with the simulated P")
    draw_points(axes, job.points, lambda rows: rows["sperm_per_egg"])
    axes.set(xscale="log", xlabel=r"sperm per egg, $\rho_{sperm}/\rho_{egg}$", ylabel=FERTILIZED_LABEL)
    axes.set_title(f"S. purpuratus in still water, at the paper's $p_f$ = {scenario.p_f:g}")
    axes.legend(frameon=False)

    numbers = [
        {"sperm_per_egg": ratio, "p_fertilization": value, "p_fertilization_se": error, "ballistic": expected}
        for ratio, value, error, expected in zip(_SPERM_PER_EGG, centre, errors, theory, strict=True)
    ]
    rate = -math.log1p(-ballistic) / scenario.exposure_time
    product = Measured(simulated.p, simulated.se).times(scenario.p_f)
    findings = [
        Finding.closed_form(
            "Boundary radius r_max (µm)", "2.4e2", scenario.r_max, "We derive it from the egg density."
        ),
        Finding.closed_form("Ballistic encounter rate q (1/s)", "0.02", rate),
        Finding(
            "p_f·P at p_f = 0.1",
            Claim.stated("0.09"),
            product,
            "Both are from the paper's own fit, so only P is tested.",
            kind=CIRCULAR,
        ),
    ]
    return Reproduction(figure, numbers, findings)
