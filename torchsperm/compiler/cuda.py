"""A step as one CUDA kernel, with a thread for each path.

A launch takes each path a bounded number of steps further, and lists those that have not ended. The next launch has
threads for these alone, so that few wait for a long path beside them. Between launches, Python can take a Ctrl-C.
"""

import math
import threading
import weakref
from concurrent.futures import CancelledError
from contextlib import ExitStack

import torch
from torch import Tensor

from torchsperm.compiler.cuda_driver import Gpu
from torchsperm.compiler.emitting import Writer
from torchsperm.compiler.llvm_text import Module, Value
from torchsperm.compiler.processor import ENDLESS
from torchsperm.compiler.program import Node, Program
from torchsperm.compiler.targets import CUDA, code_for

THREADS_A_BLOCK = 64  # even at 255 registers a thread, several blocks then fit in a multiprocessor
# A launch should last well under the two seconds after which a display's driver ends it. A slow GPU does 10¹¹
# operations a second in all, and one thread of it 10⁸.
_OPERATIONS_A_LAUNCH = 2 * 10**10
_OPERATIONS_A_THREAD = 2 * 10**6
# A thread takes the column in its place of `chosen`. If that has not ended, it is appended to `unfinished`.
_HEADING = (
    "ptx_kernel void @run(ptr %states, ptr %rows, ptr %tables, i64 %columns, i64 %steps,"
    " ptr %chosen, i64 %count, ptr %unfinished, ptr %unfinished.count) nounwind"
)
_REGISTERS = {"block": "ctaid.x", "thread": "tid.x"}


def kernel_source(program: Program, ending: int) -> str:
    """The kernel in LLVM's language. A path ends when its row `ending` of the state is not 0."""
    module = Module(CUDA.lanes)
    real = module.vector(torch.float32)
    states = range(len(program.outputs))
    changing = program.changing()

    def place(array: str, row: int) -> str:
        start = module.let(f"mul i64 %columns, {row}")
        return module.address(array, module.let(f"add i64 {start}, %column"), torch.float32)

    def read(node: Node) -> Value:
        row = int(node.detail[0])
        return f"%state{row}" if node.operation == "state" else module.load(place("%rows", row), torch.float32)

    def write_path() -> None:
        writer = Writer(module, program, read)
        writer.write(index for index in program.needed() if index not in changing)
        first = [module.load(place("%states", row), torch.float32) for row in states]
        before = module.block
        module.do("br label %step")
        module.begin("step")
        module.do(f"%taken = phi i64 [1, %{before}], [%taken.next, %stepped]")
        for row in states:
            module.do(f"%state{row} = phi {real} [{first[row]}, %{before}], [%next{row}, %stepped]")
        writer.write(index for index in program.needed() if index in changing)
        for row in states:
            module.named(f"%next{row}", writer.value(program.outputs[row]), torch.float32)
        module.do("br label %stepped")
        module.begin("stepped")
        module.do("%taken.next = add i64 %taken, 1")
        module.do("%may.go.on = icmp slt i64 %taken, %steps")
        module.do(f"%ending = extractelement {real} %next{ending}, i32 0")
        module.do("%is.unfinished = fcmp oeq float %ending, 0.0")
        module.do("%goes.on = and i1 %may.go.on, %is.unfinished")
        module.do("br i1 %goes.on, label %step, label %store")
        module.begin("store")
        for row in states:
            module.store(f"%next{row}", place("%states", row), torch.float32)

    def write_thread() -> None:
        for name, register in _REGISTERS.items():
            module.do(f"%{name} = call i32 @llvm.nvvm.read.ptx.sreg.{register}()")
        module.do(f"%first = mul i32 %block, {THREADS_A_BLOCK}")
        module.do("%number = add i32 %first, %thread")
        module.do("%position = zext i32 %number to i64")
        module.do("%has.work = icmp slt i64 %position, %count")
        module.do("br i1 %has.work, label %start, label %done")
        module.begin("start")
        module.do(f"%column = load i64, ptr {module.address('%chosen', '%position', torch.int64)}")
        write_path()
        module.do("br i1 %is.unfinished, label %list, label %done")
        module.begin("list")
        module.do("%slot = atomicrmw add ptr %unfinished.count, i64 1 monotonic")
        module.do(f"store i64 %column, ptr {module.address('%unfinished', '%slot', torch.int64)}")
        module.do("br label %done")
        module.begin("done")

    module.define(_HEADING, write_thread)
    declarations = [f"declare i32 @llvm.nvvm.read.ptx.sreg.{register}()" for register in _REGISTERS.values()]
    return "\n".join([module.text(), *declarations, "attributes #0 = { noinline nounwind }"])


class CudaStep:
    """A step on a GPU. Its arguments lie on the CPU, and are on the GPU only while it runs."""

    way = "native"
    device = "cuda"

    def __init__(self, gpu: Gpu, program: Program, ending: int, what: str | None = None) -> None:
        self.why = f"It was compiled into one kernel for the {gpu.name}."
        self._gpu = gpu
        self._ending = ending
        self._constants = program.constants
        self._operations = program.operations()
        module, self._kernel = gpu.load(code_for(kernel_source(program, ending), CUDA, what))
        weakref.finalize(self, gpu.unload, module).atexit = False

    def advance(
        self,
        state: Tensor,
        rows: Tensor,
        tables: list[Tensor],
        steps: int = ENDLESS,
        threads: int = 1,
        stop: threading.Event | None = None,
    ) -> None:
        """See `Kernel`. If the GPU fails, `state` is as it was."""
        gpu = self._gpu
        columns = (state[self._ending] == 0).nonzero()[:, 0]
        count = torch.tensor([len(columns)])
        with gpu.current(), ExitStack() as memory:

            def copied(tensor: Tensor) -> int:
                return memory.enter_context(gpu.holding(tensor))

            addresses = torch.tensor([copied(table) for table in (*tables, *self._constants)], dtype=torch.int64)
            states = copied(state)
            fixed = (states, copied(rows), copied(addresses), state.shape[1])
            chosen = copied(columns)
            unfinished = copied(columns)
            counter = copied(count)
            while steps and (paths := int(count)):
                if stop and stop.is_set():
                    raise CancelledError
                operations = min(_OPERATIONS_A_THREAD, _OPERATIONS_A_LAUNCH // paths)
                now = min(steps, max(1, operations // self._operations))
                gpu.write(counter, torch.zeros_like(count))
                blocks = math.ceil(paths / THREADS_A_BLOCK)
                gpu.launch(self._kernel, blocks, THREADS_A_BLOCK, [*fixed, now, chosen, paths, unfinished, counter])
                gpu.read(counter, count)
                chosen, unfinished = unfinished, chosen
                steps -= now
            gpu.read(states, state)
