"""Priors. Each maps a position from 0 to 1, under which it is uniform, to a value."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsperm.errors import InputError, unknown_name
from torchsperm.inference.methods.profile import Bounds
from torchsperm.model.parameters import PARAMETERS, parse_value

OVERDISPERSION = "overdispersion"
FITTABLE = ("p_f", "c_bg", "a")
DEFAULT_PRIORS = {
    "p_f": "loguniform(0.001, 1)",
    "c_bg": "loguniform(0.01, 1000)",
    "a": "loguniform(0.001, 3)",
    OVERDISPERSION: "loguniform(0.0001, 0.5)",
}
_KINDS = ("uniform", "loguniform", "normal", "lognormal")
_SIGMAS_KEPT = 4
_MOST_OVERDISPERSION = 0.99
_FORM = re.compile(r"\s*([\w-]+)\s*(?:\(([^,()]+),([^,()]+)\)|:([^,]+),([^,]+))\s*")


@dataclass(frozen=True)
class Prior:
    """Flat between `low` and `high`, or with a `centre` a Gaussian cut off there; in the logarithm if `log`."""

    low: float
    high: float
    log: bool
    centre: float | None = None
    width: float = 0.0

    @property
    def bounds(self) -> Bounds:
        """The range, which is all that a likelihood fit uses."""
        return Bounds(self.low, self.high, log=self.low > 0)

    def at(self, position: Tensor) -> Tensor:
        """The quantile at `position`."""
        if self.centre is None:
            return Bounds(self.low, self.high, self.log).at(position)
        ends = torch.tensor([self.low, self.high], dtype=torch.float64)
        scores = (ends / self.centre).log() / math.log(self.width) if self.log else (ends - self.centre) / self.width
        first, last = torch.special.ndtr(scores)
        score = torch.special.ndtri(first + (last - first) * position)
        return (self.centre * self.width**score if self.log else self.centre + self.width * score).clamp(*ends)

    def capped(self, high: float) -> "Prior":
        """The same prior, cut off at `high`."""
        return dataclasses.replace(self, high=min(high, self.high))

    def __str__(self) -> str:
        prefix = "log" if self.log else ""
        if self.centre is None:
            return f"{prefix}uniform({self.low:.4g}, {self.high:.4g})"
        return f"{prefix}normal({self.centre:.4g}, {self.width:.4g}) from {self.low:.4g} to {self.high:.4g}"


def read_priors(changed: Mapping[str, str]) -> dict[str, Prior]:
    """Every parameter's prior: the default, or the text in `changed`."""
    for name in changed:
        if name not in DEFAULT_PRIORS:
            raise unknown_name("parameter for a prior", name, DEFAULT_PRIORS)
    return {name: _parse(name, text) for name, text in (DEFAULT_PRIORS | dict(changed)).items()}


def _parse(name: str, text: str) -> Prior:
    match = _FORM.fullmatch(str(text))
    if match is None:
        raise InputError(
            f"Cannot read the prior {text!r} of {name}. Write uniform(LOW,HIGH), loguniform(LOW,HIGH), "
            "normal(MEAN,SD) or lognormal(MEDIAN,FACTOR)."
        )
    kind = re.sub("[-_]", "", match[1].lower())
    if kind not in _KINDS:
        raise unknown_name("kind of prior", match[1], _KINDS)
    first_text, second_text = (part for part in match.groups()[1:] if part is not None)
    log, first = kind.startswith("log"), _value(name, first_text)
    if log and first == 0:
        raise InputError(f"A {kind} prior of {name} cannot start at 0.")
    if kind.endswith("uniform"):
        second = _value(name, second_text)
        if first >= second:
            raise InputError(f"The prior {text!r} of {name} must have its low end below its high end.")
        return Prior(first, second, log)

    width = _number(second_text) if log else _value(name, second_text)
    if not (1 < width < 1e3 if log else width > 0):
        needed = "a factor above 1 and below 1000" if log else "a standard deviation above 0"
        raise InputError(f"The second number in the prior {text!r} of {name} must be {needed}.")
    low, high = (first * width**k if log else first + k * width for k in (-_SIGMAS_KEPT, _SIGMAS_KEPT))
    largest = _MOST_OVERDISPERSION if name == OVERDISPERSION else PARAMETERS[name].maximum
    smallest = 0.0 if log or name in ("p_f", "c_bg") else first * 1e-6  # the others cannot be 0
    return Prior(max(low, smallest), min(high, largest), log, first, width)


def _value(name: str, text: str) -> float:
    if name != OVERDISPERSION:
        return parse_value(name, text.strip())
    if not 0 < (value := _number(text)) <= _MOST_OVERDISPERSION:
        raise InputError(f"{name} must be above 0 and at most {_MOST_OVERDISPERSION}, not {text.strip()}.")
    return value


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
