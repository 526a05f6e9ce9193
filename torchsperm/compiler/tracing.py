"""Run a function once on stand-ins for one cell's numbers, and keep the operations as a program."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from torchsperm.compiler.elementary import ELEMENTARY
from torchsperm.compiler.program import Program, Unsupported
from torchsperm.compiler.stand_in import StandIn, nodes_of
from torchsperm.numerics.defaults import on_the_cpu

# From a state's rows, further rows with the same columns, and tables, to the next state.
Step = Callable[[Tensor, Tensor, list[Tensor]], Tensor]


@contextmanager
def _new_program(tables: Sequence[Tensor]) -> Iterator[Program]:
    with on_the_cpu(), torch.inference_mode(False), torch.no_grad():
        program = Program()
        program.arguments = [torch.empty(table.shape, dtype=table.dtype) for table in tables]
        yield program
        program.arguments = [table.new_empty(0) for table in program.arguments]


def _any_fault(program: Program) -> Tensor:
    """Whether torch would raise an error for this cell."""
    if any(program.nodes[index].operation == "masked" for index in program.needed(program.faults)):
        # It is computed for the cells outside the mask too, where it may fail although torch would not.
        raise Unsupported("a look-up or a whole division for the cells of a mask (use torch.where and clamp)")
    return StandIn.of(program, sorted(set(program.faults)), torch.bool).any()


def trace(step: Step, state: int, rows: int, tables: Sequence[Tensor]) -> Program:
    """The program of `step`, which takes this many rows of state, this many further rows, and such tables.

    Where torch would raise an error, as for an index outside a user's table, the whole state becomes NaN.
    """
    with _new_program(tables) as program:

        def column(name: str, count: int) -> StandIn:
            nodes = [[program.add(name, torch.float32, detail=(row,))] for row in range(count)]
            return StandIn.of(program, nodes, torch.float32)

        result = step(column("state", state), column("row", rows), program.arguments)
        if program.faults:
            result = torch.where(_any_fault(program), math.nan, result)
        program.outputs = nodes_of(program, result, torch.float32).flatten().tolist()
    return program


def trace_formula(
    formula: Callable[[list[Tensor], list[Tensor]], Sequence[Tensor]],
    inputs: Sequence[Tensor],
    tables: Sequence[Tensor],
) -> Program:
    """The program of `formula(inputs, tables)`. An input without an axis is the same for all cells.

    If it has `faults`, one more output says whether torch would have raised an error.
    """
    with _new_program(tables) as program:
        stand_ins: list[Tensor] = []
        for number, like in enumerate(inputs):
            node = program.add("state" if like.ndim else "row", like.dtype, detail=(number,))
            stand_ins.append(StandIn.of(program, [node] if like.ndim else node, like.dtype))
        results = list(formula(stand_ins, program.arguments))
        if program.faults:
            results.append(_any_fault(program))
        program.outputs = [int(nodes_of(program, result, result.dtype)) for result in results]
    return program


@functools.cache
def elementary_program(name: str, dtype: torch.dtype, arguments: int) -> Program:
    """The program of an elementary function, with a state for each of its arguments."""
    inputs = [torch.zeros(1, dtype=dtype, device="cpu")] * arguments
    return trace_formula(lambda given, _: [ELEMENTARY[name](*given)], inputs, [])
