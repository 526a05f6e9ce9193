"""NVIDIA's driver, through its public C interface. It comes with the GPU, so any build of torch will do."""

import ctypes
import functools
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import POINTER, byref, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p
from typing import Any

import torch
from torch import Tensor

# As in cuda.h, where a handle is a pointer and an address on the GPU has 64 bits. Each returns 0 or an error's number.
SIGNATURES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetName": [c_char_p, c_int, c_int],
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
# These say that there is no GPU, and not that one is out of order.
_STUB_LIBRARY = 34
_NO_DEVICE = 100
_NAME_BYTES = 256


class GpuError(RuntimeError):
    """The driver has refused a call."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.number = number


def open_library() -> Any:
    """The driver's library. It raises OSError where there is none."""
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


class Gpu:
    """The first visible GPU, or the one that the user has chosen in torch."""

    def __init__(self, library: Any) -> None:
        self._library = library
        for name, arguments in SIGNATURES.items():
            getattr(library, name).argtypes = arguments
        self.call("cuInit", 0)
        device = c_int()
        self.call("cuDeviceGet", byref(device), torch.cuda.current_device() if torch.cuda.is_initialized() else 0)
        text = ctypes.create_string_buffer(_NAME_BYTES)
        self.call("cuDeviceGetName", text, _NAME_BYTES, device)
        self.name = text.value.decode(errors="replace")
        self._context = c_void_p()
        self.call("cuDevicePrimaryCtxRetain", byref(self._context), device)

    def call(self, function: str, *arguments: Any) -> None:
        number = getattr(self._library, function)(*arguments)
        if number:
            name = c_char_p()
            self._library.cuGetErrorName(number, byref(name))
            raise GpuError(f"{function} gave {name.value.decode() if name.value else number}", number)

    @contextmanager
    def current(self) -> Iterator[None]:
        """Calls within the block go to this GPU. The thread then has its own choice back."""
        self.call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            self._library.cuCtxPopCurrent_v2(byref(c_void_p()))

    def load(self, ptx: bytes) -> tuple[c_void_p, c_void_p]:
        """The module that the driver makes of this code, and its kernel `run`."""
        module = c_void_p()
        kernel = c_void_p()
        with self.current():
            self.call("cuModuleLoadData", byref(module), ptx)
            try:
                self.call("cuModuleGetFunction", byref(kernel), module, b"run")
            except GpuError:
                self.unload(module)
                raise
        return module, kernel

    def unload(self, module: c_void_p) -> None:
        self._library.cuCtxPushCurrent_v2(self._context)
        self._library.cuModuleUnload(module)
        self._library.cuCtxPopCurrent_v2(byref(c_void_p()))

    @contextmanager
    def holding(self, tensor: Tensor) -> Iterator[int]:
        """The address of a copy of the tensor on the GPU, for the length of the block."""
        address = c_uint64()
        self.call("cuMemAlloc_v2", byref(address), max(tensor.nbytes, 1))
        try:
            self.write(address.value, tensor)
            yield address.value
        finally:
            self._library.cuMemFree_v2(address)

    def write(self, address: int, tensor: Tensor) -> None:
        whole = tensor.contiguous()
        if whole.nbytes:
            self.call("cuMemcpyHtoD_v2", address, whole.data_ptr(), whole.nbytes)

    def read(self, address: int, tensor: Tensor) -> None:
        """Fill a contiguous tensor. This waits for the kernels that were launched before."""
        assert tensor.is_contiguous()
        self.call("cuMemcpyDtoH_v2", tensor.data_ptr(), address, tensor.nbytes)

    def launch(self, kernel: c_void_p, blocks: int, threads: int, arguments: Sequence[int]) -> None:
        """Every argument of our kernels has 64 bits."""
        values = [c_uint64(argument) for argument in arguments]
        places = (c_void_p * len(values))(*map(ctypes.addressof, values))
        self.call("cuLaunchKernel", kernel, blocks, 1, 1, threads, 1, 1, 0, None, places, None)


@functools.cache
def find_gpu() -> Gpu | None:
    """The GPU, or None if this computer has none. One that is there and does not answer raises GpuError."""
    try:
        return Gpu(open_library())
    except OSError:
        return None
    except AttributeError as error:
        raise GpuError(f"its driver is too old ({error})", 0) from error
    except GpuError as error:
        if error.number in (_STUB_LIBRARY, _NO_DEVICE):
            return None
        raise
