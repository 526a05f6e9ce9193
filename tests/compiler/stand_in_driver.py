"""NVIDIA's driver, played by the host. It runs a kernel's own body for each block and thread.

Its functions are C functions, so arguments arrive as the real driver would get them. It keeps a list of all that the
real one would refuse, or that would corrupt its memory.
"""

import collections
import ctypes
import re
import threading
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p

import numpy as np

from torchsperm.compiler.targets import code_for, loaded, this_processor

ERRORS = {
    2: b"CUDA_ERROR_OUT_OF_MEMORY",
    100: b"CUDA_ERROR_NO_DEVICE",
    218: b"CUDA_ERROR_INVALID_PTX",
    500: b"CUDA_ERROR_NOT_FOUND",
    719: b"CUDA_ERROR_LAUNCH_FAILED",
    803: b"CUDA_ERROR_SYSTEM_DRIVER_MISMATCH",
    999: b"CUDA_ERROR_UNKNOWN",
}
NAME = "Stand-in GPU"
# From cuda.h of CUDA 13.0, and not from the code under test.
_DECLARED = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetName": [c_void_p, c_int, c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [POINTER(c_void_p)],
    "cuModuleLoadData": [POINTER(c_void_p), c_char_p],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuModuleUnload": [c_void_p],
    "cuMemAlloc_v2": [POINTER(c_uint64), c_size_t],
    "cuMemFree_v2": [c_uint64],
    "cuMemcpyHtoD_v2": [c_uint64, c_void_p, c_size_t],
    "cuMemcpyDtoH_v2": [c_void_p, c_uint64, c_size_t],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
}
_NEEDS_A_CONTEXT = ("cuModule", "cuMem", "cuLaunch")
_DEVICE = 7
_CONTEXT = 0x7C00_0000_0000  # like the other handles, it does not survive being cut to 32 bits
_MARGIN = 256  # bytes on each side of an allocation, which a kernel must leave as they are
_UNWRITTEN = 0xFF  # as a float, it is NaN

# Threads run last to first, since a kernel must not count on their order.
_GRID = """
define void @run(ptr %parameters, i32 %blocks, i32 %threads) {{
entry:
  {loads}
  %all = mul i32 %blocks, %threads
  br label %each
each:
  %left = phi i32 [%all, %entry], [%k, %each]
  %k = sub i32 %left, 1
  %block = udiv i32 %k, %threads
  %thread = urem i32 %k, %threads
  call void @thread(i32 %block, i32 %thread, {parameters})
  %more = icmp ne i32 %k, 0
  br i1 %more, label %each, label %done
done:
  ret void
}}"""

Launch = collections.namedtuple("Launch", "threads steps paths")


def _on_the_host(source):
    """A function that runs the kernel for a grid, and the types of the kernel's parameters."""
    heading = re.search(r"ptx_kernel void @run\((.*)\)", source)
    body = source.replace("ptx_kernel void @run(", "void @thread(i32 %ctaid.x, i32 %tid.x, ")
    body = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\S+)\(\)", r"add i32 %\1, 0", body)
    parameters = [parameter.split() for parameter in heading[1].split(", ")]
    loads = [
        f"{name}.slot = getelementptr ptr, ptr %parameters, i32 {number}\n"
        f"{name}.at = load ptr, ptr {name}.slot\n"
        f"{name} = load {kind}, ptr {name}.at"
        for number, (kind, name) in enumerate(parameters)
    ]
    grid = _GRID.format(loads="\n".join(loads), parameters=heading[1])
    signature = ctypes.CFUNCTYPE(None, POINTER(c_void_p), c_uint, c_uint)
    return loaded(code_for(body + grid, this_processor()), signature), parameters


