"""Compile a function that computes the same for each cell, such as a guide's features or a table's entries.

In torch, such a function is hundreds of small operations, which Python starts one at a time. Compiled, it is a single
call, during which other threads can use Python. Formulas always run on the processor.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchsperm.compiler.checking import check_formula
from torchsperm.compiler.choice import compiling, report, switched_off
from torchsperm.compiler.processor import ProcessorFormula
from torchsperm.compiler.stand_in import StandIn
from torchsperm.compiler.tracing import trace_formula
from torchsperm.numerics.packing import Flat, flattened, has_user_code, unpack

P = ParamSpec("P")
T = TypeVar("T")

WIDEST_VECTOR = 16  # lanes, of any processor
_TRIAL_CELLS = 512  # if there are fewer, they are repeated, and each copy is nudged in its own way


class _Compiled(NamedTuple):
    run: ProcessorFormula
    result: Hashable  # its layout


class Formula(Generic[P, T]):
    """Decorates a function of tensors, or of dataclasses and tuples of them, that returns such an object.

    Each tensor has an entry for each cell, or no axis. Anything but tensors and tables is compiled in, so pass a number
    that varies as a tensor. A call whose arguments hold a user's code runs eagerly.
    """

    def __init__(self, function: Callable[P, T]) -> None:
        functools.update_wrapper(self, function)
        self._function: Callable[..., T] = function
        self._known: dict[Hashable, _Compiled | None] = {}

    def __call__(self, *arguments: P.args, **named: P.kwargs) -> T:
        assert not named, "A formula takes its arguments by position."
        flat = flattened(arguments)
        counts = {len(leaf) for leaf in flat.rows if leaf.ndim}
        compiled = self._compiled(flat) if len(counts) == 1 and 0 not in counts else None
        if compiled is None:
            return self._function(*arguments)
        return unpack(compiled.result, iter(compiled.run(flat.rows, flat.tables, *counts)), iter(()))

    def iterated(self, start: Sequence[Tensor], varying: Sequence[Tensor], *fixed: Any) -> Tensor:
        """The states [entry, time, cell] of state ← function(state, varying at that time, *fixed), from `start` on.

        `start` has a tensor [cell] for each entry, and each of `varying` is [time, cell]. The number of cells must be a
        multiple of `WIDEST_VECTOR`, so that no vector holds two times.
        """
        times, cells = varying[0].shape
        assert cells % WIDEST_VECTOR == 0
        states = start[0].new_empty(len(start), times + 1, cells)
        states[:, 0] = torch.stack(list(start))
        compiled = self._compiled(flattened((tuple(states[:, 0]), tuple(each[0] for each in varying), *fixed)))
        if compiled is None:
            for time in range(times):
                result: Any = self._function(tuple(states[:, time]), tuple(each[time] for each in varying), *fixed)
                states[:, time + 1] = torch.stack(result)
        else:
            # Cells are computed in their order, so each time finds what the time before has written.
            flat = flattened((tuple(states[:, :-1].flatten(1)), tuple(each.flatten() for each in varying), *fixed))
            compiled.run.write(flat.rows, flat.tables, states[:, 1:].flatten(1).unbind())
        return states

    def _compiled(self, flat: Flat) -> _Compiled | None:
        """None if the function has to run eagerly, as for autograd, or is being traced as a part of another."""
        leaves = (*flat.rows, *flat.tables)
        if switched_off() or any(isinstance(leaf, StandIn) or leaf.requires_grad for leaf in leaves):
            return None
        key = (flat.layout, *((leaf.dtype, leaf.ndim) for leaf in leaves))
        if key not in self._known:
            if has_user_code(flat.layout):
                return None
            with compiling:
                if key not in self._known:
                    self._known[key] = self._checked(flat)
        return self._known[key]

    def _checked(self, flat: Flat) -> _Compiled | None:
        layouts = []

        def outputs(inputs: list[Tensor], tables: list[Tensor] = flat.tables) -> list[Tensor]:
            result = flattened(self._function(*unpack(flat.layout, iter(inputs), iter(tables))))
            layouts.append(result.layout)
            return result.rows

        count = max(len(leaf) for leaf in flat.rows if leaf.ndim)
        chosen = torch.arange(_TRIAL_CELLS, device="cpu") * count // _TRIAL_CELLS
        trial = [leaf[chosen] if leaf.ndim else leaf for leaf in flat.rows]
        try:
            run = ProcessorFormula(trace_formula(outputs, flat.rows, flat.tables))
            check_formula(run(trial, flat.tables, len(chosen)), outputs, trial)
        except Exception as error:  # compiling fails in many ways, and the eager function is right
            report(None, "Some of the work beside the swimming runs eagerly, which is slower", error)
            return None
        return _Compiled(run, layouts[0])
