"""Square brackets on stand-ins: fixed entries, the cells of a mask, and look-ups in tables."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsperm.compiler.program import Program, Unsupported
from torchsperm.compiler.stand_in import StandIn, assigned, elementwise, nodes_of, note_fault, stand_ins


def indexed(program: Program, table: Tensor, index: Any) -> Tensor:
    """`table[index]`."""
    parts = list(index) if isinstance(index, tuple) else [index]
    varying = list(stand_ins(parts))
    if isinstance(table, StandIn) and not varying:
        return StandIn.of(program, table.nodes[index], table.dtype)
    if any(part.dtype == torch.bool for part in varying):
        # The result counts only where it is assigned through the mask again, so it may be computed for all cells.
        whole = table[_without_mask(table, parts)[0]]
        return elementwise(program, "masked", table.dtype, [whole], [table.dtype])
    if isinstance(table, StandIn) or not _are_plain(parts):
        raise Unsupported("this kind of indexing")

    # Fixed indices give a view. The axes that remain to be looked up are then moved to its front.
    view = table[tuple(slice(None) if isinstance(part, StandIn) else part for part in parts)]
    kept = [part for part in parts if not isinstance(part, int)]
    gap = next((axis for axis, part in enumerate(kept) if part is ...), len(kept))
    axes = [axis - len(kept) * (axis > gap) for axis, part in enumerate(kept) if isinstance(part, StandIn)]
    axes = [axis % view.ndim for axis in axes]
    found = _looked_up(program, view.movedim(axes, list(range(len(axes)))), varying)
    if axes[-1] - axes[0] >= len(axes):  # torch leaves the new axes in front if the indices are not neighbours
        return found
    new_axes = list(range(found.ndim - (view.ndim - len(axes))))
    return found.movedim(new_axes, [axes[0] + axis for axis in new_axes])


def set_entries(program: Program, target: Tensor, index: Any, value: Any) -> None:
    """`target[index] = value`."""
    parts = list(index) if isinstance(index, tuple) else [index]
    varying = list(stand_ins(parts))
    if not isinstance(target, StandIn):
        assigned(target, value)  # which refuses it
    elif not varying:
        target.nodes[index] = nodes_of(program, value, target.dtype).clone()
    elif any(part.dtype != torch.bool for part in varying):
        raise Unsupported("assignment to entries that differ from cell to cell")
    elif isinstance(index, StandIn) and index.shape == target.shape:
        assigned(target, torch.where(index, _in_type(program, value, target.dtype), target))
    else:
        for_all_cells, mask = _without_mask(target, parts)
        changed = target.clone()
        changed[for_all_cells] = value
        assigned(target, torch.where(mask, changed, target))


def _in_type(program: Program, value: Any, dtype: torch.dtype) -> StandIn:
    return StandIn.of(program, nodes_of(program, value, dtype), dtype)


def _are_plain(parts: Sequence[Any]) -> bool:
    return all(isinstance(part, StandIn | slice) or type(part) is int or part is ... for part in parts)


def _without_mask(tensor: Tensor, parts: Sequence[Any]) -> tuple[tuple[Any, ...], StandIn]:
    """The index with all cells in place of those of its mask, and that mask."""
    mask, *others = stand_ins(parts)
    if others or mask.shape != (1,) or not _are_plain(parts) or not isinstance(tensor, StandIn):
        raise Unsupported("indexing with this mask (use torch.where)")
    return tuple(slice(None) if part is mask else part for part in parts), mask


def _looked_up(program: Program, table: Tensor, indices: Sequence[Tensor]) -> Tensor:
    """`table[*indices]`. Our own tables are trusted to be read within their bounds, and a user's are checked."""
    memory = [argument.untyped_storage().data_ptr() for argument in program.arguments]
    if table.untyped_storage().data_ptr() in memory:
        number = memory.index(table.untyped_storage().data_ptr())
    else:
        table = table.detach().cpu().contiguous()
        number = program.constant(table)
        indices = [_within(index, size) for index, size in zip(indices, table.shape, strict=False)]
    first = functools.reduce(torch.add, [index * step for index, step in zip(indices, table.stride(), strict=False)])
    assert isinstance(first, StandIn)
    row_shape = table.shape[len(indices) :]
    width = math.prod(row_shape)
    entries = []
    for start in first.nodes.flatten().tolist():
        row = program.add("table_row", table.dtype, start, detail=(number, width))
        entries += [program.add("entry", table.dtype, row, detail=(entry,)) for entry in range(width)]
    return StandIn.of(program, torch.tensor(entries).reshape([*first.shape, *row_shape]), table.dtype)


def _within(index: Tensor, size: int) -> Tensor:
    """An index that is safe to read. As in Python, a negative one counts from the end."""
    index = torch.where(index < 0, index.long() + size, index)
    is_outside = (index < 0) | (index >= size)
    note_fault(is_outside)
    return torch.where(is_outside, 0, index)
