"""Lay nested dataclasses of tensors out as rows of one tensor, so that many conditions share a batch."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsperm.numerics.lookup import Lookup

T = TypeVar("T")


def _members(node: Any) -> list[Any]:
    return [getattr(node, field.name) for field in dataclasses.fields(node)]


def structure(node: Any) -> Any:
    """Everything but the numbers. Objects with the same structure run the same compiled code."""
    if isinstance(node, Tensor):
        return Tensor
    return (type(node), *map(structure, _members(node))) if dataclasses.is_dataclass(node) else node


def _leaves(node: Any) -> Iterator[Tensor | Lookup]:
    if isinstance(node, Tensor | Lookup):
        yield node
    elif dataclasses.is_dataclass(node):
        for member in _members(node):
            yield from _leaves(member)


def pack(nodes: Sequence[Any], counts: Sequence[int], like: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Rows with `counts[i]` columns for `nodes[i]`, and the joined tables, with the type and device of `like`."""
    rows, tables = [], []
    for leaves in zip(*map(_leaves, nodes), strict=True):
        if isinstance(leaves[0], Lookup):
            distinct = {id(leaf.values): leaf.values for leaf in leaves}
            slots = {key: slot for slot, key in enumerate(distinct)}
            tables.append(torch.cat([values.to(like) for values in distinct.values()]))
            leaves = tuple(like.new_tensor(slots[id(leaf.values)]) for leaf in leaves)
        rows.append(torch.cat([leaf.to(like).expand(count) for leaf, count in zip(leaves, counts, strict=True)]))
    return torch.stack(rows), tables


def unpack(layout: Any, rows: Iterator[Tensor], tables: Iterator[Tensor]) -> Any:
    """Rebuild an object of the given `structure` from what `pack` made."""
    if layout is Tensor:
        return next(rows)
    if not (isinstance(layout, tuple) and layout and dataclasses.is_dataclass(layout[0])):
        return layout
    kind, *members = layout
    if kind is Lookup:
        return Lookup(next(tables), members[1], next(rows))
    return kind(*(unpack(member, rows, tables) for member in members))


def mapped(node: T, function: Callable[[Tensor], Tensor]) -> T:
    """A copy with `function` applied to each of its tensors, in a fixed order."""
    if isinstance(node, Tensor):
        return function(node)  # type: ignore[return-value]
    if dataclasses.is_dataclass(node):
        kind: Any = type(node)
        return kind(*(mapped(member, function) for member in _members(node)))
    return node


def converted(node: T, like: Tensor) -> T:
    """A copy whose tensors have the type and device of `like`."""
    return mapped(node, lambda tensor: tensor.to(like))
