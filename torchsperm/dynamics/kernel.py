"""Compile the step with Inductor, the compiler of `torch.compile`, or fall back to running it eagerly.

On a CPU, built-in models are compiled ahead of time into the user's cache. Such a package loads without importing
the compiler and costs little per call, which decides the time spent on the last few trapped cells. CUDA and users'
own functions go through `torch.compile` itself.
"""

import functools
import hashlib
import logging
import os
import platform
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Hashable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor

from torchsperm.dynamics.equations import Cells
from torchsperm.dynamics.events import Progress, advance
from torchsperm.io.cache import cache_folder
from torchsperm.numerics.packing import unpack

Kernel = Callable[[Tensor, Tensor, list[Tensor]], Tensor]

# Batches are padded to a multiple of this. No cell then falls to a remainder loop that rounds differently.
LANES = 16
_OPTIONS: dict[str, Any] = {
    "max_fusion_size": 10_000,  # the whole step in one loop
    "assert_indirect_indexing": False,  # `locate` keeps indices in range
    "size_asserts": False,
    "cpp.dynamic_threads": True,
    "cpp.enable_floating_point_contract_flag": "fast",
    "compile_threads": 1,
}
_PACKAGE_OPTIONS = {"aot_inductor.enable_line_tables": False, "aot_inductor.precompile_headers": False}
_STEP_SOURCES = (
    "numerics/vectors.py", "numerics/region.py", "numerics/lookup.py", "numerics/packing.py", "fields/grid.py",
    "fields/puffs.py", "flows/stokes.py", "flows/unsteady.py", "dynamics/equations.py", "dynamics/steppers.py",
    "dynamics/events.py", "dynamics/kernel.py",
)  # fmt: skip

_log = logging.getLogger(__name__)
_compiling = threading.Lock()
_loaded: dict[Hashable, Kernel] = {}


class Step(torch.nn.Module):
    """`advance` on packed tensors: the state's rows, the course's rows, and the course's tables."""

    def __init__(self, layout: Hashable) -> None:
        super().__init__()
        self.layout = layout

    def forward(self, state: Tensor, rows: Tensor, tables: list[Tensor]) -> Tensor:
        course = unpack(self.layout, iter(rows.unbind()), iter(tables))
        values, split = state.unbind(), len(Cells._fields)
        cells, progress = advance(course, Cells(*values[:split]), Progress(*values[split:]))
        return torch.stack([*cells, *progress])


def kernel_for(layout: Hashable, state: Tensor, rows: Tensor, tables: list[Tensor], compiled: bool) -> Kernel:
    """The step for courses of this layout, on the device and in the type of `state`."""
    step = Step(layout)
    if not compiled or os.environ.get("TORCH_COMPILE_DISABLE") == "1" or os.environ.get("TORCHDYNAMO_DISABLE") == "1":
        return step.forward
    # Sizes that match nothing else keep the tracer from tying them to other dimensions.
    columns = torch.zeros(LANES * 257, dtype=torch.long, device=state.device)
    example = (state[:, columns], rows[:, columns], tables)
    key = (layout, state.device, state.dtype)
    with _compiling, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the compiler's own deprecations
        if key not in _loaded:
            ahead_of_time = state.device.type == "cpu" and not _has_user_code(layout)
            try:
                _loaded[key] = _packaged(step, example) if ahead_of_time else just_in_time(step, example)
            except Exception as error:  # the compiler fails in many ways, and the eager step is always right
                reason = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
                _say_once(f"Cannot compile the step ({reason}). Running it eagerly, which is much slower.")
                _loaded[key] = step.forward
        return _loaded[key]


def forget_user_code() -> None:
    """Compile users' functions anew next time: the variables that they read may have changed."""
    for key in [key for key in _loaded if _has_user_code(key)]:
        del _loaded[key]


def just_in_time(step: Step, example: tuple[Tensor, Tensor, list[Tensor]]) -> Kernel:
    """The step through `torch.compile`. Tracing it first lets users' functions be any Python."""
    from torch.fx.experimental.proxy_tensor import make_fx

    _prepare_compiler(example[0])
    graph = make_fx(step, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*example)
    kernel = torch.compile(graph, dynamic=True, fullgraph=True, options=_OPTIONS)
    kernel(*example)
    return kernel


def _packaged(step: Step, example: tuple[Tensor, Tensor, list[Tensor]]) -> Kernel:
    name = hashlib.sha256(f"{_environment()}{step.layout}{example[0].dtype}".encode()).hexdigest()[:24]
    path = cache_folder("kernels") / f"{name}.pt2"
    with suppress(OSError, RuntimeError):
        return _load(path)
    with ExitStack() as stack:
        with suppress(OSError):  # another run may be compiling the same step
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path.with_suffix(".lock")))
        with suppress(OSError, RuntimeError):
            return _load(path)
        _prepare_compiler(example[0])
        built = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
        cells = {1: LANES * torch.export.Dim("vectors", min=2, max=2**20)}
        shapes = (cells, cells, [{0: torch.export.Dim.DYNAMIC} for _ in example[2]])
        program = torch.export.export(step, example, dynamic_shapes=shapes)
        torch._inductor.aoti_compile_and_package(
            program, package_path=str(built), inductor_configs=_OPTIONS | _PACKAGE_OPTIONS
        )
        _checksum_path(built).write_text(_checksum(built))
        with suppress(OSError):  # a cache that cannot be written costs only time
            shutil.copyfile(built, path)
            shutil.copyfile(_checksum_path(built), _checksum_path(path))
        return _load(built)


def _load(path: Path) -> Kernel:
    # Native code that is damaged or half written would crash the process instead of raising.
    if _checksum_path(path).read_bytes() != _checksum(path).encode():
        raise OSError(f"{path} is damaged")
    # The public loader wraps this one, but imports the whole compiler first.
    runner = torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1)
    return lambda state, rows, tables: runner.run([state, rows, *tables])[0]


def _checksum_path(path: Path) -> Path:
    return path.with_suffix(".sha256")


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _prepare_compiler(state: Tensor) -> None:
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    if state.device.type == "cpu" and shutil.which(compiler := os.environ.get("CXX", default)) is None:
        raise OSError(f"no C++ compiler: {compiler} was not found")
    _log.info("Compiling the swimming step for this model and computer. That takes a minute or two, once.")
    with suppress(OSError):
        folder = cache_folder("inductor")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", str(folder))
    import torch._inductor  # noqa: F401


def _has_user_code(layout: Hashable) -> bool:
    if isinstance(layout, tuple):
        return any(map(_has_user_code, layout))
    return callable(layout) and not isinstance(layout, type)


@functools.cache
def _environment() -> str:
    """What a compiled package depends on besides its model: our source, torch, and the processor's instructions."""
    package = Path(__file__).parents[1]
    source = hashlib.sha256(b"".join((package / name).read_bytes() for name in _STEP_SOURCES)).hexdigest()
    processor = platform.processor()
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), processor)
    return f"{source}{torch.__version__}{platform.machine()}{platform.libc_ver()}{processor}"


@functools.cache
def _say_once(message: str) -> None:
    _log.warning(message)
