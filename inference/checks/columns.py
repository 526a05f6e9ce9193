"""The table's unused columns, as patterns that the residuals might follow."""

import math
import re
from dataclasses import dataclass

import numpy as np

from torchsperm.inference.checks.residuals import Residuals
from torchsperm.inference.model.joint import Model
from torchsperm.inference.observations.grouping import MOST_NUMERIC_LEVELS, Factor, numbers_of
from torchsperm.tables.table import FileColumn

_BATCH_WORDS = re.compile(
    r"(?<![a-z])(?:(?:fe)?male|dam|sire|mother|father|parent|donor|pair|cross|family|genotype|colony|individual|animal|"
    r"clutch|spawn|batch|block|day|date|night|run|trial|experiment|exp|series|rep|replicate|tank|plate|vial|id)s?(?![a-z])"
)
_FEWEST_LEVELS_OF_A_BATCH = 7
_MOST_LEVELS = 200
_RESTATES = 0.995  # the correlation at which a column is another one again


@dataclass(frozen=True, eq=False)
class Suspect:
    """An unused column, the option that would model it, and the `patterns` [rows, columns] that it could cause."""

    name: str
    option: str
    patterns: list[np.ndarray]
    is_complete: bool

    @property
    def rank(self) -> int:
        """Which explanation is the likeliest cause: 0 for a treatment, then a cross, a parent, and any other batch."""
        words = ("cross|pair", "^(?:(?:fe)?male|dam|sire|mother|father)", "")
        matches = [bool(re.search(word, self.name, re.IGNORECASE)) for word in words]
        return 0 if self.option == "by" else 1 + matches.index(True)

    def log_p(self, residuals: Residuals) -> float | None:
        """Of its strongest pattern, on the rate or on the plateau, allowing for their number."""
        tests = [
            residuals.of_a_pattern(direction[:, None] * pattern)
            for pattern in self.patterns
            for direction in residuals.directions
        ]
        found = [test.log_p for test in tests if test]
        return min(min(found) + math.log(len(found)), 0.0) if found else None


def suspects(model: Model) -> list[Suspect]:
    """Each column that the model does not use and that neither restates the outcome nor the conditions."""
    measurements = model.measurements
    table, found = measurements.table, []
    named = [table.column(name) for name in model.problem.terms.columns]
    ignored = ("series",) if measurements.scenario else ("series", "chemotaxis", "egg_density", "exposure_time")
    headers = [column.header for column in table.file_columns]
    for number, column in enumerate(table.file_columns, start=1):
        factor = Factor.of([column], measurements)
        if column in named or column.role not in (None, *ignored) or len(set(factor.levels) - {""}) < 2:
            continue
        if column.role is None and _restates(column, factor, model):
            continue
        is_batch = bool(_BATCH_WORDS.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.header).casefold()))
        is_batch &= not re.search(r"age|treat|temp", column.header, re.IGNORECASE)
        is_batch |= column.numbers is None and len(factor.levels) >= _FEWEST_LEVELS_OF_A_BATCH
        patterns = []
        most_levels = _MOST_LEVELS if is_batch or column.numbers is None else MOST_NUMERIC_LEVELS
        if len(factor.levels) <= min(most_levels, 2 * len(factor.level) / 3):
            patterns.append(np.eye(len(factor.levels))[factor.level])
        option = "batch" if is_batch else "by"
        if column.numbers is not None and not (patterns and (is_batch or len(factor.levels) == 2)):
            option = option if patterns else "dose"
            numbers = numbers_of(column, measurements)
            patterns.append(
                np.c_[np.ones(len(numbers)), np.nan_to_num((numbers - np.nanmean(numbers)) / np.nanstd(numbers))]
            )
        if patterns:
            name = column.header if headers.count(column.header) == 1 else str(number)
            found.append(Suspect(name, option, patterns, "" not in factor.levels))
    return found


def _restates(column: FileColumn, factor: Factor, model: Model) -> bool:
    """Whether it is the outcome in another form, or only numbers the conditions."""
    measurements = model.measurements
    condition = measurements.condition.numpy()
    conditions = Factor("", list(map(str, np.unique(condition))), condition)
    if len(factor.levels) > 2 and factor.is_constant_within(conditions) and conditions.is_constant_within(factor):
        return True
    if column.numbers is None or len(factor.levels) < 3:
        return False
    numbers, rows = numbers_of(column, measurements), len(condition)
    fraction, sperm = measurements.observed[:rows].numpy(), measurements.conditions.sperm.numpy()[condition]
    others = [fraction, np.arcsin(np.sqrt(fraction)), np.log(fraction.clip(1e-3, 1 - 1e-3) / (1 - fraction).clip(1e-3))]
    if measurements.total is not None:
        others += [share * measurements.total.numpy() for share in (fraction, 1 - fraction)]
    others += [sperm, np.log(sperm.clip(min=1e-30))]
    known = ~np.isnan(numbers) & (sperm > 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return known.sum() > 2 and any(
            abs(np.corrcoef(numbers[known], other[known])[0, 1]) > _RESTATES for other in others
        )
