"""An estimate with its interval, or the statement that the data give none."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.methods.profile import LEVEL, Profile, deviance_threshold
from torchsperm.inference.model.priors import Prior
from torchsperm.model.parameters import PARAMETERS

_TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
# The likelihood at the ends of a 95 % interval, relative to its maximum.
_ALLOWED = math.exp(-deviance_threshold() / 2)
# An interval that ends at p_f = 1 is an estimate only if the data bound it from below within this factor.
_WIDEST_AT_A_NATURAL_LIMIT = 3


@dataclass(frozen=True)
class Estimate:
    """`low` and `high` bound a 95 % interval. Whatever the data do not determine is None, and `note` says why."""

    estimate: float | None
    low: float | None
    high: float | None
    identified: bool
    note: str = ""

    @classmethod
    def not_identified(cls, reason: str, low: float | None = None, high: float | None = None) -> "Estimate":
        """No estimate, and at most a limit on one side."""
        return cls(None, low, high, False, f"not identified: {reason}")

    def __str__(self) -> str:
        if not self.identified:
            return self.note
        return f"{self.estimate:.3g} (95 % interval {self.low:.3g} to {self.high:.3g})"


def from_profile(name: str, best: float, profile: Profile, prior: Prior) -> Estimate:
    """The maximum of the likelihood, and its profile interval."""
    open_ends = (profile.open_below, profile.open_above)
    return _judge(name, prior, best, profile.low, profile.high, open_ends, len(profile.ranges))


def from_posterior(name: str, positions: Tensor, prior: Prior) -> Estimate:
    """The median and central interval of a parameter's samples."""
    quantiles = positions.quantile(torch.tensor([_TAILS[0], 0.5, _TAILS[1]], dtype=torch.float64))
    low, median, high = prior.at(quantiles).tolist()
    sample = positions.numpy()
    open_ends = (_reaches_zero(sample), _reaches_zero(1 - sample))
    estimate = _judge(name, prior, median, low, high, open_ends, _modes(sample))
    tails = {
        "lower": _tail_reaches_zero(sample),
        "upper": _tail_reaches_zero(1 - sample) and not _ends_naturally(name, prior),
    }
    notes = [f"the {side} end of the interval depends on where the prior ends" for side, long in tails.items() if long]
    if estimate.identified and notes:
        return dataclasses.replace(estimate, note="; ".join(filter(None, [estimate.note, *notes])))
    return estimate


def _ends_naturally(name: str, prior: Prior) -> bool:
    return name in PARAMETERS and prior.high == PARAMETERS[name].maximum


def _judge(
    name: str, prior: Prior, best: float, low: float, high: float, open_ends: tuple[bool, bool], modes: int
) -> Estimate:
    open_below, open_above = open_ends
    parameter = PARAMETERS.get(name)
    unit = f" {parameter.unit}" if parameter and parameter.unit else ""
    notes = []
    if open_above and _ends_naturally(name, prior) and prior.high < _WIDEST_AT_A_NATURAL_LIMIT * low:
        open_above, high = False, prior.high
        notes.append(f"the interval ends at the largest possible value, {prior.high:g}")
    if open_below and open_above:
        return Estimate.not_identified(
            f"the data allow both ends of its prior, {prior.low:.4g} to {prior.high:.4g}{unit}"
        )
    if open_below:
        return Estimate.not_identified(
            f"within its prior, the data say only that it is below {high:.3g}{unit}", high=high
        )
    if open_above:
        return Estimate.not_identified(f"within its prior, the data say only that it is above {low:.3g}{unit}", low=low)
    if modes > 1:
        notes.append(f"the data allow {modes} separate ranges, and the interval spans them all")
    return Estimate(best, low, high, True, "; ".join(notes))


def _reaches_zero(positions: np.ndarray) -> bool:
    """Whether the data allow position 0. The prior is flat in the positions, so their density is the likelihood."""
    low, high = np.quantile(positions, _TAILS)
    step = max((high - low) / 25, 1e-9)
    at_the_end = np.mean(positions < step) / step
    peak = np.unique(positions // step, return_counts=True)[1].max() / len(positions) / step
    # A low plateau can still hold so much of the mass that the interval would move with the end of the prior.
    long_plateau = high - low > 0.4 and at_the_end > 0.1
    # The step can be wider than a gap between 0 and the first samples. Without one, these quantiles are as 1 to 5.
    first, second = np.quantile(positions, [0.002, 0.01])
    return bool((at_the_end > _ALLOWED * peak or long_plateau) and first < 0.5 * second)


def _tail_reaches_zero(positions: np.ndarray) -> bool:
    """Whether a wide posterior has a thin tail all the way to position 0, which a wider prior would lengthen."""
    low, high = np.quantile(positions, _TAILS)
    return bool(high - low > 0.15 and np.mean(positions < 0.05) > 0.001)


def _modes(positions: np.ndarray) -> int:
    """The number of separate stretches of high density that each hold more than a tail's share of the mass."""
    counts = np.histogram(positions, bins=30, range=tuple(np.quantile(positions, [0.002, 0.998])))[0]
    lower_summit = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    in_a_valley = counts < _ALLOWED * lower_summit
    masses = np.bincount(np.cumsum(in_a_valley)[~in_a_valley], weights=counts[~in_a_valley]) / len(positions)
    return int((masses > _TAILS[0]).sum())
