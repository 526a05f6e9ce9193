"""Where a response surface starts with its nodes."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from torchsperm.errors import InputError
from torchsperm.inference.surface.interpolation import Axis
from torchsperm.model.scenario import Scenario

MOST_NODES = 1000
Plan = dict[bool, tuple[Axis, ...]]

# Distances along an axis, in e-foldings. Nodes with chemotaxis cost more, because each needs a row of c_bg values.
_SHEAR_SPACING = {True: 0.9, False: 0.6}
_SPACING = 1.4
_WIDEST_GAP = 2.0
_NARROWEST_GAP = 0.3  # a spline through closer nodes would magnify their noise
_ROUND_NUMBERS = (1, 1.5, 2, 3, 5, 7, 10)


@dataclass(frozen=True)
class Span:
    """Every value from `low` to `high`."""

    low: float
    high: float


def plan_sheet(
    scenario: Scenario,
    steers: bool,
    shear_rate: Iterable[float] | Span,
    c_bg: Iterable[float] | Span,
    egg_density: Iterable[float],
    exposure_time: Iterable[float],
) -> tuple[Axis, ...]:
    """The axes of a sheet that covers the given values."""
    # Flow starts to matter when it outruns a swimmer at the egg, or earlier when it stretches the plume.
    shear_scale = scenario.net_speed / scenario.egg_radius
    if steers:
        shear_scale = min(shear_scale, 3 / scenario.exposure_time)
    return (
        _axis("shear_rate", shear_rate, shear_scale, _SHEAR_SPACING[steers]),
        _axis("c_bg", c_bg if steers else [0.0], 2 * scenario.threshold, _SPACING),
        _axis("egg_density", egg_density, 1e-9, _SPACING),
        _axis("exposure_time", exposure_time, 1e-9, _SPACING),
    )


def count_nodes(plan: Plan) -> int:
    """The conditions that the plan simulates."""
    return sum(math.prod(len(axis.nodes) for axis in axes) for axes in plan.values())


def refuse_if_too_large(plan: Plan) -> None:
    """Stop before any work if the surface would take hours."""
    if count_nodes(plan) > MOST_NODES:
        sizes = " × ".join(f"{len(axis.nodes)} {axis.name}" for axis in plan[max(plan)] if len(axis.nodes) > 1)
        raise InputError(
            f"The response surface would need {count_nodes(plan)} simulated conditions ({sizes}); the limit is "
            f"{MOST_NODES}. Fit fewer egg densities or exposure times at once (--where), or fix c_bg (--set)."
        )


def _axis(name: str, needed: Iterable[float] | Span, scale: float, spacing: float) -> Axis:
    """The needed values themselves if they are few and distinct. Otherwise an even grid, so jitter costs nothing."""
    values = [needed.low, needed.high] if isinstance(needed, Span) else sorted(set(needed))
    exact = Axis(name, tuple(values), scale)
    gaps = [exact.coordinate(high) - exact.coordinate(low) for low, high in itertools.pairwise(values)]
    if not isinstance(needed, Span):
        if min(gaps, default=math.inf) >= _NARROWEST_GAP:
            return _filled(exact, _WIDEST_GAP)
        low = 0.0 if values[0] < scale else max(r for r in _round_numbers(values[0]) if r <= values[0])
        high = min(r for r in _round_numbers(values[-1]) if r >= values[-1])
        # Rounding up lets similar tables share a cached surface, but more eggs might not fit into the water.
        exact = Axis(name, (low, values[-1] if name == "egg_density" else high), scale)
    return _filled(exact, spacing)


def _filled(axis: Axis, spacing: float) -> Axis:
    added: list[float] = []
    for low, high in itertools.pairwise(axis.nodes):
        added += axis.between(low, high, math.ceil((axis.coordinate(high) - axis.coordinate(low)) / spacing))
    return axis.with_nodes(added)


def _round_numbers(near: float) -> list[float]:
    decade = math.floor(math.log10(near))
    return [float(f"{digits}e{power}") for power in (decade - 1, decade) for digits in _ROUND_NUMBERS]
