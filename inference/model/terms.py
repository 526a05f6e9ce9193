"""The optional terms of the model."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torchsperm.errors import InputError

CURVE_TERMS = ("plateau", "floor", "shape", "polyspermy")
COLUMN_TERMS = ("by", "dose", "batch")


@dataclass(frozen=True)
class Terms:
    """The keywords of `fit` that extend the model. None stands for a default that is not decided yet."""

    by: tuple[str, ...] = ()
    dose: tuple[str, ...] = ()
    batch: tuple[str, ...] = ()
    plateau: bool | None = None
    floor: bool = False
    shape: bool | None = None
    polyspermy: bool = False

    @classmethod
    def of(cls, **given: Any) -> "Terms":
        """From what a user gave, in which one column needs no list."""
        for name, value in given.items():
            if name in COLUMN_TERMS:
                given[name] = tuple(map(str, [value] if isinstance(value, str | int) else value or ()))
            elif value not in (True, False, None):
                raise InputError(f"{name} must be true or false, not {value!r}.")
        return cls(**given)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is named."""
        return (*self.by, *self.dose, *self.batch)

    @property
    def curve(self) -> tuple[str, ...]:
        """The terms of the curve that are on."""
        return tuple(name for name in CURVE_TERMS if getattr(self, name))

    def adding(self, term: str, column: str | None = None) -> "Terms":
        """With one more term of the curve, or one more column."""
        value = True if column is None else (*getattr(self, term), column)
        return dataclasses.replace(self, **{term: value})  # type: ignore[arg-type]

    def dropping(self, term: str, column: str | None = None) -> "Terms":
        """The opposite of `adding`."""
        value = False if column is None else tuple(name for name in getattr(self, term) if name != column)
        return dataclasses.replace(self, **{term: value})  # type: ignore[arg-type]
