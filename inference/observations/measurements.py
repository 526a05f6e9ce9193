"""Measurements row by row: counts of eggs, or fractions with or without errors."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsperm.errors import InputError
from torchsperm.inference.model.prediction import Conditions, Prediction
from torchsperm.inference.observations import likelihood
from torchsperm.model.scenario import Scenario

MOST_ROWS = 5000
_POOLS_A_SERIES = 16
_SMALL_FRACTION = 0.02


@dataclass(frozen=True, eq=False)
class Measurements:
    """Rows sorted by condition, so that neighbours are alike.

    Attributes:
        rows: the table, with every column of the protocol filled in.
        conditions: the distinct conditions.
        condition: each row's place among them.
        observed: each row's fertilized fraction.
        total: each row's number of eggs, or None for fractions.
        errors: each fraction's stated standard error, NaN if there is none.
    """

    rows: pd.DataFrame
    conditions: Conditions
    condition: Tensor
    observed: Tensor
    total: Tensor | None
    errors: Tensor

    @classmethod
    def of(cls, rows: pd.DataFrame, scenario: Scenario) -> "Measurements":
        """From the rows of a `Table`. Where it has no column, `scenario` gives the value."""
        if len(rows) > MOST_ROWS:
            raise InputError(f"The table has {len(rows)} rows; a fit takes at most {MOST_ROWS}. Pool the replicates.")
        flow_name = "dissipation" if "dissipation" in rows else "shear_rate"
        rows = _with_protocol(rows, scenario, flow_name)
        keys = ["chemotaxis", flow_name, "sperm_per_egg", "exposure_time", "egg_density"]
        rows = rows.sort_values(keys, kind="stable", ignore_index=True)
        distinct, condition = np.unique(rows[keys].to_numpy(float), axis=0, return_inverse=True)
        steers, flow, sperm_per_egg, exposure_time, egg_density = distinct.T
        conditions = Conditions.of(
            scenario,
            flow,
            flow_name,
            steers=steers * scenario.replace(chemotaxis=True).steers,
            egg_density=egg_density,
            exposure_time=exposure_time,
            sperm_per_egg=sperm_per_egg,
        )
        total = _column(rows, "total") if "total" in rows else None
        observed = _column(rows, "fraction") if total is None else _column(rows, "fertilized") / total
        errors = _column(rows, "fraction_se") if "fraction_se" in rows else torch.full_like(observed, math.nan)
        return cls(rows, conditions, torch.as_tensor(condition.ravel()), observed, total, errors)

    def expected(self, prediction: Prediction) -> Tensor:
        """Each row's fertilization probability, [batch, rows]."""
        return prediction.fertilization(self.conditions)[:, self.condition]

    def log_prob(self, observed: Tensor, expected: Tensor, overdispersion: Tensor) -> Tensor:
        """Each row's log-likelihood."""
        if self.total is None:
            return likelihood.fraction_log_prob(observed, self.errors, expected, overdispersion)
        return likelihood.beta_binomial_log_prob((observed * self.total).round(), self.total, expected, overdispersion)

    def variance(self, expected: Tensor, overdispersion: Tensor) -> Tensor:
        """Each row's variance."""
        if self.total is None:
            return likelihood.fraction_variance(self.errors, expected, overdispersion)
        return likelihood.count_variance(self.total, expected, overdispersion)

    def draw(self, expected: Tensor, overdispersion: Tensor, rng: np.random.Generator) -> Tensor:
        """Synthetic repeats of the experiment."""
        if self.total is None:
            return likelihood.draw_normal(expected, self.variance(expected, overdispersion), rng)
        return likelihood.draw_counts(self.total, expected, overdispersion, rng) / self.total

    def features(self, observed: Tensor) -> Tensor:
        """What the neural network sees of a table: the level of each pool of like rows, and the scatter."""
        member = self._pools
        if self.total is None:
            weight = 1 / likelihood.fraction_variance(self.errors, torch.tensor(0.5), 1e-3)
            pooled = (observed * weight) @ member / (weight @ member)
            levels = torch.asinh(pooled / _SMALL_FRACTION) - torch.asinh((1 - pooled) / _SMALL_FRACTION)
        else:
            pooled = ((observed * self.total) @ member + 0.5) / (self.total @ member + 1)
            # Sums of counts tell most if the scatter is binomial, and means of logarithms if it is much wider.
            own = torch.logit((observed * self.total + 0.25) / (self.total + 0.5)) @ member / member.sum(0)
            levels = torch.cat([torch.log(-torch.log1p(-pooled)), own], dim=-1)
        typical = pooled.clamp(0, 1) @ member.T
        spread = self.variance(typical, torch.tensor(1e-3)).sqrt()
        scatter = [(((observed - pooled @ member.T) / spread) ** 2).mean(-1, keepdim=True)]
        if 2 < len(member) < 2 * member.shape[1]:  # few replicates: only the roughness of the series shows the scatter
            scatter.append((observed.diff(n=2) / spread[:, 1:-1]).abs().median(-1, keepdim=True).values ** 2)
        return torch.cat([levels, *(torch.log(part + 0.1) for part in scatter)], dim=-1)

    @functools.cached_property
    def _pools(self) -> Tensor:
        """Which pool each row is in, [rows, pools]: one a condition, or one for several neighbouring conditions."""
        steers = self.conditions.steers.numpy()
        series = [np.flatnonzero(steers == on) for on in np.unique(steers)]
        pools = [pool for chosen in series for pool in np.array_split(chosen, min(len(chosen), _POOLS_A_SERIES))]
        return torch.as_tensor(np.stack([np.isin(self.condition.numpy(), pool) for pool in pools], axis=1)).double()


def _column(rows: pd.DataFrame, name: str) -> Tensor:
    return torch.tensor(rows[name].to_numpy(float))


def _with_protocol(rows: pd.DataFrame, scenario: Scenario, flow_name: str) -> pd.DataFrame:
    defaults = {name: getattr(scenario, name) for name in ("chemotaxis", "egg_density", "exposure_time")}
    rows = rows.assign(**{name: value for name, value in (defaults | {flow_name: 0.0}).items() if name not in rows})
    scenario.replace(egg_density=float(rows["egg_density"].max()))  # refuses eggs that do not fit into the water
    if "sperm_per_egg" in rows:
        return rows
    if "sperm_density" not in rows and not scenario.sperm_density:
        raise InputError("The fit needs a sperm density above 0: add a sperm_density column, or --set sperm_density=.")
    return rows.assign(sperm_per_egg=rows.get("sperm_density", scenario.sperm_density) / rows["egg_density"])
