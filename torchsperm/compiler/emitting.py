"""Write a program's operations in LLVM's language, each for a vector with one cell in each lane.

No operation has a licence for fast math, and products are fused with sums here and not by the backend. So every target
that has fused multiply-add computes the same bits, whatever its number of lanes.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

import torch

from torchsperm.compiler.elementary import ELEMENTARY
from torchsperm.compiler.layers import write_layer
from torchsperm.compiler.llvm_text import SCALARS, Module, Value
from torchsperm.compiler.program import Node, Program
from torchsperm.compiler.table_reading import TableReader
from torchsperm.compiler.tracing import elementary_program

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
        self._layer_outputs: dict[int, list[str]] = {}
        self._tables = TableReader(module, program, self.value, self.values.__contains__)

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
                    is_in_same_part = (argument in changing) == (index in changing)
                    if nodes[argument].operation == "mul" and is_private and is_in_same_part:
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
            self._entries[index] = self._tables.row(node)
        elif node.operation == "entry":
            self.values[index] = self._entries[node.arguments[0]](int(node.detail[0]))
        elif node.operation == "layer":
            self._layer_outputs[index] = write_layer(self.module, node, [self.value(one) for one in node.arguments])
        elif node.operation == "output":
            self.values[index] = self._layer_outputs[node.arguments[0]][int(node.detail[0])]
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
            return self._elementary(operation, source, arguments)
        if operation in INTRINSICS and is_real:
            return module.intrinsic(INTRINSICS[operation], source, *arguments)
        match operation:
            case "seldom" | "masked":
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

    def _elementary(self, name: str, dtype: torch.dtype, arguments: Sequence[str]) -> str:
        """An elementary function, which is either copied in or called."""
        module = self.module
        program = elementary_program(name, dtype, len(arguments))

        def result(given: Sequence[str]) -> str:
            writer = Writer(module, program, lambda node: given[int(node.detail[0])])
            writer.write(program.needed())
            return writer.value(program.outputs[0])

        if self._uses[name] <= _MOST_COPIES:
            return result(arguments)
        vector = module.vector(dtype)
        function = f"fastcc {vector} @{name}.{SCALARS[dtype]}"
        names = [f"%argument{number}" for number in range(len(arguments))]
        heading = f"internal {function}({', '.join(f'{vector} {one}' for one in names)}) #0"
        module.define(heading, lambda: f"{vector} {result(names)}")
        return module.let(f"call {function}({', '.join(f'{vector} {one}' for one in arguments)})")
