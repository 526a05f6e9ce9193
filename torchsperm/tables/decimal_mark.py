"""Find a table's decimal mark, which decides whether 1,020 is about one or about a thousand."""

from collections.abc import Iterable

from torchsperm.errors import InputError
from torchsperm.tables.cells import MARKS, Cell, readings

_NAMES = {"point": ".", "dot": ".", "period": ".", "comma": ","}


def given_mark(text: str | None) -> str | None:
    """The checked value of --decimal."""
    mark = _NAMES.get(text.casefold(), text) if text is not None else None
    if mark is not None and mark not in MARKS:
        raise InputError(f"--decimal takes . or , and not {text!r}.")
    return mark


def find_mark(cells: Iterable[Cell], point_is_usual: bool) -> str | None:
    """The mark of the numbers that can be read in only one way, such as 0,5. None if they do not settle it."""
    found = [readings(cell) for cell in set(cells) if isinstance(cell, str)]
    certain = {mark for reading in found if len(reading) == 1 for mark in reading}
    if certain:
        return certain.pop() if len(certain) == 1 else None
    # In a comma-separated file 1.020 is about one. A quoted "1,020" could still be either.
    has_comma = any(abs(reading["."].value) > abs(reading[","].value) for reading in found if reading)
    return "." if point_is_usual and not has_comma else None
