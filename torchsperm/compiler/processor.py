"""Programs on a processor: a step that runs each cell to its end, and a formula that is applied once to each cell."""

import ctypes
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from importlib import resources
from string import Template
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsperm.compiler.emitting import Writer
from torchsperm.compiler.llvm_text import Module, Value
from torchsperm.compiler.program import Node, Program
from torchsperm.compiler.targets import code_for, loaded, this_processor

ENDLESS = 2**31 - 1  # steps
# Operations on vectors between two returns to Python, which can then take a Ctrl-C. They take about 0.1 s.
_OPERATIONS_A_CALL = 10**8
_FEWEST_VECTORS_A_THREAD = 2
_CACHE_LINE = 64  # bytes
_POINTER = ctypes.c_void_p
_STEP = ctypes.CFUNCTYPE(ctypes.c_int, *[_POINTER] * 3, ctypes.c_int64, ctypes.c_int, _POINTER, _POINTER, ctypes.c_int)
_FORMULA = ctypes.CFUNCTYPE(None, *[_POINTER] * 4, ctypes.c_int64)
# Without the two widths, LLVM would halve the widest vectors on some processors.
_ATTRIBUTES = 'attributes #0 = { noinline nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }'
# A call out of the code, as to Windows' __chkstk, needs a writable table of addresses. llvmlite reserves no memory for
# that table and would abort the process. With any writable data it reserves a page, in which the table finds room.
_WRITABLE_DATA = "@writable = global i64 1"
_COPY = Template("""
; Copy numbers of $SIZE bytes, which lie the given number of places apart on each side.
define internal void @copy$SIZE(ptr %to, i64 %to.stride, ptr %from, i64 %from.stride, i64 %count) #0 {
entry:
  %is.empty = icmp eq i64 %count, 0
  br i1 %is.empty, label %done, label %next
next:
  %k = phi i64 [0, %entry], [%k.next, %next]
  %source = phi ptr [%from, %entry], [%source.next, %next]
  %target = phi ptr [%to, %entry], [%target.next, %next]
  %number = load i$BITS, ptr %source, align $SIZE
  store i$BITS %number, ptr %target, align $SIZE
  %source.next = getelementptr i$BITS, ptr %source, i64 %from.stride
  %target.next = getelementptr i$BITS, ptr %target, i64 %to.stride
  %k.next = add i64 %k, 1
  %more = icmp ult i64 %k.next, %count
  br i1 %more, label %next, label %done
done:
  ret void
}""")


class Source(NamedTuple):
    """A module of LLVM, and the bytes of memory that its function `run` needs."""

    text: str
    memory: int


def _finished(module: Module, *more: str) -> Source:
    copies = [_COPY.substitute(SIZE=size, BITS=8 * size) for size in (1, 4, 8)]
    return Source("\n".join([module.text(), *more, *copies, _WRITABLE_DATA, _ATTRIBUTES]), module.memory)


def _write_fixed_part(writer: Writer) -> None:
    """Emit what does not depend on the state, and keep in memory what the rest needs of it."""
    module = writer.module
    program = writer.program
    changing = program.changing()
    writer.write(index for index in program.needed() if index not in changing)
    for index, value in list(writer.values.items()):
        is_needed = index in program.outputs or not changing.isdisjoint(writer.users[index])
        if is_needed and isinstance(value, str):
            dtype = program.nodes[index].dtype
            offset = module.allocate(1, dtype)
            module.store(value, module.address("%memory", offset), dtype)
            writer.values[index] = module.in_memory(offset, dtype)


def _write_changing_part(writer: Writer) -> list[str]:
    """Emit what depends on the state, and give the outputs."""
    changing = writer.program.changing()
    writer.write(index for index in writer.program.needed() if index in changing)
    return [writer.value(index) for index in writer.program.outputs]


def step_source(program: Program, rows: int, ending: int, lanes: int) -> Source:
    """The step within the loop of `lanes.ll`. A path ends when its row `ending` of the state is not 0."""
    module = Module(lanes)
    vector_bytes = lanes * torch.float32.itemsize
    places = {
        "state": module.allocate(len(program.outputs), torch.float32),
        "row": module.allocate(rows, torch.float32),
    }

    def read(node: Node) -> Value:
        return module.in_memory(places[node.operation] + int(node.detail[0]) * vector_bytes, node.dtype)

    writer = Writer(module, program, read)

    def step() -> None:
        for row, value in enumerate(_write_changing_part(writer)):
            module.store(value, module.address("%memory", places["state"] + row * vector_bytes), torch.float32)

    module.define("internal void @prepare(ptr %memory, ptr %tables) #0", lambda: _write_fixed_part(writer))
    module.define("internal void @step(ptr %memory, ptr %tables) #0", step)
    loop = Template(resources.files("torchsperm.compiler").joinpath("lanes.ll").read_text("utf-8")).substitute(
        LANES=lanes,
        STATES=places["state"],
        STATE_COUNT=len(program.outputs),
        ROWS=places["row"],
        ROW_COUNT=rows,
        ENDING=places["state"] + ending * vector_bytes,
        ENDING_ROW=ending,
        COLUMN=module.allocate(1, torch.int32),
        LEFT=module.allocate(1, torch.int32),
    )
    return _finished(module, loop)


