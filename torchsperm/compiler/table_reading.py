"""Emit the look-ups in tables. Each lane reads at its own address, so these are not plain operations on vectors."""

from collections.abc import Callable

import torch

from torchsperm.compiler.llvm_text import SCALARS, Module, Value
from torchsperm.compiler.program import Node, Program

# A row of a table with more entries is kept beside its lane, since a cell stays in such a row for many steps.
_WIDEST_READ_ANEW = 8


class TableReader:
    """`value` gives a node of the program that has been emitted, and `has_value` says whether it has."""

    def __init__(
        self, module: Module, program: Program, value: Callable[[int], str], has_value: Callable[[int], bool]
    ) -> None:
        self.module = module
        self.program = program
        self.value = value
        self.has_value = has_value
        self._lane_addresses: dict[tuple[str, int, int], list[str]] = {}

    def row(self, node: Node) -> Callable[[int], Value]:
        """Emit the look-up of a row. The function that is returned gives its entries."""
        module = self.module
        number, width = map(int, node.detail)
        dtype = node.dtype
        if width > _WIDEST_READ_ANEW and module.lanes > 1:
            return self._kept_row(node)
        starts = self._addresses(number, node.arguments[0], dtype)
        if width == 2 and dtype == torch.float32 and module.lanes > 1:  # one load fetches both
            pairs = module.gathered(starts, torch.float64, dtype.itemsize)
            wide = f"<{2 * module.lanes} x float>"
            both = module.let(f"bitcast {module.vector(torch.float64)} {pairs} to {wide}")

            def alternate(entry: int) -> str:
                places = ", ".join(f"i32 {2 * lane + entry}" for lane in range(module.lanes))
                return module.let(
                    f"shufflevector {wide} {both}, {wide} poison, {module.vector(torch.int32)} <{places}>"
                )

            return alternate

        def fetched(entry: int) -> str:
            return module.gathered([module.address(start, entry, dtype) for start in starts], dtype, dtype.itemsize)

        return fetched if module.lanes > 1 else lambda entry: lambda: fetched(entry)

    def _addresses(self, number: int, start: int, dtype: torch.dtype) -> list[str]:
        """Each lane's address in a table. Neighbours at a fixed distance share the work of finding it."""
        module = self.module
        node = self.program.nodes[start]
        if node.operation == "add":
            for fixed, rest in (node.arguments, node.arguments[::-1]):
                distance = self.program.value(fixed)
                if distance is not None and self.has_value(rest):
                    return [module.address(each, int(distance), dtype) for each in self._addresses(number, rest, dtype)]
        key = (module.block, number, start)
        if key not in self._lane_addresses:
            table = module.pointer("%tables", number)
            index = self.value(start)
            lanes = [
                module.let(f"extractelement {module.vector(node.dtype)} {index}, i32 {k}") for k in range(module.lanes)
            ]
            step = f"getelementptr i{8 * dtype.itemsize}, ptr {table}, {SCALARS[node.dtype]}"
            self._lane_addresses[key] = [module.let(f"{step} {lane}") for lane in lanes]
        return self._lane_addresses[key]

    def _kept_row(self, node: Node) -> Callable[[int], Value]:
        """A lane's row is copied to `%memory` when the lane comes to another one."""
        module = self.module
        number, width = map(int, node.detail)
        whole = self.program.nodes[node.arguments[0]].dtype
        size = node.dtype.itemsize
        entries = module.allocate(width, node.dtype)
        held_at = module.allocate(1, whole)
        start = self.value(node.arguments[0])
        # The start is stored inverted, so that zeroed memory holds no row.
        wanted = module.let(f"xor {module.vector(whole)} {start}, {module.splat(-1, whole)}")
        held = module.load(module.address("%memory", held_at), whole)
        is_other = module.let(f"icmp ne {module.vector(whole)} {held}, {wanted}")

        def copy() -> None:
            for lane, row in enumerate(self._addresses(number, node.arguments[0], node.dtype)):
                is_new = module.let(f"extractelement {module.vector(torch.bool)} {is_other}, i32 {lane}")
                count = module.let(f"select i1 {is_new}, i64 {width}, i64 0")
                target = module.address("%memory", entries + lane * size)
                module.do(f"call void @copy{size}(ptr {target}, i64 {module.lanes}, ptr {row}, i64 1, i64 {count})")
            module.store(wanted, module.address("%memory", held_at), whole)

        module.if_any(is_other, copy)
        return lambda entry: module.in_memory(entries + entry * module.lanes * size, node.dtype)
