"""The rows of a table that a still-water fit uses."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchsperm.errors import InputError, unknown_name
from torchsperm.inference.observations import likelihood
from torchsperm.tables.report import Report

AXES = ("sperm_per_egg", "sperm_density")
# Egg densities this many times apart are a variable of the experiment, not its noise.
_EGG_DENSITY_SPREAD = 2.0


@dataclass(frozen=True, eq=False)
class Series:
    """Fertilization over `x`, the column `against` of `rows`. Counts have a `total`; fractions have None."""

    rows: pd.DataFrame
    against: str
    x: Tensor
    fraction: Tensor
    fraction_se: Tensor
    total: Tensor | None

    def log_prob(self, probability: Tensor, overdispersion: Tensor | float) -> Tensor:
        """The log-likelihood of each row."""
        if self.total is None:
            return likelihood.fraction_log_prob(self.fraction, self.fraction_se, probability, overdispersion)
        fertilized = (self.fraction * self.total).round()
        return likelihood.beta_binomial_log_prob(fertilized, self.total, probability, overdispersion)

    def variance(self, probability: Tensor, overdispersion: float) -> Tensor:
        """The variance of each row's fraction."""
        if self.total is None:
            return likelihood.fraction_variance(self.fraction_se, probability, overdispersion)
        return likelihood.count_variance(self.total, probability, overdispersion)


def still_water_series(rows: pd.DataFrame, against: str | None, report: Report) -> Series:
    """Take the rows of a `Table` that have sperm and no flow. `against` defaults to the first of `AXES` present."""
    if against is not None and against not in AXES:
        raise unknown_name("value of --against:", against, AXES)
    wanted = [against] if against else AXES
    against = next((name for name in wanted if name in rows), None)
    if against is None:
        raise InputError(
            f"A still-water fit needs a column of {' or '.join(wanted)}. Name it as in --column {wanted[-1]}=NAME."
        )
    for flow in {"shear_rate", "dissipation"} & set(rows):
        if (rows[flow] > 0).all():
            raise InputError(f"No row has {flow} = 0. Fit measurements in flow with `torchsperm infer --preset NAME`.")
        report.warn_rows(rows["row"][rows[flow] > 0], "Left out {rows} measured in flow.")
        rows = rows[rows[flow] == 0]

    if "total" in rows:
        rows = rows.assign(fraction=rows["fertilized"] / rows["total"])
    controls = rows[rows[against] == 0]
    if len(controls):
        report.notes.append(f"Controls without sperm say nothing about the rate. Left out: {len(controls)}.")
        contaminated = controls["row"][controls["fraction"] > 0]
        report.warn_rows(contaminated, "Eggs were fertilized without sperm in {rows}. The fit does not correct for it.")
    rows = rows[rows[against] > 0].reset_index(drop=True)
    if not rows[against].between(1e-30, 1e30).all():
        raise InputError(f"{against} reaches from {rows[against].min():g} to {rows[against].max():g}. Check its unit.")
    _warn_of_pooling(rows, against, report)

    def column(name: str) -> Tensor:
        return torch.tensor(rows[name].to_numpy(dtype=float))

    fraction = column("fraction")
    errors = column("fraction_se") if "fraction_se" in rows else torch.full_like(fraction, torch.nan)
    return Series(rows, against, column(against), fraction, errors, column("total") if "total" in rows else None)


def _warn_of_pooling(rows: pd.DataFrame, against: str, report: Report) -> None:
    for name in ("exposure_time", "chemotaxis", "series"):
        if name in rows and rows[name].nunique() > 1:
            report.warnings.append(f"One curve is fitted to rows that differ in {name}. --where {name}=VALUE selects.")
    eggs = rows.get("egg_density")
    if against == "sperm_per_egg" and eggs is not None and eggs.max() > _EGG_DENSITY_SPREAD * eggs.min():
        report.warnings.append(
            f"The egg density runs from {eggs.min():g} to {eggs.max():g}/ml, and the rate per sperm:egg ratio grows "
            "with it unless the eggs catch most of the sperm. Compare with --against sperm_density."
        )
