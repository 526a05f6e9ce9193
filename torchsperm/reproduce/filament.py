"""The filament's shape against the computed field, and the scaling laws of its parameters."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from torchsperm.model.parameters import UM_PER_MM
from torchsperm.model.presets import preset
from torchsperm.model.scenario import Scenario
from torchsperm.plotting.style import BLUE, GREEN, PURPLE, RED, new_figure, parameter_axis
from torchsperm.reproduce.findings import Claim, Finding
from torchsperm.reproduce.job import FigureJob, Reproduction
from torchsperm.reproduce.plume import SHEAR_RATE
from torchsperm.studies.point_values import concentration
from torchsperm.theory import Filament, Measured, eddy_lifetime, fit_filament, scaling_exponents
from torchsperm.theory.filament import oldest_puff

_TIMES, _RATES = (90, 180, 360), (0.03, 0.1, 0.3, 1)
_WINDOWS = (1.5, 2, 3)  # how far each fit reaches, in lengths of the oldest puff
_SPREAD = "The error is the scatter over fit windows and shear rates."


def reproduce(job: FigureJob) -> Reproduction:
    scenario = preset("arbacia", shear_rate=SHEAR_RATE)
    figure, (along, across, by_rate) = new_figure(1, 3, (4.9, 4.2))
    _draw_fit(along, across, scenario)
    similar, sensed = [], []
    for condition in (scenario.replace(shear_rate=rate) for rate in _RATES):
        similar.append([fit_filament(condition, window * oldest_puff(condition).length) for window in _WINDOWS])
        sensed.append(fit_filament(condition))
    numbers = [
        {"shear_rate": rate, "c0": f.c0, "k": f.k, "a_y": f.a_y, "length": f.length}
        | {"radius": float(f.radius(0)), "volume": f.volume}
        for rate, f in zip(_RATES, sensed, strict=True)
    ]
    for key, label, power in (
        ("volume", "volume (mm³)", 3),
        ("length", "length (mm)", 1),
        ("radius", "radius (mm)", 1),
    ):
        by_rate.plot(_RATES, [row[key] / UM_PER_MM**power for row in numbers], "o-", label=label)
    parameter_axis(by_rate, _RATES)
    by_rate.set(
        yscale="log", ylabel="size of the filament, $c \\geq c_b$", title="longer and thinner in stronger shear"
    )
    by_rate.legend(frameon=False)
    return Reproduction(figure, numbers, _laws_in_time(scenario) + _laws_in_shear(scenario, similar))


def _draw_fit(along: Axes, across: Axes, scenario: Scenario) -> None:
    filament = fit_filament(scenario)
    x = np.linspace(2 * scenario.egg_radius, filament.reach, 200)
    line = np.stack([x, filament.centre(x), 0 * x], axis=-1)
    along.semilogy(x / UM_PER_MM, concentration(scenario, line), color=BLUE, label="computed field")
    along.semilogy(x / UM_PER_MM, filament.concentration(line), "--", color=RED, label="fitted filament")
    along.set(xlabel="x (mm)", ylabel="attractant (nM)", title=f"centre line at α = {scenario.shear_rate}/s")

    middle = line[len(x) // 2]
    offsets = np.linspace(-3, 3, 121) * float(filament.sigma(middle[0]))
    for axis, name, colour in ((1, "along y", GREEN), (2, "along z", PURPLE)):
        points = middle + offsets[:, None] * np.eye(3)[axis]
        across.plot(offsets / UM_PER_MM, concentration(scenario, points), color=colour, label=name)
        across.plot(offsets / UM_PER_MM, filament.concentration(points), "--", color=RED)
    across.plot([], [], "--", color=RED, label="fit")
    across.set(xlabel="distance from the centre line (mm)", ylabel="attractant (nM)")
    across.set_title(f"cross-section at x = {middle[0] / UM_PER_MM:.0f} mm")
    along.legend(frameon=False)
    across.legend(frameon=False)


def _laws_in_time(scenario: Scenario) -> list[Finding]:
    fits = [
        scaling_exponents(scenario.replace(shear_rate=rate), _TIMES, window)
        for rate, window in itertools.product(_RATES[1:3], _WINDOWS)
    ]
    claims = {
        "k": ("Exponent δ_k", Claim.stated("1.5", "1.6")),
        "c0": ("Exponent δ_c0", Claim.stated("1.6", "1.8")),
        "slope": ("Exponent δ_y0", Claim.stated("0.9", "1.0")),
        "variance": ("Exponent of σ² in time", Claim.stated("1.0")),
    }
    ideal = scaling_exponents(scenario.replace(field="point-source"), _TIMES)
    notes = {
        "k": _SPREAD,
        "c0": f"A point source gives {ideal['c0']:.2f}. A self-similar plume has 3/2 for k and c₀, as the paper's own "
        "argument finds.",
    }
    return [
        Finding(quantity, claim, Measured.spread_of(fit[key] for fit in fits), notes.get(key, ""))
        for key, (quantity, claim) in claims.items()
    ]


def _laws_in_shear(scenario: Scenario, similar: list[list[Filament]]) -> list[Finding]:
    """`similar` holds a filament for each shear rate and window. The laws are for the slender ones."""
    rates, slender = _RATES[1:], similar[1:]

    def exponent(name: str) -> Measured:
        values = [[getattr(filament, name) for filament in fits] for fits in slender]
        return Measured.spread_of(-np.polyfit(np.log(rates), np.log(values), 1)[0])

    tilts = [f.slope * rate * scenario.exposure_time for rate, fits in zip(rates, slender, strict=True) for f in fits]
    growth = min(
        Measured.spread_of(after.volume / before.volume for before, after in zip(*pair, strict=True))
        for pair in itertools.pairwise(similar)
    )
    return [
        Finding("Slope of y₀ times α·t", Claim.stated("1.0", "1.4"), Measured.spread_of(tilts)),
        Finding(
            "Flattening a_y", Claim.stated("0.5", "0.6"), Measured.spread_of(f.a_y for fits in slender for f in fits)
        ),
        Finding("Exponent of 1/k in α", Claim.stated("1.0"), exponent("k")),
        Finding("Exponent of 1/c₀ in α", Claim.stated("1.0"), exponent("c0")),
        Finding(
            "Least growth of the filament's volume from one α to the next",
            Claim.above(1),
            growth,
            note=f"At {', '.join(map(str, _RATES))}/s.",
        ),
        Finding.closed_form("Eddy lifetime times α", "25", eddy_lifetime(1)),
    ]
