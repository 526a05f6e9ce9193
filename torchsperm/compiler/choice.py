"""Find the fastest way to run a step that gives torch's numbers here, and remember it.

The ways are a GPU's kernel, the processor's code, and torch itself. Compiled code is compared with torch before its
first use in a process, also when it comes from the cache. Each way that is given up is reported in one line.
"""

import functools
import logging
import os
import threading
from collections.abc import Callable, Hashable
from typing import Protocol

from torch import Tensor

from torchsperm.compiler.checking import Miscompiled, check_step
from torchsperm.compiler.cuda import CudaStep
from torchsperm.compiler.cuda_driver import Gpu, GpuError, find_gpu
from torchsperm.compiler.eager import EagerStep
from torchsperm.compiler.processor import ENDLESS, ProcessorStep
from torchsperm.compiler.program import Unsupported
from torchsperm.compiler.tracing import Step, trace
from torchsperm.errors import InputError

Arguments = tuple[Tensor, Tensor, list[Tensor]]

SWITCH_ADVICE = "Unset it for speed."
_SWITCHES = ("TORCH_COMPILE_DISABLE", "TORCHDYNAMO_DISABLE")
_LONGEST_REASON = 300  # characters; LLVM may quote a whole function

_log = logging.getLogger(__name__)
compiling = threading.RLock()
_loaded: dict[tuple[Hashable, str, str | None], "Kernel"] = {}
_setbacks: dict[Hashable, list[str]] = {}


class Kernel(Protocol):
    """A step that is ready to run. `way` is 'native' or 'eager', and `why` says how that came about.

    `device` is where it really runs, which is 'cpu' after a GPU has been given up.
    """

    @property
    def device(self) -> str: ...

    @property
    def way(self) -> str: ...

    @property
    def why(self) -> str: ...

    def advance(
        self,
        state: Tensor,
        rows: Tensor,
        tables: list[Tensor],
        steps: int = ENDLESS,
        threads: int = 1,
        stop: threading.Event | None = None,
    ) -> None:
        """Advance each column of the contiguous `state` in place until it ends, but by at most `steps` steps.

        Once `stop` is set, it soon raises CancelledError.
        """


def switched_off() -> str | None:
    """The variable of the environment with which the user has turned compiling off, if any."""
    return next((name for name in _SWITCHES if os.environ.get(name) == "1"), None)


def usable_gpu(is_demanded: bool = False) -> Gpu | None:
    """This computer's GPU, if it has one that answers. To demand one where there is none is a mistake."""
    try:
        gpu = find_gpu()
    except GpuError as error:
        give_up_gpu(None, error)
        return None
    if gpu is None and is_demanded:
        raise InputError("--device cuda needs a GPU, and NVIDIA's driver is missing or finds none. Use --device cpu.")
    return gpu


def compiled(step: Step, ending: int, model: Hashable, device: str, trial: Callable[[], Arguments]) -> Kernel:
    """The step, whose paths end when their row `ending` is not 0. Steps of one `model` compute the same.

    `trial` gives the cells on which a new step is checked. Some of their paths should end soon, in each possible way.
    """
    key = (model, device, switched_off())
    if key not in _loaded:
        with compiling:
            if key not in _loaded:
                _loaded[key] = _best(step, ending, model, device, trial)
    return _loaded[key]


def _best(step: Step, ending: int, model: Hashable, device: str, trial: Callable[[], Arguments]) -> Kernel:
    if switch := switched_off():
        why = f"{switch}=1 is set, so the step runs eagerly. {SWITCH_ADVICE}"
        _setbacks.setdefault(model, []).append(why)
        return EagerStep(step, ending, why)
    state, rows, tables = trial()
    what = "this model's swimming step"
    kernel: Kernel
    try:
        program = trace(step, len(state), len(rows), tables)
        if device == "cuda" and (gpu := usable_gpu()):
            try:
                kernel = CudaStep(gpu, program, ending, what)
                check_step(kernel, step, ending, state, rows, tables)
                return kernel
            except (GpuError, Miscompiled, RuntimeError) as error:
                give_up_gpu(model, error)
        kernel = ProcessorStep(program, len(rows), ending, what)
        check_step(kernel, step, ending, state, rows, tables)
        return kernel
    except Exception as error:  # tracing users' code and compiling fail in many ways, and the eager step is right
        step(state, rows, tables)  # a mistake in a user's function is raised as it is
        return EagerStep(step, ending, report(model, "The step runs eagerly, which is much slower", error))


def give_up_gpu(model: Hashable, error: Exception) -> None:
    """Say that the GPU cannot be used for this model. Its next step is the processor's."""
    report(model, "The GPU cannot be used, so the CPU takes over", error)
    with compiling:
        if (model, "cpu", None) in _loaded:
            _loaded[model, "cuda", None] = _loaded[model, "cpu", None]


def report(model: Hashable, consequence: str, error: Exception) -> str:
    """Say once, and in one line, that a faster way was given up, and why."""
    if isinstance(error, Unsupported):
        reason = f"it uses {error}, which cannot be compiled"
    elif isinstance(error, Miscompiled):
        reason = f"the compiled code was rejected, since {error}"
    else:
        reason = str(error) if isinstance(error, GpuError) else f"{type(error).__name__}: {error}"
    message = f"{consequence}: {' '.join(reason.split())[:_LONGEST_REASON].rstrip('.')}."
    if message not in _setbacks.setdefault(model, []):
        _setbacks[model].append(message)
    _say_once(message)
    return message


@functools.cache
def _say_once(message: str) -> None:
    _log.warning(message)


def forget(is_outdated: Callable[[Hashable], bool]) -> None:
    """Trace the steps of such models anew next time."""
    with compiling:
        for key in [key for key in _loaded if is_outdated(key[0])]:
            del _loaded[key]
            _setbacks.pop(key[0], None)


def setbacks(model: Hashable) -> list[str]:
    """A message for each way that was given up for this model."""
    return list(_setbacks.get(model, []))


def fallbacks() -> list[str]:
    """A message for each reason why code of this process runs in a slower way than was asked for."""
    return list(dict.fromkeys(message for messages in _setbacks.copy().values() for message in messages))


def has_eager_steps() -> bool:
    """Whether a step of this process runs eagerly although compiling was asked for."""
    return any(kernel.way == "eager" for kernel in _loaded.copy().values())
