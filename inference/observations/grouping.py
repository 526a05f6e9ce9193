"""Which treatment and which batches each row belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchsperm.errors import InputError
from torchsperm.inference.observations.measurements import Measurements
from torchsperm.tables.report import quoted
from torchsperm.tables.table import FileColumn

# A numeric column with more values than this is a dose, with one trend in place of a rate for each value.
MOST_NUMERIC_LEVELS = 8
_MOST_GROUPS = 40
_MOST_BATCHES = 200
_MOST_DOSES_REPORTED = 12
_DOSES_REPORTED_OF_MANY = 5


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels: its `levels` in the order of the file, and each row's `level` among them."""

    name: str
    levels: list[str]
    level: np.ndarray

    @classmethod
    def of(cls, columns: Sequence[FileColumn], measurements: Measurements) -> "Factor":
        """The combinations of the columns' labels."""
        places = measurements.rows.index.to_numpy()
        labels = pd.Series([", ".join(column.labels[place] for column in columns) for place in places], places)
        levels = list(labels.sort_index().unique())
        return cls(", ".join(column.header for column in columns), levels, pd.Index(levels).get_indexer(labels))

    def is_constant_within(self, other: "Factor") -> bool:
        """Whether the rows of one level of `other` always share a level of this."""
        return len(set(zip(self.level, other.level, strict=True))) == len(other.levels)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Treatments are what is reported: the combinations of the groups with the doses.

    Attributes:
        groups: each has parameters of its own.
        dose_spans: by column, its highest value less its lowest.
        doses: [rows, columns], in spans from the first treatment's.
        reported: the treatments that get estimates. Of very many doses, these are a few.
    """

    treatments: Factor
    groups: Factor
    dose_spans: dict[str, float]
    doses: np.ndarray
    batches: tuple[Factor, ...]
    reported: tuple[int, ...]

    @classmethod
    def of(cls, measurements: Measurements, by: Sequence[str], dose: Sequence[str], batch: Sequence[str]) -> "Grouping":
        """From the names of the columns. A design that cannot separate them is refused."""
        compared, given_doses, batches = ([measurements.table.column(n) for n in names] for names in (by, dose, batch))
        _check_columns(measurements, {"--by": compared, "--dose": given_doses, "--batch": batches})
        dosed = [column for column in compared if _is_a_dose(column, measurements)] + given_doses
        groups = Factor.of([column for column in compared if column not in dosed], measurements)
        if len(groups.levels) > _MOST_GROUPS:
            raise InputError(
                f"--by {quoted(groups.name)} makes {len(groups.levels)} treatments, and the limit is {_MOST_GROUPS}. "
                "Use --batch for individuals or days, or select with --where."
            )
        for group in set(groups.level) - set(groups.level[~measurements.is_control]):
            raise InputError(
                f"The treatment {quoted(groups.levels[group])} has only controls without sperm, so it has no rate. "
                "Give the controls their treatments' labels, or select the others with --where."
            )
        treatments = Factor.of([*compared, *given_doses], measurements)
        numbers = np.array([numbers_of(column, measurements) for column in dosed]).reshape(-1, len(groups.level)).T
        spans = np.ptp(numbers, axis=0)
        doses = (numbers - numbers[treatments.level.argmin()]) / spans
        design = np.hstack([np.eye(len(groups.levels))[groups.level], doses])
        if np.linalg.matrix_rank(design) < design.shape[1]:
            raise InputError(
                f"The dose is confounded with the other treatments in {quoted(treatments.name)}. Drop one."
            )
        factors = tuple(Factor.of([column], measurements) for column in batches)
        _check_batches(factors, design, treatments)
        named_spans = {column.header: float(span) for column, span in zip(dosed, spans, strict=True)}
        return cls(treatments, groups, named_spans, doses, factors, _reported(treatments, groups, doses))

    @property
    def membership(self) -> np.ndarray:
        """[rows, batches of all factors]: 1 where the row belongs to the batch."""
        parts = [np.eye(len(factor.levels))[factor.level] for factor in self.batches]
        return np.hstack([np.empty((len(self.doses), 0)), *parts])

    def first_row(self, treatment: int) -> int:
        """A row of this treatment."""
        return int((self.treatments.level == treatment).argmax())


def numbers_of(column: FileColumn, measurements: Measurements) -> np.ndarray:
    """A numeric column's value in each row."""
    return np.array(column.numbers)[measurements.rows.index]


def _is_a_dose(column: FileColumn, measurements: Measurements) -> bool:
    return column.numbers is not None and len(Factor.of([column], measurements).levels) > MOST_NUMERIC_LEVELS


def _check_columns(measurements: Measurements, named: dict[str, list[FileColumn]]) -> None:
    seen: list[FileColumn] = []
    for option, columns in named.items():
        for column in columns:
            title = f"{option} {quoted(column.header)}"
            if column in seen:
                raise InputError(f"{title}: that column is named twice. A column is a treatment or a batch, once.")
            seen.append(column)
            if column.role in ("fertilized", "unfertilized", "fraction", "percent", "polyspermic"):
                raise InputError(f"{title}: that column is the outcome.")
            if len(levels := Factor.of([column], measurements).levels) < 2:
                raise InputError(f"{title}: the column has only one level, {quoted(levels[0])}, so nothing differs.")
            if option == "--dose" and column.numbers is None:
                raise InputError(f"{title}: a dose must be a number in every row. Use --by for labels.")


def _check_batches(factors: tuple[Factor, ...], design: np.ndarray, treatments: Factor) -> None:
    if sum(len(factor.levels) for factor in factors) > _MOST_BATCHES:
        raise InputError(f"There are more than {_MOST_BATCHES} batches. Select with --where.")
    for index, factor in enumerate(factors):
        title = f"--batch {quoted(factor.name)}"
        if np.linalg.matrix_rank(np.hstack([design, np.eye(len(factor.levels))[factor.level]])) == design.shape[1]:
            raise InputError(
                f"{title} is confounded with the treatment {quoted(treatments.name)}: each treatment has only one "
                "batch, so a difference between them could be due to either. That needs more batches."
            )
        if len(factor.levels) == len(factor.level):
            raise InputError(f"{title} differs in every row. The scatter between rows is fitted anyway; leave it out.")
        for other in factors[:index]:
            if factor.is_constant_within(other) and other.is_constant_within(factor):
                raise InputError(
                    f"{title} is confounded with --batch {quoted(other.name)}: they divide the rows alike."
                )


def _reported(treatments: Factor, groups: Factor, doses: np.ndarray) -> tuple[int, ...]:
    chosen = {0}
    for group in range(len(groups.levels)):
        members, rows = np.unique(treatments.level[groups.level == group], return_index=True)
        if len(members) > _MOST_DOSES_REPORTED:
            by_dose = members[doses[groups.level == group][rows, 0].argsort()]
            members = by_dose[np.linspace(0, len(members) - 1, _DOSES_REPORTED_OF_MANY).round().astype(int)]
        chosen |= set(members.tolist())
    return tuple(sorted(chosen))
