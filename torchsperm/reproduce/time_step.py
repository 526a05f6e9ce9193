"""The collapse of P at high shear without co-rotation, against the time step."""

from torchsperm.model.presets import preset
from torchsperm.model.time_step import time_step
from torchsperm.model.validity import euler_drift
from torchsperm.plotting.style import BLUE, ORANGE, RED, new_figure, parameter_axis
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.theory import Measured, encounter_theory

SHEAR_RATE = 200
_STEP_SCALES = {"paper": (1, 0.5, 0.2, 0.1, 0.05), "accurate": (2, 1, 0.5, 0.2)}
_STYLES = {"paper": ("Euler (the paper's scheme)", ORANGE, "s-"), "accurate": ("Runge–Kutta (the default)", BLUE, "o-")}
_MS_PER_S = 1000


def reproduce(job: FigureJob) -> Reproduction:
    base = preset("purpuratus", corotation=False, shear_rate=SHEAR_RATE)
    keys = [(scheme, scale) for scheme, scales in _STEP_SCALES.items() for scale in scales]
    encounters = job.simulate([base.replace(scheme=scheme, step_scale=scale) for scheme, scale in keys], 0.02, 4000)
    numbers = [
        {"scheme": e.scenario.scheme, "time_step": time_step(e.scenario), "p_encounter": e.p, "p_encounter_se": e.se}
        for e in encounters
    ]

    figure, axes = new_figure(size=(7, 4.6))
    for scheme, (label, colour, line) in _STYLES.items():
        steps, p, errors = zip(
            *((_MS_PER_S * time_step(e.scenario), e.p, e.se) for e in encounters if e.scenario.scheme == scheme),
            strict=True,
        )
        axes.errorbar(steps, p, errors, fmt=line, color=colour, capsize=2, label=label)
    axes.axhline(encounter_theory(base, [SHEAR_RATE]).p_encounter[0], color=RED, label="ballistic theory")
    parameter_axis(axes, [_MS_PER_S * time_step(e.scenario) for e in encounters], "time step (ms)")
    axes.set(ylabel="encounter probability P", ylim=(0, None))
    axes.set_title(f"S. purpuratus at α = {SHEAR_RATE}/s, without co-rotation")
    axes.legend(frameon=False, loc="lower left")

    p_of = {key: Measured(e.p, e.se) for key, e in zip(keys, encounters, strict=True)}
    finding = Finding(
        f"P with Euler at 1 ms over P at 0.1 ms, at {SHEAR_RATE}/s",
        Claim.unchanged("consistent in test cases"),
        p_of["paper", 1].over(p_of["paper", 0.1]),
        cause=f"Euler's step spirals away from the turning egg at r_egg·α²·dt/8 = "
        f"{euler_drift(base.replace(scheme='paper')):.0f} µm/s, and the sperm advance at {base.net_speed:.0f} µm/s.",
    )
    return Reproduction(figure, numbers, [finding])