def formula_source(program: Program, lanes: int) -> Source:
    """A loop over `%count` cells, in their order. `%inputs` and `%outputs` hold the address of each array.

    There must be cells for at least one vector. The last vector overlaps the one before, so none reads past the end.
    """
    module = Module(lanes)

    def read(node: Node) -> Value:
        array = module.pointer("%inputs", int(node.detail[0]))
        if node.operation == "row":
            return module.gathered([array] * lanes, node.dtype, node.dtype.itemsize)
        return module.load(module.address(array, "%first", node.dtype), node.dtype)

    writer = Writer(module, program, read)

    def loop() -> None:
        _write_fixed_part(writer)
        module.do(f"%last = sub i64 %count, {lanes}")
        before = module.block
        module.do("br label %vector")
        module.begin("vector")
        module.do(f"%first = phi i64 [0, %{before}], [%first.next, %stored]")
        for number, value in enumerate(_write_changing_part(writer)):
            dtype = program.nodes[program.outputs[number]].dtype
            module.store(value, module.address(module.pointer("%outputs", number), "%first", dtype), dtype)
        module.do("br label %stored")
        module.begin("stored")
        module.do(f"%ahead = add i64 %first, {lanes}")
        module.do("%fits = icmp slt i64 %ahead, %last")
        module.do("%first.next = select i1 %fits, i64 %ahead, i64 %last")
        module.do("%more = icmp slt i64 %first, %last")
        module.do("br i1 %more, label %vector, label %done")
        module.begin("done")

    module.define("void @run(ptr %inputs, ptr %outputs, ptr %tables, ptr %memory, i64 %count) #0", loop)
    return _finished(module)


def _addresses(tensors: Sequence[Tensor]) -> Any:
    return (_POINTER * len(tensors))(*[tensor.data_ptr() for tensor in tensors])


def _zeroed(size: int) -> np.ndarray:
    """Memory that starts on a cache line, so that no vector lies across two."""
    block = np.zeros(size + _CACHE_LINE, np.uint8)
    return block[-block.ctypes.data % _CACHE_LINE :]


class ProcessorStep:
    """A step in this processor's code."""

    way = "native"
    device = "cpu"

    def __init__(self, program: Program, rows: int, ending: int, what: str | None = None) -> None:
        target = this_processor()
        source = step_source(program, rows, ending, target.lanes)
        self.why = f"It was compiled for the processor {target.processor}, {target.lanes} cells at a time."
        self._run = loaded(code_for(source.text, target, what), _STEP)
        self._lanes = target.lanes
        self._memory = source.memory
        self._constants = program.constants
        self._budget = max(1, _OPERATIONS_A_CALL // program.operations())

    def advance(
        self,
        state: Tensor,
        rows: Tensor,
        tables: list[Tensor],
        steps: int = ENDLESS,
        threads: int = 1,
        stop: threading.Event | None = None,
    ) -> None:
        """See `Kernel`."""
        assert state.is_contiguous() and state.dtype == rows.dtype == torch.float32
        if steps < 1 or not state.shape[1]:
            return
        rows = rows.contiguous()
        tables = [table.contiguous() for table in (*tables, *self._constants)]
        queue = ctypes.c_int64()
        shared = (state.data_ptr(), rows.data_ptr(), _addresses(tables), state.shape[1], steps, ctypes.byref(queue))
        has_failed = threading.Event()

        def work() -> None:
            memory = _zeroed(self._memory)
            while self._run(*shared, memory.ctypes.data, self._budget):
                if has_failed.is_set() or (stop and stop.is_set()):
                    raise CancelledError

        helpers = min(threads, state.shape[1] // (_FEWEST_VECTORS_A_THREAD * self._lanes)) - 1
        if helpers < 1:
            work()
            return
        with ThreadPoolExecutor(helpers) as pool:
            try:
                calls = [pool.submit(work) for _ in range(helpers)]
                work()
                for call in calls:
                    call.result()
            finally:
                has_failed.set()  # after a Ctrl-C, the helpers must end too


class ProcessorFormula:
    """A formula in this processor's code."""

    def __init__(self, program: Program) -> None:
        self._lanes = this_processor().lanes
        source = formula_source(program, self._lanes)
        self._may_fail = bool(program.faults)
        results = program.outputs[:-1] if self._may_fail else program.outputs
        self.types = [program.nodes[index].dtype for index in results]
        self._run = loaded(code_for(source.text, this_processor()), _FORMULA)
        self._memory = source.memory
        self._constants = program.constants

    def __call__(self, inputs: Sequence[Tensor], tables: Sequence[Tensor], count: int) -> list[Tensor]:
        """The outputs for `count` cells. An input has an entry for each, or no axis."""
        lanes = self._lanes
        if count < lanes:
            repeated = torch.arange(lanes, device="cpu").clamp(max=count - 1)
            outputs = self([each[repeated] if each.ndim else each for each in inputs], tables, lanes)
            return [output[:count] for output in outputs]
        # One block for each type takes Python much less time than a tensor for each output.
        blocks = {
            dtype: iter(_empty(self.types.count(dtype), count, dtype=dtype).unbind()) for dtype in set(self.types)
        }
        outputs = [next(blocks[dtype]) for dtype in self.types]
        self.write(inputs, tables, outputs)
        return outputs

    def write(self, inputs: Sequence[Tensor], tables: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        """Fill the contiguous `outputs`, cell by cell. So an input may be an earlier part of an output."""
        count = len(outputs[0])
        # The code trusts its addresses, so a mistake here would overwrite other memory.
        assert [output.dtype for output in outputs] == self.types
        assert all(each.shape in ((), (count,)) for each in inputs)
        if self._may_fail:
            outputs = [*outputs, _empty(count, dtype=torch.bool)]
        inputs = [each.contiguous() for each in inputs]
        tables = [table.contiguous() for table in (*tables, *self._constants)]
        memory = _zeroed(self._memory)
        self._run(_addresses(inputs), _addresses(outputs), _addresses(tables), memory.ctypes.data, count)
        if self._may_fail and outputs[-1].any():
            raise IndexError("A formula has looked outside a table, or divided a whole number by 0.")


def _empty(*shape: int, dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="cpu")
