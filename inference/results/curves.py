"""The fitted curves and the fitted value of each observation, with 95 % credible bands."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsperm.inference.methods.profile import LEVEL
from torchsperm.inference.model.joint import Model, Values
from torchsperm.inference.model.prediction import Conditions, Prediction
from torchsperm.inference.observations.measurements import Measurements
from torchsperm.inference.observations.summaries import ChemotaxisRatio, CollapseOnset, Summaries
from torchsperm.inference.surface.interpolation import Axis
from torchsperm.model.parameters import DISSIPATION, PARAMETERS
from torchsperm.model.scenario import shear_from_dissipation

CURVE_COLUMNS = ("quantity", "series", "x_name", "x", "estimate", "low", "high")
X_LABELS = {
    "shear_rate": PARAMETERS["shear_rate"].label,
    "dissipation": DISSIPATION.label,
    "sperm_per_egg": "sperm per egg",
    "exposure_time": PARAMETERS["exposure_time"].label,
}
_POINTS = 80
_MOST_SERIES = 7
_SERIES_WORDS = {
    "shear_rate": "α = {:g}/s",
    "dissipation": "ε = {:g} m²/s³",
    "sperm_per_egg": "{:g} sperm per egg",
    "exposure_time": "{:g} s",
    "egg_density": "{:g} eggs/ml",
}
_CHEMOTAXIS_WORDS = {True: "with chemotaxis", False: "without chemotaxis"}


def tabulate(model: Model, joint: Values, best: Values | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The curves and the observations. Their estimates are the model at `best`, or else the posterior median."""
    bands = _Bands(model, joint, best)
    observations = model.experiment.observations
    fitted = pd.DataFrame(bands.of(observations.expected)).add_prefix("fitted_")
    if isinstance(observations, Summaries):
        rows = pd.DataFrame([vars(statistic) for statistic in observations.statistics])
        rows = rows.rename(columns={"label": "statistic", "value": "observed", "tolerance": "observed_se"})
        curves = _summary_curves(bands, observations)
    else:
        rows, curves = _measured_curves(bands, observations)
    table = pd.concat(curves, ignore_index=True) if curves else pd.DataFrame(columns=list(CURVE_COLUMNS))
    return table, pd.concat([rows, fitted], axis=1)


class _Bands:
    def __init__(self, model: Model, joint: Values, best: Values | None) -> None:
        self.model, self.joint, self.best = model, joint, best
        self.scenario = model.experiment.scenario

    def of(self, quantity: Callable[[Prediction], Tensor]) -> dict[str, np.ndarray]:
        def evaluate(chosen: Tensor) -> Tensor:
            return quantity(self.model.predict({name: value[chosen] for name, value in self.joint.items()}))

        draws = self.model.in_batches(evaluate, torch.arange(len(next(iter(self.joint.values())))))
        low, median, high = np.quantile(draws.numpy(), [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2], axis=0)
        estimate = median if self.best is None else quantity(self.model.predict(self.best))[0].numpy()
        return {"estimate": estimate, "low": low, "high": high}

    def curve(
        self, quantity: str, series: str, x_name: str, x: np.ndarray, function: Callable[[Prediction], Tensor]
    ) -> pd.DataFrame:
        return pd.DataFrame({"quantity": quantity, "series": series, "x_name": x_name, "x": x} | self.of(function))

    def fertilization(self, series: str, x_name: str, x: np.ndarray, conditions: Conditions) -> pd.DataFrame:
        return self.curve("p_fertilization", series, x_name, x, lambda model: model.fertilization(conditions))


def _spaced(low: float, high: float, lowest_positive: float) -> np.ndarray:
    axis = Axis("x", (low, high), lowest_positive)
    return np.array([low, *np.clip(axis.between(low, high, _POINTS, digits=8), low, high), high])


def _summary_curves(bands: _Bands, summaries: Summaries) -> list[pd.DataFrame]:
    scenario = bands.scenario
    axis = bands.model.surface.sheet(scenario.steers)[0].axes[0]
    shear = _spaced(0, axis.nodes[-1], axis.scale)
    if any(isinstance(statistic, ChemotaxisRatio) for statistic in summaries.statistics):
        # Ratios say nothing about p_f, so P_fert itself would only show its prior.
        curves = [bands.curve("chemotaxis_ratio", "", "shear_rate", shear, lambda model: model.chemotaxis_ratio(shear))]
        for on, words in _CHEMOTAXIS_WORDS.items():

            def encounter(model: Prediction, on: bool = on) -> Tensor:
                return model.encounter(Conditions.of(scenario, shear, steers=on))

            curves.append(bands.curve("p_encounter", words, "shear_rate", shear, encounter))
        return curves

    curves = [bands.fertilization("", "shear_rate", shear, Conditions.of(scenario, shear))]
    if any(isinstance(statistic, CollapseOnset) for statistic in summaries.statistics):
        samples = [bands.joint, bands.best or bands.joint]
        largest_a = max(bands.model.predict(values).parameter("a").max().item() for values in samples)
        top = (axis.nodes[-1] / shear_from_dissipation(1.0, largest_a, scenario.viscosity)) ** 2
        x = np.geomspace(top * 1e-5, top, _POINTS)
        curves.insert(0, bands.fertilization("", "dissipation", x, Conditions.of(scenario, x, "dissipation")))
    return curves


def _measured_curves(bands: _Bands, measurements: Measurements) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """One curve along the column with the most values, for each combination of the others."""
    flow_name = measurements.conditions.flow_name
    rows = measurements.rows.assign(observed=measurements.observed.numpy(), observed_se=measurements.errors.numpy())
    rows = rows.drop(columns=["fraction", "fraction_se"], errors="ignore")
    x_name = max((flow_name, "sperm_per_egg", "exposure_time"), key=lambda name: rows[name].nunique())
    others = [name for name in (flow_name, "sperm_per_egg", "exposure_time", "egg_density") if name != x_name]
    varied = [name for name in others if rows[name].nunique() > 1]
    groups = rows.groupby(["chemotaxis", *others])
    rows["curve"] = ""
    if groups.ngroups > _MOST_SERIES or rows[x_name].nunique() == 1:
        return rows, []

    curves = []
    for (chemotaxis, *values), group in sorted(groups, key=lambda item: not item[0][0]):  # chemotaxis first
        fixed: dict[str, Any] = dict(zip(others, values, strict=True))
        words = [_CHEMOTAXIS_WORDS[bool(chemotaxis)], *(_SERIES_WORDS[name].format(fixed[name]) for name in varied)]
        rows.loc[group.index, "curve"] = series = ", ".join(words)
        positive = rows[x_name][rows[x_name] > 0]
        x = _spaced(group[x_name].min(), group[x_name].max(), positive.min())
        fixed[x_name] = x
        steers = bands.scenario.replace(chemotaxis=bool(chemotaxis)).steers
        conditions = Conditions.of(bands.scenario, fixed.pop(flow_name), flow_name, steers=steers, **fixed)
        curves.append(bands.fertilization(series, x_name, x, conditions))
    return rows, curves
