"""Simulated P against the shear rate, and what is read off such a curve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import CubicSpline, PchipInterpolator

from torchsperm.sampling.encounter import Encounter
from torchsperm.sampling.estimator import Array
from torchsperm.theory import Measured, TheoryCurve

_RESAMPLES, _FINE_NODES = 400, 2001
# Two interpolants that treat a peak differently. Their difference counts as error.
_INTERPOLANTS = (CubicSpline, PchipInterpolator)


class Peak(NamedTuple):
    """The optimum of a curve."""

    shear_rate: Measured
    p: Measured


@dataclass(frozen=True)
class SimulatedSeries:
    """Encounters at rising shear rates."""

    label: str
    encounters: list[Encounter]

    @property
    def rates(self) -> Array:
        return np.array([encounter.scenario.shear_rate for encounter in self.encounters])

    def values(self, fertilized: bool = False) -> Array:
        """P, or the fraction of eggs fertilized, in one row, and its errors in another."""
        pairs = [(e.p_fertilization, e.p_fertilization_se) if fertilized else (e.p, e.se) for e in self.encounters]
        return np.array(pairs).T

    def at(self, rate: float, fertilized: bool = False) -> Measured:
        """The value at one of the simulated shear rates."""
        return Measured(*self.values(fertilized)[:, self.rates.tolist().index(rate)].tolist())

    def peak(self) -> Peak | None:
        """The optimum, or None unless P stands two standard errors above still water and both ends of the range."""
        values, errors = self.values()
        top, ends = values.argmax(), [0, int(np.argmax(self.rates > 0)), -1]
        if (values[top] - values[ends] <= 2 * np.hypot(errors[top], errors[ends])).any():
            return None
        return Peak(
            self._read(lambda rates, p, _: rates[p.argmax()], fertilized=False),
            self._read(lambda _, p, __: p.max(), fertilized=False),
        )

    def optimum(self) -> Measured | str:
        peak = self.peak()
        return peak.shear_rate if peak else "no peak in the range"

    def gain(self) -> Measured | str:
        """P at the optimum over P in still water."""
        peak = self.peak()
        return peak.p.over(self.at(0)) if peak else "no peak in the range"

    def falls_to(self, share: float, fertilized: bool = False) -> Measured | str:
        """The lowest shear rate at which the curve falls through this share of its value in still water."""

        def crossing(rates: Array, values: Array, still: float) -> float:
            above = values > share * still
            return float(next(iter(rates[1:][above[:-1] & ~above[1:]]), math.nan))

        rate = self._read(crossing, fertilized)
        return f"not up to {self.rates[-1]:g}/s" if math.isnan(rate.value) else rate

    def _read(self, feature: Callable[[Array, Array, float], float], fertilized: bool) -> Measured:
        """A feature of (shear rates, interpolated values, value in still water), with its error by resampling."""
        values, errors = self.values(fertilized)
        noise = np.random.default_rng(0).standard_normal((_RESAMPLES, len(values)))
        samples = np.maximum(np.vstack([values, values + errors * noise]), errors / 2)
        flowing = self.rates > 0
        nodes = np.log(self.rates[flowing])
        fine = np.linspace(nodes[0], nodes[-1], _FINE_NODES)
        smooth, stiff = (np.exp(kind(nodes, np.log(samples[:, flowing]), axis=1)(fine)) for kind in _INTERPOLANTS)
        found = np.array(
            [feature(np.exp(fine), curve, still) for curve, still in zip(smooth, samples[:, 0], strict=True)]
        )
        if math.isnan(found[0]):
            return Measured(math.nan, math.nan)
        interpolation = np.nan_to_num(found[0] - feature(np.exp(fine), stiff[0], samples[0, 0])) / 2
        return Measured(float(found[0]), math.hypot(np.nanstd(found), interpolation))

    def draw(self, axes: Axes, fertilized: bool = False, scale: float = 1.0, **style: Any) -> None:
        """Points with one standard error."""
        values, errors = self.values(fertilized) * scale
        usual: dict[str, Any] = {"marker": "o", "capsize": 2, "linewidth": 1.0, "label": self.label}
        axes.errorbar(self.rates, values, errors, **usual | style)

    def rows(self, **labels: Any) -> list[dict[str, Any]]:
        """The numbers, for a tidy table."""
        return [
            {**labels, "series": self.label, "shear_rate": e.scenario.shear_rate}
            | {"p_encounter": e.p, "p_encounter_se": e.se}
            | {"p_fertilization": e.p_fertilization, "p_fertilization_se": e.p_fertilization_se}
            for e in self.encounters
        ]


def theory_rows(curve: TheoryCurve, label: str) -> list[dict[str, Any]]:
    """A theory's numbers, in the columns of `Curve.rows`."""
    fertilized = curve.p_fertilization
    return [
        {"series": label, "shear_rate": rate, "p_encounter": curve.p_encounter[index]}
        | {"p_fertilization": None if fertilized is None else fertilized[index]}
        for index, rate in enumerate(curve.shear_rates)
    ]
