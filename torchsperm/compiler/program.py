"""What is computed for one cell, as a list of scalar operations."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64, torch.bool)
# LLVM's time grows about as the square: 2 s for 22 000 nodes, and 21 s for 72 000. At this limit it is half a minute.
MOST_NODES = 80_000


class Unsupported(Exception):
    """The function does something that a program cannot express. The message names the operation."""


class Node(NamedTuple):
    """One operation on the earlier nodes in `arguments`.

    `detail` holds what is known when compiling: a literal's value, or which input, table or entry is read.
    """

    operation: str
    dtype: torch.dtype
    arguments: tuple[int, ...] = ()
    detail: tuple[int | str, ...] = ()


class Program:
    """Nodes in the order in which they can be computed. Equal operations are stored once.

    A program has two kinds of input. A "state" differs each time that the program runs, and a "row" stays the same for
    many runs, so what follows from rows alone is computed only once.

    Attributes:
        outputs: the nodes that are the result.
        arguments: the tables that are passed with each call. Only their places in memory matter.
        constants: the tables and weights of a user's code. They are numbered after the arguments.
        faults: conditions under which torch would raise an error, such as an index outside its table.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.outputs: list[int] = []
        self.arguments: list[Tensor] = []
        self.constants: list[Tensor] = []
        self.faults: list[int] = []
        self._known: dict[Node, int] = {}

    def add(self, operation: str, dtype: torch.dtype, *arguments: int, detail: tuple[int | str, ...] = ()) -> int:
        """The number of the node with this operation."""
        if operation in ("add", "mul"):
            arguments = tuple(sorted(arguments))
        simpler = self._simplified(operation, dtype, arguments)
        if simpler is not None:
            return simpler
        node = Node(operation, dtype, arguments, detail)
        if node not in self._known:
            if len(self.nodes) == MOST_NODES:
                raise Unsupported(f"more than {MOST_NODES} operations for each cell")
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def literal(self, value: float, dtype: torch.dtype) -> int:
        """A number, rounded or wrapped as torch would. A float is kept as text, so −0 is not 0 and NaN is NaN."""
        if dtype == torch.bool:
            return self.add("literal", dtype, detail=(int(bool(value)),))
        if not dtype.is_floating_point:
            half = 2 ** (8 * dtype.itemsize - 1)
            return self.add("literal", dtype, detail=((int(value) + half) % (2 * half) - half,))
        if dtype == torch.float32:
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        return self.add("literal", dtype, detail=(repr(float(value)),))

    def constant(self, table: Tensor) -> int:
        """The number of the program's own copy of a user's table. Equal tables are stored once."""
        if table.dtype not in DTYPES:
            raise Unsupported(f"a table of type {table.dtype}")
        flat = table.reshape(-1).contiguous()
        as_bits = {torch.float32: torch.int32, torch.float64: torch.int64}.get(flat.dtype, flat.dtype)  # NaN equals NaN
        for position, known in enumerate(self.constants):
            if known.dtype == flat.dtype and torch.equal(known.view(as_bits), flat.view(as_bits)):
                return len(self.arguments) + position
        self.constants.append(flat.clone())
        return len(self.arguments) + len(self.constants) - 1

    def value(self, index: int) -> float | None:
        """The value of a literal, and None for any other node."""
        node = self.nodes[index]
        if node.operation != "literal":
            return None
        (value,) = node.detail
        return float(value) if isinstance(value, str) else value

    def cast(self, index: int, dtype: torch.dtype) -> int:
        """The node in another type."""
        node = self.nodes[index]
        if node.dtype == dtype:
            return index
        if node.operation == "vanishing":
            return self.add("vanishing", dtype)
        value = self.value(index)
        if value is not None and math.isfinite(value):
            return self.literal(value, dtype)
        if node.dtype == torch.bool:
            return self.add("where", dtype, index, self.literal(1, dtype), self.literal(0, dtype))
        if dtype == torch.bool:
            return self.add("ne", dtype, index, self.literal(0, node.dtype))
        return self.add("convert", dtype, index)

    def _simplified(self, operation: str, dtype: torch.dtype, arguments: tuple[int, ...]) -> int | None:
        """A node with the same result, if there is one. x·0 and x + 0 stay, since x may be NaN or −0."""
        if operation not in ("add", "sub", "mul", "div"):
            return None
        first, second = arguments
        for this, other in ((first, second), (second, first)):
            if self.nodes[this].operation == "vanishing":
                if operation == "mul":
                    return this
                if operation == "add":
                    return other
                if operation == "sub":
                    return first if this == second else self.add("neg", dtype, second)
            if operation == "mul" and self.value(this) == 1:
                return other
        return first if operation == "div" and self.value(second) == 1 else None

    def operations(self) -> int:
        """About how many operations one run takes. A layer of a network takes one for each weight."""
        layers = [node for node in self.nodes if node.operation == "layer"]
        return len(self.nodes) + sum(len(layer.arguments) * int(layer.detail[1]) for layer in layers)

    def needed(self, results: Iterable[int] | None = None) -> list[int]:
        """The nodes on which the outputs, or else these results, depend, in order."""
        live = set(self.outputs if results is None else results)
        for index in reversed(range(len(self.nodes))):
            if index in live:
                live.update(self.nodes[index].arguments)
        return sorted(live)

    def changing(self) -> set[int]:
        """The nodes that depend on the state."""
        found: set[int] = set()
        for index, node in enumerate(self.nodes):
            if node.operation == "state" or not found.isdisjoint(node.arguments):
                found.add(index)
        return found
