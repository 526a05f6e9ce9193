"""A number with its error."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Measured(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float

    @staticmethod
    def mean_of(values: Iterable[float]) -> "Measured":
        """The mean of independent values."""
        sample = np.fromiter(values, float)
        return Measured(float(sample.mean()), float(sample.std(ddof=1) / math.sqrt(len(sample))))

    @staticmethod
    def spread_of(values: Iterable[float]) -> "Measured":
        """The mean of equally defensible variants. Their scatter is systematic, so it does not average out."""
        sample = np.fromiter(values, float)
        return Measured(float(sample.mean()), float(sample.std(ddof=1)))

    def times(self, factor: float) -> "Measured":
        """This value in another unit."""
        return Measured(self.value * factor, self.error * abs(factor))

    def over(self, other: "Measured") -> "Measured":
        """The ratio to an independent value."""
        ratio = self.value / other.value
        return Measured(ratio, math.hypot(self.error, ratio * other.error) / abs(other.value))

    def __str__(self) -> str:
        """Both numbers, rounded to two digits of the error."""
        if not self.error > 0 or not math.isfinite(self.value + self.error):
            return f"{float(f'{self.value:.3g}'):g}"
        power = math.floor(math.log10(max(abs(self.value), self.error)))
        power = 0 if -3 < power < 4 else power
        value, error = self.times(10.0**-power)
        digits = 1 - math.floor(math.log10(error))
        text = " ± ".join(f"{round(number, digits):.{max(digits, 0)}f}" for number in (value, error))
        return f"({text})e{power}" if power else text
