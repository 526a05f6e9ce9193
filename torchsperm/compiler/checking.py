"""Compare compiled code with torch's own result, before it is trusted.

The two round differently, and how much that matters depends on the formula: a central difference magnifies it a
thousandfold. So torch also computes the result from inputs that are off by two roundings. How far that moves each
output sets its tolerance.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.tracing import Step

_ROUNDING = torch.finfo(torch.float32).eps
_NUDGES = 16  # a result may differ by this many times what the nudge does to it
_OF_THE_CHANGE = 1e-4  # and by this share of its typical change, for the errors that no nudge brings out
_USUAL = 0.9  # a nudge may happen to do nothing to one cell, so this quantile over all cells counts too
_MOST_STRAYS = 0.005  # of the cells; one that lies on a jump of the formula may fall to either side
_STEPS = 8  # enough for the signalling to leave its rest, and for paths to end


class Miscompiled(Exception):
    """The compiled code gives other numbers than torch."""


def _nudged(values: Tensor, generator: torch.Generator) -> Tensor:
    """Whole numbers are counts and keys, and stay as they are."""
    if not values.is_floating_point() or values.ndim == 0:
        return values
    signs = 2 * torch.randint(2, values.shape, generator=generator) - 1
    return torch.where(values == values.round(), values, values * (1 + 2 * _ROUNDING * signs.to(values.dtype)))


def _compare(found: Tensor, expected: Tensor, nudged: Tensor, change: Tensor) -> None:
    """All are [output, cell]."""

    def finite(values: Tensor) -> Tensor:
        return values.abs().nan_to_num(0.0, 0.0, 0.0)

    moved = finite(nudged - expected)
    usual = moved.quantile(_USUAL, dim=1, keepdim=True)
    typical_change = finite(change).median(dim=1, keepdim=True).values
    tolerance = _NUDGES * (moved + usual + _ROUNDING * finite(expected)) + _OF_THE_CHANGE * typical_change
    agrees = ((found - expected).abs() <= tolerance) | (found == expected) | (found.isnan() & expected.isnan())
    strays = int((~agrees).any(dim=0).sum())
    if strays > _MOST_STRAYS * found.shape[1]:
        raise Miscompiled(f"it differs from torch's result for {strays} of {found.shape[1]} trial cells")


def check_step(kernel: Any, step: Step, ending: int, state: Tensor, rows: Tensor, tables: list[Tensor]) -> None:
    """Raise Miscompiled unless each of the kernel's first steps from `state` is the one that torch takes."""
    history = [state]
    for _ in range(_STEPS):
        history.append(history[-1].clone())
        kernel.advance(history[-1], rows, tables, 1)
    at_once = state.clone()
    kernel.advance(at_once, rows, tables, _STEPS)

    before = torch.cat(history[:-1], dim=1)
    is_under_way = before[ending] == 0
    before = before[:, is_under_way]
    after = torch.cat(history[1:], dim=1)[:, is_under_way]
    both = torch.cat([before, _nudged(before, torch.Generator().manual_seed(0))], dim=1)
    their_rows = rows.repeat(1, _STEPS)[:, is_under_way].repeat(1, 2)
    expected, nudged = step(both, their_rows, tables).double().chunk(2, dim=1)
    _compare(after.double(), expected, nudged, expected - before)
    if not torch.equal(at_once.nan_to_num(), history[-1].nan_to_num()):
        raise Miscompiled(f"{_STEPS} steps at once differ from as many single ones")


def check_formula(
    found: Sequence[Tensor], formula: Callable[[list[Tensor]], Sequence[Tensor]], inputs: list[Tensor]
) -> None:
    """Raise Miscompiled unless `found` is what torch gives for `formula(inputs)`."""
    generator = torch.Generator().manual_seed(0)

    def table(outputs: Sequence[Tensor]) -> Tensor:
        return torch.stack([output.double().expand(found[0].shape) for output in outputs])

    expected = table(formula(inputs))
    nudged = table(formula([_nudged(each, generator) for each in inputs]))
    _compare(table(found), expected, nudged, expected)
