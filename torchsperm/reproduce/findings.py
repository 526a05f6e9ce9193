"""A number that the paper states, beside ours. One rule, fixed here, decides whether they agree."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from torchsperm.theory import Measured

_NEAR = 1.5
AGREES, NEAR, DISAGREES, UNDECIDED = "yes", f"within {_NEAR:g}×", "no", "undetermined"
RULE = (
    "Errors are one standard error, and ranges in brackets are 95 % intervals. A number of the paper stands for all "
    "values that round to it, and a claim of no difference for ±10 %. The two agree if our 95 % interval reaches that "
    f'range. "{NEAR}" means that it falls short by less than that factor.'
)


class Claim(NamedTuple):
    """What the paper says, and the values that this covers."""

    text: str
    low: float
    high: float

    @staticmethod
    def stated(first: str, last: str | None = None) -> "Claim":
        """A number or a range as printed, which covers whatever rounds to it."""
        ends = [Decimal(first), Decimal(last or first)]
        low, high = (Decimal(5).scaleb(int(end.as_tuple().exponent) - 1) for end in ends)
        return Claim(f"{first} to {last}" if last else first, float(ends[0] - low), float(ends[1] + high))

    @staticmethod
    def above(bound: float) -> "Claim":
        return Claim(f"above {bound:g}", bound, math.inf)

    @staticmethod
    def unchanged(wording: str) -> "Claim":
        """A ratio that the paper describes as 1."""
        return Claim(f"1 ({wording})", 0.9, 1.1)


class Interval(NamedTuple):
    """An estimate with its 95 % interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.3g} [{self.low:.3g}, {self.high:.3g}]"


@dataclass(frozen=True)
class Finding:
    """One row of the table.

    Attributes:
        ours: our value, or the reason why there is none.
        note: how ours was obtained.
        cause: what explains a disagreement. It is shown only if there is one.
    """

    quantity: str
    paper: Claim
    ours: Measured | Interval | str
    note: str = ""
    cause: str = ""

    @staticmethod
    def closed_form(quantity: str, stated: str, value: float, cause: str = "") -> "Finding":
        """A number that follows from the parameters, and so has no error."""
        return Finding(quantity, Claim.stated(stated), Measured(value, 0), "Closed form.", cause)

    @property
    def interval(self) -> Interval | None:
        if isinstance(self.ours, Measured):
            value, error = self.ours
            return Interval(value, value - 1.96 * error, value + 1.96 * error)
        return self.ours if isinstance(self.ours, Interval) else None

    @property
    def verdict(self) -> str:
        if (ours := self.interval) is None or math.isnan(ours.high - ours.low):
            return UNDECIDED
        for verdict, slack in ((AGREES, 1.0), (NEAR, _NEAR)):
            if ours.low <= self.paper.high * slack and ours.high * slack >= self.paper.low:
                return verdict
        return DISAGREES

    def as_row(self) -> dict[str, Any]:
        """Plain data, with our value both as text and as numbers."""
        numbers = dict(zip(("value", "low", "high"), self.interval or (None, None, None), strict=True))
        remark = " ".join(filter(None, [self.note, self.cause if self.verdict != AGREES else ""]))
        words = {"quantity": self.quantity, "paper": self.paper.text, "ours": str(self.ours), "agrees": self.verdict}
        return words | numbers | {"remark": remark}


def markdown_table(rows: Iterable[Mapping[str, Any]]) -> str:
    """Rows from `Finding.as_row`."""
    columns = ("quantity", "paper", "ours", "agrees", "remark")
    lines = [[name.capitalize() for name in columns], ["---"] * len(columns)]
    lines += [[str(row[name]).replace("|", r"\|") for name in columns] for row in rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
