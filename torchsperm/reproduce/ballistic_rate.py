"""The universal rate q̂(f) from backward integration, against forward simulation of straight swimmers."""

import math

from torchsperm.model.parameters import CUBIC_UM_PER_ML
from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario
from torchsperm.plotting.style import BLUE, GREY, RED, new_figure, parameter_axis
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.sampling.encounter import Encounter
from torchsperm.theory import Measured, ballistic_rate
from torchsperm.theory.ballistic import flow_ratio

_SIMULATED = (0, 2, 5, 15, 50)
_INTEGRATED = (0, 0.5, 1, 1.5, 2, 3, 5, 8, 15, 25, 50, 200, 1000)


def straight_swimmers(ratio: float) -> Scenario:
    """A scenario with that f, dilute and long enough for its encounters to come at the steady rate."""
    scenario = preset("arbacia", swimmer="ballistic", corotation=False, egg_density=1, exposure_time=280)
    return scenario.replace(shear_rate=ratio / flow_ratio(scenario.replace(shear_rate=1)))


def simulated_rate(encounter: Encounter) -> Measured:
    """q̂ from P = 1 − exp(−q·t)."""
    scenario = encounter.scenario
    swept = (
        scenario.egg_radius**2 * scenario.net_speed * scenario.exposure_time * scenario.egg_density / CUBIC_UM_PER_ML
    )
    return Measured(-math.log1p(-encounter.p), encounter.se / (1 - encounter.p)).times(1 / swept)


def reproduce(job: FigureJob) -> Reproduction:
    backward = dict(zip(_INTEGRATED, ballistic_rate(_INTEGRATED, paths=4096 if job.quick else 16384), strict=True))
    encounters = job.simulate(map(straight_swimmers, _SIMULATED), 0.01, 10_000_000)
    forward = dict(zip(_SIMULATED, map(simulated_rate, encounters), strict=True))

    figure, axes = new_figure(size=(7, 4.6))
    series = (("backward integration", backward, RED, "-"), ("forward simulation", forward, BLUE, "o"))
    for label, rates, colour, line in series:
        axes.errorbar(list(rates), *zip(*rates.values(), strict=True), fmt=line, color=colour, label=label)
    axes.axhline(math.pi / 2, color=GREY, linestyle=":", label="π/2")
    parameter_axis(axes, _INTEGRATED, r"flow over swimming speed, $f = \alpha\,r_{egg}/(2 v_h)$")
    axes.set(ylabel=r"encounter rate $\hat q = q/(r_{egg}^2\,v_h\,\rho_{egg})$", ylim=(0, None))
    axes.set_title("Straight swimmers without co-rotation")
    axes.legend(frameon=False, loc="lower left")

    numbers = [
        {"series": label, "f": ratio, "rate": rate.value, "rate_se": rate.error}
        for label, rates, _, _ in series
        for ratio, rate in rates.items()
    ]
    findings = [
        Finding(
            "q̂ at f = 0", Claim.stated(f"{math.pi:.4f}")._replace(text="π"), forward[0], note="Forward simulation."
        ),
        Finding(
            f"q̂ at f = {_INTEGRATED[-1]}",
            Claim("tends to 0", 0, 0.1),
            backward[_INTEGRATED[-1]],
            note="Backward integration.",
            cause="Fast rotation averages out swimming in the plane of shear, but not along z, which leaves π/2.",
        ),
    ]
    return Reproduction(figure, numbers, findings)
