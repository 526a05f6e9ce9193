"""Single cells: text, missing values, and numbers as people type them."""

import functools
import re
import unicodedata
from typing import NamedTuple


class Number(NamedTuple):
    """A number, with the unit that stands beside it in its cell."""

    value: float
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.value:.15g} {self.unit}".strip()


# Workbooks and DataFrames hold real numbers, to which no decimal mark applies.
Cell = str | Number

MARKS = (".", ",")
_LONGEST_NUMBER = 80
_BLANK = {
    "", "na", "n/a", "n.a.", "nan", "null", "<na>",
    "#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!",
}  # fmt: skip
# Missing where a number is expected; elsewhere they may be names.
_MISSING = _BLANK | {
    "nd", "n.d.", "n/d", "nr", "n.r.", "n/r", "none", "missing", "-", "--", "—", ".", "?",
    "no data", "not reported", "not recorded", "not determined", "not measured", "not available",
}  # fmt: skip
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOOK_ALIKES = str.maketrans({"−": "-", "–": "-", "’": "'", "⋅": "·", "\u200b": None, "\ufeff": None, "\0": None})
_POWER = r"10 ?(?:\^|\*\*) ?[({]?(?P<power>[-+]?\d{1,3})[)}]?"
_UNIT = r"(?P<unit>%|(?:1?/ ?)?[^\W\d_][^,;|\t±]*)"


def _number_pattern(mark: str) -> re.Pattern[str]:
    point, group = re.escape(mark), "[, ']" if mark == "." else "[. ']"
    digits = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)(?:{point}\d*)?|{point}\d+"
    # A unit that begins with 1/ needs a space before it: 0.11/s is 0.11 per second.
    return re.compile(
        rf"(?P<sign>[-+]?) ?(?:(?:(?P<factor>{digits}) ?[x×*·] ?)?{_POWER}"
        rf"|(?P<digits>{digits})(?:e(?P<exponent>[-+]?\d{{1,3}}))?)(?: ?{_UNIT})?",
        re.IGNORECASE,
    )


_PATTERNS = {mark: _number_pattern(mark) for mark in MARKS}


def label(cell: Cell) -> str:
    """The cell as the user sees it, without invisible differences."""
    return " ".join(unicodedata.normalize("NFC", str(cell).replace("\0", "")).split())


def plain(cell: Cell) -> str:
    """The cell in plain characters, for parsing and comparing."""
    text = str(cell)
    if not text.isascii():
        # Mark powers first: normalizing alone would turn 10⁴ into 104.
        text = unicodedata.normalize("NFKC", _SUPERSCRIPTS.sub(r"^\g<0>", text))
    return " ".join(text.translate(_LOOK_ALIKES).split())


def is_missing(cell: Cell) -> bool:
    """Blank, or a word or sign that stands for a number that is not known."""
    return isinstance(cell, str) and plain(cell).casefold() in _MISSING


def is_blank(cell: Cell) -> bool:
    """Empty, NA or a spreadsheet's error."""
    return isinstance(cell, str) and plain(cell).casefold() in _BLANK


@functools.lru_cache(maxsize=65536)
def readings(cell: Cell) -> dict[str, Number]:
    """The cell's number under each decimal mark with which it is one. 1,020 has two values; text has none."""
    if isinstance(cell, Number):
        return dict.fromkeys(MARKS, cell)
    text = plain(cell).removeprefix("'")
    found = {}
    for mark, pattern in _PATTERNS.items():
        if len(text) <= _LONGEST_NUMBER and (match := pattern.fullmatch(text)):
            digits = re.sub(rf"[^\d{mark}]", "", match["digits"] or match["factor"] or "1").replace(",", ".")
            value = float(f"{match['sign']}{digits}e{match['power'] or match['exponent'] or 0}")
            found[mark] = Number(value + 0.0, match["unit"] or "")
    return found


def number(cell: Cell, mark: str | None) -> Number | None:
    """The cell's number. None if it has none, or has two and `mark` does not decide."""
    found = readings(cell)
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    return found.get(mark) if mark else None
