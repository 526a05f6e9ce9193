"""Write a program's operations in LLVM's language, each for a vector with one cell in each lane.

No operation has a licence for fast math, and products are fused with sums here and not by the backend. So every target
that has fused multiply-add computes the same bits, whatever its number of lanes.
"""

import struct
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

import torch

from torchsperm.compiler.elementary import ELEMENTARY
from torchsperm.compiler.program import Node, Program
from torchsperm.compiler.tracing import elementary_program

SCALARS = {torch.float32: "float", torch.float64: "double", torch.int32: "i32", torch.int64: "i64", torch.bool: "i1"}
# Torch's names, with the instruction for real numbers and that for whole ones.
INSTRUCTIONS = {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "div": ("fdiv", "sdiv"),
    "eq": ("fcmp oeq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt"),
    "le": ("fcmp ole", "icmp sle"),
    "gt": ("fcmp ogt", "icmp sgt"),
    "ge": ("fcmp oge", "icmp sge"),
    "bitwise_and": ("", "and"),
    "bitwise_or": ("", "or"),
    "bitwise_xor": ("", "xor"),
    "bitwise_left_shift": ("", "shl"),
    "bitwise_right_shift": ("", "ashr"),
}
INTRINSICS = {
    "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "trunc": "trunc", "round": "rint",
    "copysign": "copysign",
}  # fmt: skip
# A function that is used more often, as in a network, is called. Copies of it would take too long to compile.
_MOST_COPIES = 100
# A row of a table with more entries is kept beside its lane, since a cell stays in such a row for many steps.
_WIDEST_READ_ANEW = 8

# A value in LLVM, or a function that loads it where it is used. That spares the backend hundreds of live values.
Value = str | Callable[[], str]


class Module:
    """The text of an LLVM module, as it grows.

    A function's `%memory` is a zeroed block of `self.memory` bytes that lasts from call to call, and its `%tables` are
    the addresses of the tables.
    """

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.memory = 0
        self._definitions: dict[str, str] = {}
        self._lines: list[str] = []
        self._block = ""
        self._count = 0

    def text(self) -> str:
        return "\n".join(self._definitions.values())

    def define(self, heading: str, write_body: Callable[[], str | None]) -> None:
        """Add a function. `write_body` emits its instructions, and gives what it returns, if anything."""
        outer = self._lines, self._block
        self._lines = [f"define {heading} {{"]
        self.begin(self.name())
        self.do(f"ret {write_body() or 'void'}")
        self._definitions[heading] = "\n".join([*self._lines, "}"])
        self._lines, self._block = outer

    def vector(self, dtype: torch.dtype) -> str:
        return f"<{self.lanes} x {SCALARS[dtype]}>"

    def name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(f"  {instruction}")

    def let(self, instruction: str) -> str:
        """Emit an instruction, and name its result."""
        name = f"%{self.name()}"
        self.do(f"{name} = {instruction}")
        return name

    def begin(self, block: str) -> None:
        self._lines.append(f"{block}:")
        self._block = block

    @property
    def block(self) -> str:
        """The block that is being written."""
        return self._block

    def intrinsic(self, name: str, dtype: torch.dtype, *arguments: str) -> str:
        vector = self.vector(dtype)
        function = f"{vector} @llvm.{name}.v{self.lanes}f{8 * dtype.itemsize}"
        self._definitions[function] = f"declare {function}({', '.join([vector] * len(arguments))})"
        return self.let(f"call {function}({', '.join(f'{vector} {argument}' for argument in arguments)})")

    def splat(self, value: float, dtype: torch.dtype) -> str:
        number = f"0x{struct.pack('>d', value).hex()}" if dtype.is_floating_point else int(value)
        return f"splat ({SCALARS[dtype]} {number})"

    def allocate(self, vectors: int, dtype: torch.dtype) -> int:
        """The offset in `%memory` of room for that many vectors."""
        size = self.lanes * dtype.itemsize
        offset = self.memory + -self.memory % size
        self.memory = offset + vectors * size
        return offset

    def address(self, base: str, offset: int | str, dtype: torch.dtype = torch.bool) -> str:
        """`offset` counts numbers of that type, or else bytes."""
        return self.let(f"getelementptr i{8 * dtype.itemsize}, ptr {base}, i64 {offset}")

    def pointer(self, addresses: str, number: int) -> str:
        """One of an array of addresses."""
        return self.let(f"load ptr, ptr {self.address(addresses, number, torch.int64)}")

    def load(self, address: str, dtype: torch.dtype) -> str:
        """A vector from memory, where a condition takes a byte."""
        if dtype == torch.bool:
            stored = self.let(f"load <{self.lanes} x i8>, ptr {address}, align 1")
            return self.let(f"icmp ne <{self.lanes} x i8> {stored}, zeroinitializer")
        return self.let(f"load {self.vector(dtype)}, ptr {address}, align {dtype.itemsize}")

    def store(self, value: str, address: str, dtype: torch.dtype) -> None:
        vector = self.vector(dtype)
        if dtype == torch.bool:
            vector = f"<{self.lanes} x i8>"
            value = self.let(f"zext {self.vector(dtype)} {value} to {vector}")
        self.do(f"store {vector} {value}, ptr {address}, align {dtype.itemsize}")

    def in_memory(self, offset: int, dtype: torch.dtype) -> Value:
        return lambda: self.load(self.address("%memory", offset), dtype)

    def gathered(self, addresses: Sequence[str], dtype: torch.dtype, align: int) -> str:
        """A vector with each lane's number from its own address."""
        scalar = "i8" if dtype == torch.bool else SCALARS[dtype]
        vector = f"<{self.lanes} x {scalar}>"
        found = "poison"
        for lane, address in enumerate(addresses):
            number = self.let(f"load {scalar}, ptr {address}, align {align}")
            found = self.let(f"insertelement {vector} {found}, {scalar} {number}, i32 {lane}")
        return self.let(f"icmp ne {vector} {found}, zeroinitializer") if dtype == torch.bool else found

    def if_any(self, mask: str, write_body: Callable[[], object]) -> tuple[str, str]:
        """Emit a body that is skipped if no lane needs it. The blocks from which the two ways go on are returned."""
        bits = self.let(f"bitcast {self.vector(torch.bool)} {mask} to i{self.lanes}")
        before = self._block
        body = self.name()
        after = self.name()
        is_needed = self.let(f"icmp ne i{self.lanes} {bits}, 0")
        # The weights make the backend keep the registers for the usual way.
        self.do(f'br i1 {is_needed}, label %{body}, label %{after}, !prof !{{!"branch_weights", i32 1, i32 50}}')
        self.begin(body)
        write_body()
        last = self._block
        self.do(f"br label %{after}")
        self.begin(after)
        return before, last

    def called(self, name: str, dtype: torch.dtype, arguments: Sequence[str], is_copied: bool) -> str:
        """An elementary function, which is either copied in or called."""
        program = elementary_program(name, dtype, len(arguments))

        def result(given: Sequence[str]) -> str:
            writer = Writer(self, program, lambda node: given[int(node.detail[0])])
            writer.write(program.needed())
            return writer.value(program.outputs[0])

        if is_copied:
            return result(arguments)
        vector = self.vector(dtype)
        function = f"fastcc {vector} @{name}.{SCALARS[dtype]}"
        names = [f"%argument{number}" for number in range(len(arguments))]
        heading = f"internal {function}({', '.join(f'{vector} {one}' for one in names)}) #0"
        if heading not in self._definitions:
            self.define(heading, lambda: f"{vector} {result(names)}")
        return self.let(f"call {function}({', '.join(f'{vector} {one}' for one in arguments)})")


