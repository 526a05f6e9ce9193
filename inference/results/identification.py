"""From a method's intervals to estimates: what do the data determine, and what only the prior?"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsperm.inference.methods.maximum import Maximum, knee_of
from torchsperm.inference.methods.profile import Profile, Target, profile
from torchsperm.inference.model.joint import Model
from torchsperm.inference.model.prediction import Values
from torchsperm.inference.model.priors import OVERDISPERSION, Prior, kind_of, limits_of
from torchsperm.inference.results.estimates import Estimate, RawInterval
from torchsperm.inference.results.quantities import Key, Quantity

# An interval that ends at 1, the largest possible value, is an estimate if it starts above this.
_LOWEST_BELOW_ONE = {"p_f": 1 / 3, "plateau": 0.5, "fertilization": 0.0}
# For these, 0 is an ordinary value.
_MAY_VANISH = ("floor", "fertilization")
# A user's prior is knowledge, and not only a range to search, if 95 % of it lie within this factor.
_NARROW_PRIOR = 30
# If the least sperm already give this share of the plateau, the rise was never seen. An upper bound on the rate would
# then rest on the exponential's tail, where any small difference between batches passes for kinetics.
_SATURATED = 0.9
_SIDES = ("lower", "upper")


@dataclass(frozen=True, eq=False)
class Estimates:
    """By the keys of the quantities. `samples` are their posterior draws, and `maximum` that of a gradient fit."""

    found: dict[Key, Estimate]
    samples: dict[Key, np.ndarray]
    profiles: dict[Key, Profile]
    maximum: Maximum | None


def estimate(model: Model, quantities: dict[Key, Quantity], points: Tensor, maximum: Maximum | None) -> Estimates:
    """From the posterior's `points`, or with a `maximum` from profiles. Batches always come from the posterior."""
    distinct = list(dict.fromkeys(quantities.values()))

    def evaluate(part: Tensor) -> Tensor:
        values = model.values(part)
        return torch.stack([quantity.of(values) for quantity in distinct], dim=1)

    samples = dict(zip(distinct, model.in_batches(evaluate, points).T.numpy(), strict=True))
    intervals = {
        one: RawInterval.from_samples(samples[one], None if one.entry is None else points[:, one.entry].numpy())
        for one in distinct
    }
    profiles: dict[Quantity, Profile] = {}
    if maximum is not None:
        wanted = {one: key for key, one in quantities.items() if key[0] not in ("batch", "spread")}
        maximum, solved = profile(maximum, [_target(model, key, one, samples[one]) for one, key in wanted.items()])
        profiles = dict(zip(wanted, solved, strict=True))
        intervals |= {one: RawInterval.from_profile(one.of(maximum.values).item(), profiles[one]) for one in wanted}

    best = maximum.values if maximum else model.values(points.median(0, keepdim=True).values)
    judged = {one: _judge_parameter(model, one, intervals[one], best) for one in distinct if one.entry is not None}
    open_ends = {one.entry: _open_ends(found) for one, found in judged.items()}
    judged |= {one: _judge_function(one, intervals[one], open_ends) for one in distinct if one.entry is None}
    return Estimates(
        {key: judged[one] for key, one in quantities.items()},
        {key: samples[one] for key, one in quantities.items()},
        {key: profiles[one] for key, one in quantities.items() if one in profiles},
        maximum,
    )


def _target(model: Model, key: Key, quantity: Quantity, samples: np.ndarray) -> Target:
    if quantity.entry is not None:
        name, _, prior = model.entries[quantity.entry]
        return Target(quantity.of, knee_of(name, prior), (prior.low, prior.high))
    typical = float(np.median(abs(samples)))
    return Target(quantity.of, typical + samples.std() if key[0] == "trend" else 1e-9 * typical)


