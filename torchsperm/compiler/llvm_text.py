"""The text of a module in LLVM's language, with helpers for vectors that have one cell in each lane."""

import struct
from collections.abc import Callable, Sequence

import torch

SCALARS = {torch.float32: "float", torch.float64: "double", torch.int32: "i32", torch.int64: "i64", torch.bool: "i1"}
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
        self._rooms: dict[str, str] = {}  # on the stack of the function that is being written, by their types

    def text(self) -> str:
        return "\n".join(self._definitions.values())

    def define(self, heading: str, write_body: Callable[[], str | None]) -> None:
        """Add a function unless it is there. `write_body` emits its instructions, and gives what it returns, if any."""
        if heading in self._definitions:
            return
        outer = (self._lines, self._block, self._rooms)
        self._lines = []
        self._rooms = {}
        self.begin(self.name())
        self.do(f"ret {write_body() or 'void'}")
        label, *body = self._lines
        rooms = [f"  {name} = alloca {kind}" for kind, name in self._rooms.items()]
        self._definitions[heading] = "\n".join([f"define {heading} {{", label, *rooms, *body, "}"])
        self._lines, self._block, self._rooms = outer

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

    def named(self, name: str, value: str, dtype: torch.dtype) -> None:
        """Give a vector a second name, to which an earlier `phi` refers."""
        self.do(f"{name} = bitcast {self.vector(dtype)} {value} to {self.vector(dtype)}")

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

    def on_the_stack(self, vectors: int, dtype: torch.dtype) -> str:
        """The address of room for that many vectors. The next request for as many gets the same room."""
        return self._rooms.setdefault(f"[{vectors} x {self.vector(dtype)}]", f"%{self.name()}")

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
