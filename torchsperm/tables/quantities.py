"""Compare the numbers of one column whatever their units, so that 1min equals 60s."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from torchsperm.tables.cells import Number, plain
from torchsperm.tables.headers import split_unit
from torchsperm.tables.units import OUR_UNITS, unit_factor

LOG10 = re.compile(r"log ?10 ?", re.IGNORECASE)
# Labels such as 1a, 1b, 1c read as numbers with units, and each would be looked up.
_MOST_UNITS = 6


@dataclass(frozen=True)
class Scale:
    """What a column's numbers measure, if it is one of our quantities, and the `unit` of those that have none."""

    quantity: str | None
    unit: str = ""

    def comparable(self, found: Number) -> Number:
        """The number in our unit if it can be converted; otherwise as typed, with the column's unit."""
        value, unit = found.value, found.unit or self.unit
        if self.quantity is None:
            return Number(value, unit)
        if (logarithmic := LOG10.match(unit)) and abs(value) < 300:
            value, unit = 10.0**value, unit[logarithmic.end() :]
        factor = unit_factor(self.quantity, unit)
        return Number(value, unit) if factor is None else self.in_our_unit(value * factor)

    def in_our_unit(self, value: float) -> Number:
        """A number that is already converted, rounded so that 0.1 min equals 6 s."""
        return Number(float(f"{value:.14g}"), OUR_UNITS.get(self.quantity or "", ""))


def column_scale(header: str, role: str | None, given_unit: str | None, numbers: Iterable[Number]) -> Scale:
    """The scale of a column that is read as `role`, or else the one that all the units of `numbers` fit."""
    if role is not None and role in OUR_UNITS:
        return Scale(role, plain(split_unit(header, role)[1] if given_unit is None else given_unit))
    typed = {found.unit for found in numbers}
    for quantity in ("exposure_time", "sperm_density", "shear_rate") if typed - {""} else ():
        unit = split_unit(header, quantity)[1]
        units = {text or unit for text in typed} - {""}
        if 1 < len(units) <= _MOST_UNITS and all(unit_factor(quantity, text) for text in units):
            return Scale(quantity, unit or "?")  # a bare number among others with units has no known one
    return Scale(None, split_unit(header, "")[1] if typed - {""} else "")