class Writer:
    """Emits the nodes of one program. `read` gives the value of a state or a row."""

    def __init__(self, module: Module, program: Program, read: Callable[[Node], Value]) -> None:
        self.module = module
        self.program = program
        self.read = read
        self.values: dict[int, Value] = {}
        self.users: dict[int, list[int]] = defaultdict(list)
        needed = program.needed()
        for index in needed:
            for argument in program.nodes[index].arguments:
                self.users[argument].append(index)
        self._uses = Counter(program.nodes[index].operation for index in needed)
        self._guards = self._conditions(needed)
        self._products = self._fused_products(needed)
        self._entries: dict[int, Callable[[int], Value]] = {}
        self._lane_addresses: dict[tuple[str, int, int], list[str]] = {}

    def _conditions(self, needed: list[int]) -> dict[int, int | None]:
        """For each node, the seldom condition under which alone it is needed, if there is one."""
        nodes = self.program.nodes
        guards: dict[int, int | None] = dict.fromkeys(self.program.outputs)
        for index in reversed(needed):
            node = nodes[index]
            if node.operation in ("literal", "vanishing", "state", "row", "table_row", "entry"):
                guards[index] = None
            is_guarded = node.operation == "where" and nodes[node.arguments[0]].operation == "seldom"
            for position, argument in enumerate(node.arguments):
                guard = guards[index]
                if guard is None and is_guarded and position == 1:
                    guard = node.arguments[0]
                guards[argument] = guard if guards.get(argument, guard) == guard else None
        return guards

    def _fused_products(self, needed: list[int]) -> dict[int, int]:
        """For each sum or difference, the product that it takes in. Nothing else may use that product."""
        nodes = self.program.nodes
        changing = self.program.changing()
        products = {}
        for index in needed:
            if nodes[index].operation in ("add", "sub") and nodes[index].dtype.is_floating_point:
                for argument in nodes[index].arguments:
                    is_private = self.users[argument] == [index] and argument not in self.program.outputs
                    if (
                        nodes[argument].operation == "mul"
                        and is_private
                        and (argument in changing) == (index in changing)
                    ):
                        products[index] = argument
        return products

    def value(self, index: int) -> str:
        node = self.program.nodes[index]
        if node.operation in ("literal", "vanishing"):
            number = self.program.value(index)
            return self.module.splat(0 if number is None else number, node.dtype)
        value = self.values[index]
        return value if isinstance(value, str) else value()

    def write(self, indices: Iterable[int]) -> None:
        """Emit these nodes. Those that are seldom needed wait until their condition is used."""
        waiting: dict[int, list[int]] = defaultdict(list)
        fused = set(self._products.values())
        for index in indices:
            node = self.program.nodes[index]
            if index in fused or node.operation in ("literal", "vanishing"):
                continue
            guard = self._guards[index]
            if guard is not None:
                waiting[guard].append(index)
                continue
            if node.operation == "where" and node.arguments[0] in waiting:
                self._write_guarded(index, waiting.pop(node.arguments[0]))
            else:
                self._emit(index)
        # What is left is needed only by nodes that are written later, so it cannot wait for them.
        self._emit_all(sorted(index for group in waiting.values() for index in group))

    def _write_guarded(self, choice: int, branch: list[int]) -> None:
        """Emit a `where` and the nodes of its first branch, all of which are skipped if no lane takes that branch."""
        condition, _, otherwise = self.program.nodes[choice].arguments
        skipped = dict.fromkeys(branch, "zeroinitializer") | {choice: self.value(otherwise)}
        before, last = self.module.if_any(self.value(condition), lambda: self._emit_all([*branch, choice]))
        inside = {*skipped, *(self._products[index] for index in branch if index in self._products)}
        for index, value in skipped.items():
            if index == choice or not inside.issuperset(self.users[index]):
                vector = self.module.vector(self.program.nodes[index].dtype)
                self.values[index] = self.module.let(
                    f"phi {vector} [{value}, %{before}], [{self.values[index]}, %{last}]"
                )

    def _emit_all(self, indices: list[int]) -> None:
        for index in indices:
            self._emit(index)

    def _emit(self, index: int) -> None:
        node = self.program.nodes[index]
        if node.operation in ("state", "row"):
            self.values[index] = self.read(node)
        elif node.operation == "table_row":
            self._entries[index] = self._table_row(node)
        elif node.operation == "entry":
            self.values[index] = self._entries[node.arguments[0]](int(node.detail[0]))
        elif index in self._products:
            self.values[index] = self._multiply_add(node, self._products[index])
        else:
            self.values[index] = self._computed(node, [self.value(argument) for argument in node.arguments])

    def _multiply_add(self, node: Node, product: int) -> str:
        module = self.module
        (other,) = (argument for argument in node.arguments if argument != product)
        first, second = map(self.value, self.program.nodes[product].arguments)
        term = self.value(other)
        if node.operation == "sub" and product == node.arguments[0]:
            term = module.let(f"fneg {module.vector(node.dtype)} {term}")
        elif node.operation == "sub":
            first = module.let(f"fneg {module.vector(node.dtype)} {first}")
        return module.intrinsic("fmuladd", node.dtype, first, second, term)

    def _computed(self, node: Node, arguments: list[str]) -> str:
        module = self.module
        operation = node.operation
        source = self.program.nodes[node.arguments[-1]].dtype
        vector = module.vector(source)
        is_real = source.is_floating_point
        first = arguments[0]
        if operation in INSTRUCTIONS:
            for_reals, for_whole = INSTRUCTIONS[operation]
            return module.let(f"{for_reals if is_real else for_whole} {vector} {first}, {arguments[1]}")
        if operation in ELEMENTARY:
            return module.called(operation, source, arguments, self._uses[operation] <= _MOST_COPIES)
        if operation in INTRINSICS and is_real:
            return module.intrinsic(INTRINSICS[operation], source, *arguments)
        match operation:
            case "seldom":
                return first
            case "where":
                mask = module.vector(torch.bool)
                return module.let(f"select {mask} {first}, {vector} {arguments[1]}, {vector} {arguments[2]}")
            case "neg":
                return module.let(f"fneg {vector} {first}" if is_real else f"sub {vector} zeroinitializer, {first}")
            case "abs":
                sign = module.let(f"ashr {vector} {first}, {module.splat(8 * source.itemsize - 1, source)}")
                return module.let(f"sub {vector} {module.let(f'xor {vector} {first}, {sign}')}, {sign}")
            case "bitwise_not":
                return module.let(f"xor {vector} {first}, {module.splat(-1, source)}")
            case "reinterpret":
                return module.let(f"bitcast {vector} {first} to {module.vector(node.dtype)}")
        assert operation == "convert", operation
        return self._converted(first, source, node.dtype)

    def _converted(self, value: str, source: torch.dtype, dtype: torch.dtype) -> str:
        module = self.module
        widens = dtype.itemsize > source.itemsize
        if dtype.is_floating_point:
            instruction = ("fpext" if widens else "fptrunc") if source.is_floating_point else "sitofp"
        else:
            instruction = "fptosi" if source.is_floating_point else ("sext" if widens else "trunc")
        result = module.let(f"{instruction} {module.vector(source)} {value} to {module.vector(dtype)}")
        # A number that does not fit gives what the processor makes of it, as in torch.
        return module.let(f"freeze {module.vector(dtype)} {result}") if instruction == "fptosi" else result

    def _table_row(self, node: Node) -> Callable[[int], Value]:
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
                if distance is not None and rest in self.values:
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
