"""Look for what the model leaves out: an unused column, or a term of the curve.

One omission can hide another, so the strongest is added and the search repeats. Only its first step can raise a false
alarm, and each family of tests has a share of the chance of one.
"""

import math
from dataclasses import dataclass

from torchsperm.errors import InputError
from torchsperm.inference.checks.columns import Suspect, suspects
from torchsperm.inference.checks.residuals import Residuals, log_f_tail
from torchsperm.inference.methods.maximum import maximise
from torchsperm.inference.model.joint import Model
from torchsperm.inference.model.terms import CURVE_TERMS, Terms

_FALSE_ALARMS = {"columns": 0.02, "curve": 0.015}
_STILL_NEEDED = 0.02
_MOST_STEPS = 6
_MOST_TREATMENTS = 2
_MOST_ROWS_FOR_STEPS = 2000


@dataclass(frozen=True)
class Omission:
    """A term of the curve, or with `column` the option that models that column."""

    term: str
    column: str | None
    log_p: float

    @property
    def options(self) -> tuple[str, ...]:
        """The words that add it to a command."""
        return (f"--{self.term}",) if self.column is None else (f"--{self.term}", self.column)


class Refits:
    """The same rows under other terms. Each model is maximised once."""

    def __init__(self, model: Model) -> None:
        self.model, self._found = model, dict[Terms, Residuals]()

    def __getitem__(self, terms: Terms) -> Residuals:
        if terms not in self._found:
            self._found[terms] = Residuals(maximise(Model(self.model.problem.with_terms(terms), self.model.surface)))
        return self._found[terms]

    def open_terms(self, terms: Terms) -> list[str]:
        """The terms of the curve that could be added."""
        measurements = self.model.measurements
        if measurements.against is None or len(measurements.conditions) < 3:
            return []
        return [term for term in CURVE_TERMS if term not in terms.curve]

    def gain(self, terms: Terms, term: str) -> float:
        """The deviance that one more term of the curve explains."""
        return max(2 * (self[terms.adding(term)].maximum.height - self[terms].maximum.height), 0.0)

    def log_p(self, terms: Terms, term: str) -> float:
        """Of the likelihood ratio for one more term, as an F test, which allows for the fitted scatter."""
        smaller, larger = self[terms], self[terms.adding(term)]
        added = larger.model.sizes[0] - smaller.model.sizes[0]
        left = smaller.rows - smaller.maximum.freedom[: sum(smaller.model.sizes[:2])].sum().item() - added
        if left < 0.99 or not (gain := self.gain(terms, term)):
            return 0.0
        ratio = math.expm1(min(gain / smaller.rows, 600)) * left / added
        return log_f_tail(ratio, added, left) - math.log(2) * (term != "shape")  # the others have one side only


def find_omissions(refits: Refits) -> tuple[list[Omission], Terms, list[str]]:
    """The omissions, the terms that make up for them, and other columns that explain the residuals as they are."""
    terms = refits.model.problem.terms
    columns = suspects(refits[terms].model)
    alarming = [one.column for one in _of_the_columns(refits, terms, columns)]
    found: list[Omission] = []
    for _ in range(_MOST_STEPS if refits[terms].rows <= _MOST_ROWS_FOR_STEPS else 1):
        untried = [one for one in columns if one.name not in [omission.column for omission in found]]
        candidates = _of_the_columns(refits, terms, untried) + _of_the_curve(refits, terms)
        if not candidates:
            break
        best = min(candidates, key=lambda one: one.log_p)
        if best.term == "batch":  # many columns may tell one story; treatments and then parents tell it best
            rank = {one.name: one.rank for one in columns}
            best = min((one for one in candidates if one.column), key=lambda one: (rank[one.column or ""], one.log_p))
        found.append(best)
        terms = _extended(refits, terms, best, columns)
    for omission in found[-2::-1]:  # an early finding may only have stood in for a later one
        reduced = terms.dropping(omission.term, omission.column)
        if reduced == terms:
            continue
        if omission.column is None:
            log_p = refits.log_p(reduced, omission.term)
        else:
            log_p = next(one for one in columns if one.name == omission.column).log_p(refits[reduced]) or 0.0
        if log_p > math.log(_STILL_NEEDED):
            terms = reduced
            found.remove(omission)
    named = [omission.column for omission in found]
    return found, terms, [name for name in alarming if name and name not in named]


def _of_the_columns(refits: Refits, terms: Terms, columns: list[Suspect]) -> list[Omission]:
    limit = math.log(_FALSE_ALARMS["columns"] / max(len(columns), 1))
    return [Omission(one.option, one.name, p) for one in columns if (p := one.log_p(refits[terms]) or 0.0) < limit]


def _of_the_curve(refits: Refits, terms: Terms) -> list[Omission]:
    possible = refits.open_terms(terms)
    limit = math.log(_FALSE_ALARMS["curve"] / max(len(possible), 1))
    return [Omission(term, None, p) for term in possible if (p := refits.log_p(terms, term)) < limit]


def _extended(refits: Refits, terms: Terms, omission: Omission, columns: list[Suspect]) -> Terms:
    """With the omission, unless that model could not be fitted to the same rows."""
    extended = terms.adding(omission.term, omission.column)
    has_gaps = any(one.name == omission.column and not one.is_complete for one in columns)
    if has_gaps or len(extended.by) + len(extended.dose) > max(_MOST_TREATMENTS, len(terms.by) + len(terms.dose)):
        return terms
    try:
        refits[extended]
    except InputError:
        return terms
    return extended