class StandInDriver:
    """`refusal(function)` gives the error that a call is to return, and `sources` has the LLVM of each PTX."""

    def __init__(self):
        self.refusal = lambda function: 0
        self.sources = {}
        self.misuses = []
        self.launches = []
        self.memory = {}
        self.modules = {}
        self.contexts = collections.defaultdict(list)  # by thread
        self._is_initialised = False
        self._handles = iter(range(_CONTEXT + 16, _CONTEXT + 2**20, 16))
        for name, arguments in _DECLARED.items():
            callback = ctypes.CFUNCTYPE(c_int, *arguments)(self._guarded(name))
            setattr(self, name, ctypes.cast(callback, ctypes.CFUNCTYPE(c_int)))  # a library declares no arguments

    def _guarded(self, name):
        def call(*arguments):
            try:
                assert self._is_initialised or name in ("cuInit", "cuGetErrorName"), "before cuInit"
                assert self._stack or not name.startswith(_NEEDS_A_CONTEXT), "without a context"
                return self.refusal(name) or getattr(self, f"_{name}")(*arguments) or 0
            except Exception as error:  # it cannot pass through C
                self.misuses.append(f"{name}: {error!r}")
                return 999

        return call

    @property
    def _stack(self):
        return self.contexts[threading.get_ident()]

    def _cuInit(self, flags):
        assert flags == 0
        self._is_initialised = True

    def _cuGetErrorName(self, number, name):
        name[0] = ERRORS[number]

    def _cuDeviceGet(self, device, ordinal):
        assert ordinal == 0
        device[0] = _DEVICE

    def _cuDeviceGetName(self, text, length, device):
        assert device == _DEVICE and length > len(NAME)
        ctypes.memmove(text, NAME.encode() + b"\0", len(NAME) + 1)

    def _cuDevicePrimaryCtxRetain(self, context, device):
        assert device == _DEVICE
        context[0] = _CONTEXT

    def _cuCtxPushCurrent_v2(self, context):
        assert context == _CONTEXT
        self._stack.append(context)

    def _cuCtxPopCurrent_v2(self, context):
        context[0] = self._stack.pop()

    def _cuModuleLoadData(self, module, ptx):
        assert b".entry run(" in ptx
        module[0] = next(self._handles)
        self.modules[module[0]] = _on_the_host(self.sources[ptx])

    def _cuModuleGetFunction(self, kernel, module, name):
        assert module in self.modules and name == b"run"
        kernel[0] = module + 1

    def _cuModuleUnload(self, module):
        del self.modules[module]

    def _cuMemAlloc_v2(self, address, size):
        assert size > 0
        block = np.full(size + 2 * _MARGIN, _UNWRITTEN, np.uint8)
        address[0] = block.ctypes.data + _MARGIN
        self.memory[address[0]] = block

    def _cuMemFree_v2(self, address):
        block = self.memory.pop(address)
        assert (block[:_MARGIN] == _UNWRITTEN).all() and (block[-_MARGIN:] == _UNWRITTEN).all(), "written out of bounds"
        block[:] = _UNWRITTEN

    def _cuMemcpyHtoD_v2(self, address, source, size):
        assert size <= len(self.memory[address]) - 2 * _MARGIN
        ctypes.memmove(address, source, size)

    def _cuMemcpyDtoH_v2(self, target, address, size):
        assert size <= len(self.memory[address]) - 2 * _MARGIN
        ctypes.memmove(target, address, size)

    def _cuLaunchKernel(self, kernel, blocks, rows, layers, threads, height, depth, shared, stream, places, extra):
        assert (rows, layers, height, depth, shared, stream, bool(extra)) == (1, 1, 1, 1, 0, None, False)
        assert 0 < blocks < 2**31 and 0 < threads <= 1024
        run, parameters = self.modules[kernel - 1]
        values = {name: c_uint64.from_address(places[number]).value for number, (_, name) in enumerate(parameters)}
        assert all(values[name] in self.memory for kind, name in parameters if kind == "ptr"), "not on the GPU"
        tables = self.memory[values["%tables"]][_MARGIN:-_MARGIN]
        assert len(tables) < 8 or set(tables.view(np.uint64).tolist()) <= set(self.memory), "a table is not on the GPU"
        self.launches.append(Launch(blocks * threads, values["%steps"], values["%count"]))
        run(places, blocks, threads)
