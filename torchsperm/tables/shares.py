"""Columns that may be percentages or fractions."""

import numpy as np

from torchsperm.errors import InputError
from torchsperm.tables.column import Column, Floats
from torchsperm.tables.report import quoted
from torchsperm.tables.units import scale_of
from torchsperm.tables.usual_headers import without_level

SCALE_NAMES = {1.0: "fraction", 100.0: "percentage"}


def numbers_and_percent_signs(column: Column) -> tuple[Floats, np.ndarray]:
    """The values, and which of them carry a % sign."""
    values, units = column.numbers()
    signed = np.isin(np.char.lower(units), ("%", "percent"))
    column.refuse((units != "") & ~signed, "is neither a plain number nor a percentage.")
    return values, signed


def given_scale(column: Column) -> float | None:
    """100 or 1, if --unit or the header says percent or fraction."""
    if column.unit is None:
        return scale_of(without_level(column.header))
    if scale_of(column.unit) is None:
        raise InputError(f"--unit {column.ours} takes % or fraction, not {quoted(column.unit)}.")
    return scale_of(column.unit)