def _judge_parameter(model: Model, quantity: Quantity, interval: RawInterval, best: Values) -> Estimate:
    assert quantity.entry is not None
    name, _, prior = model.entries[quantity.entry]
    found = Estimate(interval.best, interval.low, interval.high, True, unit=quantity.unit)
    if kind_of(name) == "spread":
        return found
    if prior.is_given and _is_narrow(prior) and any(interval.is_open):
        side = _SIDES[interval.is_open[1]]
        note = f"the {side} end of the interval comes from the prior"
        return dataclasses.replace(found, note="the data add little to the prior" if all(interval.is_open) else note)

    below, above = interval.is_open
    ends_at_one, notes = name in _LOWEST_BELOW_ONE and prior.high == limits_of(name)[1], []
    if name == "plateau" and model.sizes[1]:  # the batches' spread, and not the prior, makes this interval wide
        below = above = False
    if above and ends_at_one and interval.low >= _LOWEST_BELOW_ONE[name]:
        above, found = False, dataclasses.replace(found, high=prior.high)
        notes += ["the interval ends at the largest possible value, 1"] * (name == "p_f")
    if below and name in _MAY_VANISH and prior.low == 0:
        below, found = False, dataclasses.replace(found, low=0.0)
    if name == "rate" and not model.grouping.dose_spans:
        is_saturated = _is_saturated(model, quantity.entry - model.places[name].start, best)
        if above and model.sizes[1] and not is_saturated:
            # The median batch's rise was measured, but the spread between batches leaves room for a faster one.
            interval = dataclasses.replace(interval, has_long_tail=(interval.has_long_tail[0], True))
            above = False
        above = above or is_saturated
    if below and above:
        allowed = f"{prior.low:.4g} to {prior.high:.4g} {quantity.unit}".strip()
        return Estimate.not_identified(f"the data allow both ends of its prior, {allowed}", unit=quantity.unit)
    if below or above:
        return _bounded(found, below, "within its prior, the data say only")
    if interval.modes > 1:
        notes.append(f"the data allow {interval.modes} separate ranges, and the interval spans them all")
    if name not in (*_MAY_VANISH, "plateau", OVERDISPERSION):
        long = (interval.has_long_tail[0], interval.has_long_tail[1] and not ends_at_one)
        notes += [f"the {_SIDES[k]} end of the interval depends on where the prior ends" for k in (0, 1) if long[k]]
    return dataclasses.replace(found, note="; ".join(notes))


def _judge_function(
    quantity: Quantity, interval: RawInterval, open_ends: dict[int | None, tuple[bool, bool]]
) -> Estimate:
    inherited = [open_ends.get(place, (False, False))[::sign] for place, sign in quantity.follows]
    below, above = (any(ends) for ends in zip((False, False), *inherited, strict=True))
    found = Estimate(interval.best, interval.low, interval.high, True, quantity.note, quantity.unit)
    if below and above:
        return Estimate.not_identified("the data allow any value", unit=quantity.unit)
    return _bounded(found, below, "the data say only") if below or above else found


def _bounded(found: Estimate, is_open_below: bool, lead: str) -> Estimate:
    side, limit = ("below", found.high) if is_open_below else ("above", found.low)
    low, high = (None, limit) if is_open_below else (limit, None)
    return Estimate.not_identified(f"{lead} that it is {side} {limit:.3g} {found.unit}".strip(), low, high, found.unit)


def _open_ends(found: Estimate) -> tuple[bool, bool]:
    return found.low is None, found.high is None


def _is_narrow(prior: Prior) -> bool:
    low, high = prior.at(torch.tensor([0.025, 0.975], dtype=torch.float64)).tolist()
    return high < _NARROW_PRIOR * low


def _is_saturated(model: Model, group: int, best: Values) -> bool:
    kinetics = model.predict(best).kinetics(model.cases)
    reached = dataclasses.replace(kinetics, plateau=None, floor=None, block=None).outcomes()[0][0]
    return bool(
        reached[(model.cases.group == group) & torch.as_tensor(~model.measurements.is_control)].min() > _SATURATED
    )
