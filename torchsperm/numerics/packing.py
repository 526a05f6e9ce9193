"""Lay nested dataclasses of tensors out as rows of one tensor, so that many conditions share a batch."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsperm.numerics.lookup import Lookup, Timeline

T = TypeVar("T")


@functools.cache
def _names(kind: Any) -> tuple[str, ...] | None:
    """The fields of a dataclass, and None for any other type."""
    return tuple(field.name for field in dataclasses.fields(kind)) if dataclasses.is_dataclass(kind) else None


def _members(node: Any) -> Sequence[Any] | None:
    """The parts of a dataclass or a tuple, and None for anything else."""
    names = _names(type(node))  # type: ignore[arg-type]
    if names is not None:
        return [getattr(node, name) for name in names]
    return node if isinstance(node, tuple) else None


def _built(kind: Any, members: list[Any]) -> Any:
    names = _names(kind)
    if names is not None:
        return kind(**dict(zip(names, members, strict=True)))
    return tuple(members) if kind is tuple else kind(*members)


class Flat(NamedTuple):
    """An object taken apart. Objects with the same `layout`, which is all but their numbers, run the same code.

    `slots` has, for each table, which of the `rows` is its slot, and the size of the table's own rows.
    """

    layout: Any
    rows: list[Tensor]
    tables: list[Tensor]
    slots: list[tuple[int, int]]


def flattened(node: Any) -> Flat:
    """The layout and the numbers of nested dataclasses and tuples."""
    flat = Flat(None, [], [], [])
    return flat._replace(layout=_layout_of(node, flat))


def _layout_of(node: Any, flat: Flat) -> Any:
    """The layout of `node`, whose numbers are appended to `flat`.

    This is no closure of `flattened`, since one that called itself would keep large tables alive in a cycle.
    """
    if isinstance(node, Tensor):
        flat.rows.append(node)
        return Tensor
    if type(node) is Lookup:
        flat.tables.append(node.values)
        flat.slots.append((len(flat.rows), node.size))
        flat.rows.append(node.slot)
        return Lookup, node.size
    members = _members(node)
    return node if members is None else (type(node), *[_layout_of(member, flat) for member in members])


def has_user_code(layout: Any) -> bool:
    """Whether a layout holds a function, or a class that is not ours."""
    if isinstance(layout, tuple):
        return any(map(has_user_code, layout))
    if isinstance(layout, type):
        return layout not in (Tensor, tuple) and not layout.__module__.startswith("torchsperm.")
    return callable(layout)


def pack(flats: Sequence[Flat], counts: Sequence[int], dtype: torch.dtype) -> tuple[Tensor, list[Tensor]]:
    """Rows with `counts[i]` columns for `flats[i]`, which have one layout, and their tables joined end to end."""
    rows = torch.empty(len(flats[0].rows), sum(counts), dtype=dtype)
    blocks = np.split(rows.numpy(), np.cumsum(counts)[:-1], axis=1)  # NumPy is quicker at many small writes
    for flat, block in zip(flats, blocks, strict=True):
        block[:] = np.array([0.0 if leaf.ndim else leaf.item() for leaf in flat.rows])[:, None]
        for row, leaf in zip(block, flat.rows, strict=True):
            if leaf.ndim:
                row[:] = leaf.detach().numpy()
    tables = []
    for number, (slot, size) in enumerate(flats[0].slots):
        parts = {id(flat.tables[number]): flat.tables[number] for flat in flats}
        starts = itertools.accumulate((len(part) // size for part in parts.values()), initial=0)
        first = dict(zip(parts, starts, strict=False))
        for flat, block in zip(flats, blocks, strict=True):
            block[slot] += first[id(flat.tables[number])]
        own = [part.to(dtype) for part in parts.values()]
        tables.append(torch.cat(own) if len(own) > 1 else own[0])
    return rows, tables


def unpack(layout: Any, rows: Iterator[Tensor], tables: Iterator[Tensor]) -> Any:
    """Rebuild an object of this layout from its rows and tables."""
    if layout is Tensor:
        return next(rows)
    if not isinstance(layout, tuple):
        return layout
    kind, *members = layout
    if kind is Lookup:
        return Lookup(next(tables), members[0], next(rows))
    return _built(kind, [unpack(member, rows, tables) for member in members])


def mapped(node: T, function: Callable[[Any], Any], kinds: Any = Tensor) -> T:
    """The object with `function` applied to each of its tensors, or its parts of other `kinds`, in a fixed order."""
    if isinstance(node, kinds):
        return function(node)
    members = _members(node)
    if members is None:
        return node
    changed = [mapped(member, function, kinds) for member in members]
    return node if all(map(operator.is_, changed, members)) else _built(type(node), changed)


def selected(node: T, index: Tensor) -> T:
    """A copy for some of the cells. Numbers and tables that all cells share stay as they are."""

    def pick(part: Tensor | Lookup) -> Tensor | Lookup:
        if isinstance(part, Lookup):
            return dataclasses.replace(part, slot=part.slot[index]) if part.slot.ndim else part
        return part[index] if part.ndim else part

    return mapped(node, pick, (Tensor, Lookup))


def for_eggs(node: T, egg: Tensor | None) -> T:
    """A copy in which each cell reads the tables of its own egg. None is the first egg for all."""
    return node if egg is None else mapped(node, lambda timeline: timeline.for_eggs(egg), Timeline)


def converted(node: T, like: Tensor) -> T:
    """A copy whose tensors have the type and device of `like`."""
    return mapped(node, lambda tensor: tensor.to(like))
