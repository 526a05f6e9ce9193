"""Turn a module of LLVM into the code of a processor or a GPU, keep that in the user's cache, and load it."""

import functools
import hashlib
import logging
from contextlib import suppress
from typing import Any, NamedTuple

from torchsperm.io.cache import cache_folder
from torchsperm.io.files import atomic_path

# The small code model addresses constants directly. They must lie within 2 GB of the code, as `loaded` has it.
_OPTIONS = {"opt": 2, "reloc": "pic", "codemodel": "small"}
_CHECKSUM_BYTES = 32

_log = logging.getLogger(__name__)


class Target(NamedTuple):
    """What code is made for, in LLVM's words. `features` are like '+avx2,-avx512f'."""

    triple: str
    processor: str
    features: str = ""

    @property
    def is_gpu(self) -> bool:
        return self.triple.startswith("nvptx")

    @property
    def lanes(self) -> int:
        """How many float32 numbers fit in one of its vector registers. On a GPU, each thread takes one cell."""
        if self.is_gpu:
            return 1
        features = self.features.split(",")
        if "+avx512f" in features:
            return 16
        return 8 if "+avx2" in features else 4


# The driver translates this for the GPU at hand, which may be any from 2014 on.
CUDA = Target("nvptx64-nvidia-cuda", "sm_50", "+ptx60")


@functools.cache
def llvm() -> Any:
    """llvmlite's bindings. They are imported late, so that a broken installation still runs eagerly."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def this_processor() -> Target:
    features = ""
    with suppress(RuntimeError):  # some systems do not list them; the processor's name then says enough
        features = llvm().get_host_cpu_features().flatten()
    triple = llvm().get_process_triple()
    # LLVM loads only ELF files on Windows. Their calls follow Windows' rules all the same.
    return Target(f"{triple}-elf" if "windows" in triple else triple, llvm().get_host_cpu_name(), features)


def _machine(target: Target) -> Any:
    return llvm().Target.from_triple(target.triple).create_target_machine(target.processor, target.features, **_OPTIONS)


def translated(source: str, target: Target) -> bytes:
    """An object file for a processor, or PTX for a GPU."""
    machine = _machine(target)
    module = llvm().parse_assembly(source)
    module.triple = target.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return machine.emit_assembly(module).encode() if target.is_gpu else bytes(machine.emit_object(module))


def code_for(source: str, target: Target, what: str | None = None) -> bytes:
    """`translated`, through the cache. An entry is named after all that made it, so no edit or update is missed.

    `what` names a function that takes long enough to tell the user.
    """
    from llvmlite import __version__

    recipe = repr((source, target, _OPTIONS, __version__, llvm().llvm_version_info))
    path = cache_folder("kernels") / f"{hashlib.sha256(recipe.encode()).hexdigest()[:32]}.code"
    with suppress(OSError):
        stored = path.read_bytes()
        code = stored[_CHECKSUM_BYTES:]
        if stored[:_CHECKSUM_BYTES] == hashlib.sha256(code).digest():  # damaged code would crash the process
            return code
    if what:
        _log.info("Compiling %s for this computer. That takes a moment, once.", what)
    code = translated(source, target)
    with suppress(OSError):  # a cache that cannot be written costs only time
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
    return code


def loaded(code: bytes, signature: Any) -> Any:
    """The function `run` of an object file for this processor, with the given ctypes signature."""
    module = llvm().parse_assembly("")
    module.triple = this_processor().triple
    engine = llvm().create_mcjit_compiler(module, _machine(this_processor()), use_lmm=True)
    engine.add_object_file(llvm().ObjectFileRef.from_data(code))
    engine.finalize_object()
    function = signature(engine.get_function_address("run"))
    function.engine = engine  # it owns the memory in which the function lies
    return function
