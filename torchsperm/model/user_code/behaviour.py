"""Find out by trial whether a user's code draws random numbers, works in place, or looks across cells.

Code draws if it advances a generator, or if equal calls give different values. It looks across cells if a cell's values
change with the company that it is in. Which cells share a batch is an accident, so such code has no right answer.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchsperm.errors import InputError
from torchsperm.model.user_code.calling import Habits
from torchsperm.model.user_code.draws import Generators
from torchsperm.model.user_code.probes import Array, Probe

_CELLS = 59  # a prime, so that an axis of this length is hardly anything but the cells
_REPEATS = 16  # a coin from a hidden generator goes unnoticed once in 30 000 trials
# A product of matrices in float32 rounds differently in each size of batch, and later operations amplify that.
_ROUNDING_OF_A_VALUE = 1e-3
_ROUNDING_OF_THE_LARGEST = 1e-4
_REPEATABLE = 0.01  # of that rounding; calls of the same size agree much better
_OTHER_CONDITION = 0.9  # times every argument, for the cells of another condition in a sweep
# These keep the axis of the cells and can mix along it.
_MIXING = (
    "flip", "roll", "cumsum", "cumprod", "cummax", "cummin", "logcumsumexp", "softmax", "log_softmax", "sort",
    "argsort", "batch_norm", "layer_norm", "normalize", "gradient", "fft_fft", "conv1d",
)  # fmt: skip


def habits_of(probe: Probe) -> Habits:
    """What the code does that calls for care. Code that fails or looks across cells is refused."""
    cells = probe.arguments[:, np.linspace(0, probe.arguments.shape[1] - 1, _CELLS).astype(int)]
    # This first call also lets code draw once and for all, for instance the modes of a random flow.
    seen = _watch(probe, cells)
    habits = seen.habits

    generators = Generators(probe.code)
    fingerprints = [generators.fingerprint()]
    found = []
    for _ in range(2):
        found += [probe.values(cells) for _ in range(_REPEATS // 2)]
        fingerprints.append(generators.fingerprint())
    repeats = np.array(found)
    rounding = _rounding(repeats[0], probe.has_one_unit)
    # A generator that moved in only one half of the calls was moved by another thread.
    if len(set(fingerprints)) == 3 or _varies(repeats, rounding):
        habits |= Habits.DRAWS
        replays = generators.with_same_draws([functools.partial(probe.values, cells)] * _REPEATS)
        if _varies(np.array(replays), rounding):
            habits |= Habits.HIDES_GENERATOR

    for chosen, values in _in_other_company(probe, cells, _REPEATS if Habits.DRAWS in habits else 1):
        if _differ(repeats[..., chosen], values, rounding[:, chosen]):
            how = "for instance by len(x), x.shape or a sum in NumPy"
            if seen.suspects:
                how = f"probably by {' or '.join(dict.fromkeys(seen.suspects))}"
            raise InputError(
                f"{probe.name} looks across cells, {how}: its value for one cell depends on the others. Each entry of "
                "its arguments is another cell, so compute entry by entry. Give a sum or a norm of stacked "
                "components its `dim`, and put a network into `.eval()` mode."
            )
    return habits


def _rounding(values: Array, has_one_unit: bool) -> Array:
    """How far rounding may move each value."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
    largest = sizes.max(axis=None if has_one_unit else 1, keepdims=True)
    return _ROUNDING_OF_A_VALUE * sizes + _ROUNDING_OF_THE_LARGEST * largest


@np.errstate(invalid="ignore")
def _varies(repeats: Array, rounding: Array) -> bool:
    return bool((np.ptp(repeats, axis=0) > _REPEATABLE * rounding).any())


@np.errstate(invalid="ignore")
def _differ(these: Array, those: Array, rounding: Array) -> bool:
    """Whether two sets of repeats lie further apart than rounding and their own scatter explain."""
    gap = np.maximum(these.min(axis=0) - those.max(axis=0), those.min(axis=0) - these.max(axis=0))
    scatter = np.ptp(these, axis=0) + np.ptp(those, axis=0)
    is_lost = np.isfinite(these).all(axis=0) & np.isnan(those).all(axis=0)
    return bool((is_lost | (gap > rounding + scatter)).any())


def _in_other_company(probe: Probe, cells: Array, repeats: int) -> Iterator[tuple[NDArray[np.intp], Array]]:
    """Some of the cells, and their values [repeat, value, cell] in a batch other than that of all."""

    def values(arguments: Array) -> Array:
        return np.array([probe.values(arguments) for _ in range(repeats)])

    index = np.arange(_CELLS)
    shuffled = np.random.default_rng(0).permutation(index)[: _CELLS // 2]
    # The two ends are the cells nearest to the egg and furthest from it, or those in the extreme stimuli.
    for chosen in (shuffled, index[:2], index[-2:]):
        yield chosen, values(cells[:, chosen])
    # A table may end at this condition's shear rate, and that is no fault.
    with contextlib.suppress(InputError):
        others = _OTHER_CONDITION * cells
        yield index, values(np.hstack([others, cells, others]))[..., _CELLS : 2 * _CELLS]


@dataclass
class _Seen:
    """What the operations of one call did. `suspects` name those that may have mixed cells."""

    habits: Habits = Habits.NONE
    suspects: list[str] = field(default_factory=list)


def _watch(probe: Probe, cells: Array) -> _Seen:
    """Call the code once, and note the operations of torch that it uses."""
    import torch

    seen = _Seen()

    def has_cells(value: Any) -> bool:
        if isinstance(value, tuple | list):
            return any(map(has_cells, value))
        return isinstance(value, torch.Tensor) and _CELLS in value.shape

    class Watcher(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            kwargs = kwargs or {}
            result = function(*args, **kwargs)
            name = getattr(function, "__name__", "")
            overwrites = name.endswith("_") and bool(args) and result is args[0]
            if overwrites or name == "__setitem__" or kwargs.get("inplace") or kwargs.get("out") is not None:
                seen.habits |= Habits.WORKS_IN_PLACE
            if name in ("numpy", "__array__", "tolist") and has_cells(args):
                seen.habits |= Habits.LEAVES_TORCH
            first = result[0] if isinstance(result, tuple) and result else result
            loses_cells = name == "__len__" or (isinstance(first, torch.Tensor) and not has_cells(result))
            if has_cells(args) and (loses_cells or name in _MIXING):
                spoken = {"__getitem__": "an index such as `x[0]`", "__len__": "`len`"}
                seen.suspects.append(spoken.get(name, f"`{name.removeprefix('linalg_')}`"))
            return result

    with torch.no_grad(), Watcher():
        probe.tensors(cells)
    return seen
