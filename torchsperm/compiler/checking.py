"""Compare compiled code with torch's own result, before it is trusted.

The two round differently, and how much that matters depends on the formula: a central difference magnifies it a
thousandfold. So torch also computes the result from inputs that are off by two roundings. How far that moves each
output sets its tolerance. A step that fails this gets a second chance, with a wider look at torch's own rounding.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.tracing import Step

_ROUNDING = torch.finfo(torch.float32).eps
_NUDGES = 16  # a result may differ by this many times what the nudge does to it
_OF_THE_CHANGE = 1e-4  # and by this share of its typical change, for the errors that no nudge brings out
_USUAL = 0.9  # a nudge may happen to do nothing to one cell, so this quantile over all cells counts too
_MOST_STRAYS = 0.005  # of the cells; one that lies on a jump of the formula may fall to either side
_SCATTER = 1e-3  # relative; thousands of roundings, so that copies of one cell do not all lie on the same jump
_STEPS = 8  # enough for the signalling to leave its rest, and for paths to end


class Miscompiled(Exception):
    """The compiled code gives other numbers than torch."""


def _nudged(values: Tensor, generator: torch.Generator) -> Tensor:
    """Whole numbers are counts and keys, and stay as they are."""
    if not values.is_floating_point() or values.ndim == 0:
        return values
    signs = 2 * torch.randint(2, values.shape, generator=generator, device="cpu") - 1
    return torch.where(values == values.round(), values, values * (1 + 2 * _ROUNDING * signs.to(values.dtype)))


def _size(values: Tensor) -> Tensor:
    """The absolute values, with 0 for those that are not finite."""
    return values.abs().nan_to_num(0.0, 0.0, 0.0)


def _equal(these: Tensor, others: Tensor) -> Tensor:
    return (these == others) | (these.isnan() & others.isnan())


def _compare(found: Tensor, expected: Tensor, noise: Tensor, change: Tensor) -> None:
    """All are [output, cell]. `noise` is what rounding does to `expected`."""
    usual = noise.quantile(_USUAL, dim=1, keepdim=True)
    typical_change = _size(change).median(dim=1, keepdim=True).values
    tolerance = _NUDGES * (noise + usual + _ROUNDING * _size(expected)) + _OF_THE_CHANGE * typical_change
    agrees = ((found - expected).abs() <= tolerance) | _equal(found, expected)
    strays = int((~agrees).any(dim=0).sum())
    if strays > _MOST_STRAYS * found.shape[1]:
        raise Miscompiled(f"it differs from torch's result for {strays} of {found.shape[1]} trial cells")


def check_step(kernel: Any, step: Step, ending: int, state: Tensor, rows: Tensor, tables: list[Tensor]) -> None:
    """Raise Miscompiled unless the kernel takes torch's steps from the states that soon follow from `state`.

    The rows of the state before `ending` must be real quantities, and not counts.
    """
    history = _first_steps(kernel, ending, state, rows, tables)
    is_under_way = history[ending] == 0
    before = history[:, is_under_way]
    rows = rows.repeat(1, _STEPS)[:, is_under_way]
    generator = torch.Generator().manual_seed(0)
    before[:ending] *= 1 - _SCATTER * torch.rand(before[:ending].shape, generator=generator, dtype=before.dtype)
    found = _one_step(kernel, before, rows, tables).double()

    # In one batch with its nudged copy, code that looks across cells would pass its effect off as rounding.
    expected = step(before, rows, tables).double()
    noise = _size(step(_nudged(before, generator), rows, tables) - expected)
    try:
        _compare(found, expected, noise, expected - before)
    except Miscompiled:
        # No nudge of the state shows the rounding of what follows from the rows, such as the phase of a fast wave.
        precise = step(before.double(), rows.double(), [table.double() for table in tables])
        _compare(found, expected, torch.maximum(noise, _size(precise - expected)), expected - before)
    _check_failing_paths(kernel, step, ending, before, rows, tables)


def _one_step(kernel: Any, state: Tensor, rows: Tensor, tables: list[Tensor]) -> Tensor:
    after = state.clone(memory_format=torch.contiguous_format)
    kernel.advance(after, rows, tables, 1)
    return after


def _first_steps(kernel: Any, ending: int, state: Tensor, rows: Tensor, tables: list[Tensor]) -> Tensor:
    """The states before each of the kernel's first steps, side by side. This also checks the loop around the step."""
    history = [state]
    for _ in range(_STEPS):
        before = history[-1]
        history.append(_one_step(kernel, before, rows, tables))
        if not _equal(history[-1], before)[:, before[ending] != 0].all():
            raise Miscompiled("it moves cells whose paths have ended")
    at_once = state.clone()
    kernel.advance(at_once, rows, tables, _STEPS)
    if not _equal(at_once, history[-1]).all():
        raise Miscompiled(f"{_STEPS} steps at once differ from as many single ones")
    return torch.cat(history[:-1], dim=1)


def _check_failing_paths(
    kernel: Any, step: Step, ending: int, state: Tensor, rows: Tensor, tables: list[Tensor]
) -> None:
    """With NaN in any one quantity, a path must end as it does in torch. Fast math would let it swim on."""
    if ending == 0:
        return
    spoilt = state[:, :1].repeat(1, ending)
    spoilt.diagonal().fill_(math.nan)
    rows = rows[:, :1].repeat(1, ending)
    expected = None
    with suppress(Exception):  # a user's code may refuse NaN, as an index into a table does
        expected = step(spoilt, rows, tables)[ending]
    if expected is not None and not _equal(_one_step(kernel, spoilt, rows, tables)[ending], expected).all():
        raise Miscompiled("it does not end a path that has become NaN as torch does")


def check_formula(
    found: Sequence[Tensor], formula: Callable[[list[Tensor]], Sequence[Tensor]], inputs: list[Tensor]
) -> None:
    """Raise Miscompiled unless `found` is what torch gives for `formula(inputs)`."""
    generator = torch.Generator().manual_seed(0)

    def table(outputs: Sequence[Tensor]) -> Tensor:
        return torch.stack([output.double().expand(found[0].shape) for output in outputs])

    expected = table(formula(inputs))
    nudged = table(formula([_nudged(each, generator) for each in inputs]))
    _compare(table(found), expected, _size(nudged - expected), expected)
