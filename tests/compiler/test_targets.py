"""Code for other processors, the loop that feeds the lanes, and the cache."""

import ctypes
import functools
import logging
import platform
import struct
import threading
from concurrent.futures import CancelledError

import pytest
import torch

from torchsperm.compiler import processor, targets
from torchsperm.compiler.eager import EagerStep
from torchsperm.compiler.processor import ProcessorStep, formula_source, step_source
from torchsperm.compiler.targets import Target, code_for, loaded, this_processor
from torchsperm.compiler.tracing import trace, trace_formula
from torchsperm.dynamics.batch import Engine
from torchsperm.dynamics.events import STATUS_ROW

from .models import model, program_of

LINUX = "x86_64-unknown-linux-gnu"
SSE2 = Target(LINUX, "x86-64", "+sse2")
X86_64 = 62
AARCH64 = 183
# Processors without SSE4.1 round through the C library, which Python has loaded.
ROUNDING = {name + suffix for name in ("floor", "ceil", "trunc", "rint") for suffix in ("", "f")}
# By name: the target, its lanes, its format and machine, and the symbols that every process there has.
TARGETS = {
    "SSE2": (SSE2, 4, ("ELF", X86_64), ROUNDING),
    "AVX2": (Target(LINUX, "haswell", "+avx2,+fma"), 8, ("ELF", X86_64), set()),
    "AVX-512": (Target(LINUX, "skylake-avx512", "+avx2,+avx512f"), 16, ("ELF", X86_64), set()),
    "Windows": (Target("x86_64-pc-windows-msvc-elf", "haswell", "+avx2,+fma"), 8, ("ELF", X86_64), {"__chkstk"}),
    "Apple silicon": (Target("arm64-apple-darwin23.0.0", "apple-m1"), 4, ("Mach-O", 0x0100000C), set()),
    "aarch64 Linux": (Target("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), 4, ("ELF", AARCH64), set()),
}


def name_at(code, start):
    return code[start : code.index(0, start)].decode()


def read_elf(code):
    """The machine, and for each global symbol whether the file defines it."""
    (first_section,) = struct.unpack_from("<Q", code, 0x28)
    (count,) = struct.unpack_from("<H", code, 0x3C)
    sections = [struct.unpack_from("<IIQQQQI", code, first_section + 64 * number) for number in range(count)]
    ((*_, start, size, names),) = [section for section in sections if section[1] == 2]  # the table of symbols
    entries = struct.iter_unpack("<IBBH16x", code[start : start + size])
    symbols = {name_at(code, sections[names][4] + name): home != 0 for name, info, _, home in entries if info >> 4}
    return ("ELF", struct.unpack_from("<H", code, 0x12)[0]), symbols


def read_mach_o(code):
    command = 32
    while (heading := struct.unpack_from("<6I", code, command))[0] != 2:  # the table of symbols
        command += heading[1]
    _, _, start, count, names, _ = heading
    entries = struct.iter_unpack("<IBB10x", code[start : start + 16 * count])
    symbols = {name_at(code, names + name + 1): home != 0 for name, kind, home in entries if kind & 1}
    return ("Mach-O", struct.unpack_from("<I", code, 4)[0]), symbols


def all_kinds(given, _):
    x, y, i = given
    weights = torch.arange(40.0).reshape(2, 20)
    reals = [x.floor() + x.ceil() + x.round() + x % 3, y.sin() * y.sqrt().trunc(), x.long() // i, i * i + y.int()]
    return [*reals, weights[i % 2][:, 3] > x, (torch.stack([x, i.float()], -1) @ weights)[:, 19], i.double().exp()]


@pytest.mark.parametrize("name", TARGETS)
def test_code_for_other_processors_has_their_format_and_needs_nothing_that_they_lack(name):
    target, lanes, form, available = TARGETS[name]
    formula = trace_formula(all_kinds, [torch.ones(1), torch.ones(1).double(), torch.ones(1).long()], [])
    assert target.lanes == lanes
    for source in (step_source(*program_of("steady"), lanes), formula_source(formula, lanes)):
        code = code_for(source.text, target)
        found, symbols = {b"\x7fELF": read_elf, b"\xcf\xfa\xed\xfe": read_mach_o}[code[:4]](code)
        assert found == form and symbols["run"]
        assert {symbol for symbol, is_defined in symbols.items() if not is_defined} <= available


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it runs code for x86-64")
@pytest.mark.parametrize("lanes", [4, 16])
def test_other_numbers_of_lanes_give_the_same_paths(monkeypatch, lanes):
    class Wide(Target):
        lanes = 16

    state, rows, tables = Engine().packed(model("steady"))
    expected = state.clone()
    ProcessorStep(*program_of("steady")).advance(expected, rows, tables)
    other = SSE2._replace(triple=this_processor().triple) if lanes == 4 else Wide(*this_processor())
    monkeypatch.setattr(processor, "this_processor", lambda: other)
    kernel = ProcessorStep(*program_of("steady"))
    kernel.advance(state, rows, tables)
    assert f"{lanes} cells at a time" in kernel.why and torch.equal(state[STATUS_ROW], expected[STATUS_ROW])
    # SSE2 has no fused multiply-add. Each of some 50 steps then rounds a position of 200 µm otherwise, by 10⁻⁵ µm.
    torch.testing.assert_close(state[:3], expected[:3], rtol=0, atol=0.01 if lanes == 4 else 0)


CALLER = """
define void @run(ptr %function, ptr %inputs, ptr %outputs, ptr %tables, ptr %memory, i64 %count) {
  call win64cc void %function(ptr %inputs, ptr %outputs, ptr %tables, ptr %memory, i64 %count)
  ret void
}"""


@pytest.mark.skipif(this_processor().triple != LINUX, reason="it plays Windows on Linux for x86-64")
def test_code_for_windows_loads_and_runs_with_its_probe_of_the_stack(monkeypatch):
    """A function that takes more than a page of the stack calls __chkstk, which here only returns."""
    weights = torch.arange(2 * 300.0).reshape(2, 300)
    inputs = [torch.arange(40.0), torch.ones(40)]
    program = trace_formula(lambda given, _: [(torch.stack(given, -1) @ weights).amax(-1)], inputs, [])
    probe = loaded(code_for("define void @run() { ret void }", this_processor()), ctypes.CFUNCTYPE(None))
    targets.llvm().add_symbol("__chkstk", ctypes.cast(probe, ctypes.c_void_p).value)
    caller = loaded(code_for(CALLER, this_processor()), ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, ctypes.c_int64))

    def by_windows_rules(code, signature):
        assert "__chkstk" in read_elf(code)[1]
        return functools.partial(caller, loaded(code, signature))

    windows = this_processor()._replace(triple=TARGETS["Windows"][0].triple)
    monkeypatch.setattr(processor, "this_processor", lambda: windows)
    monkeypatch.setattr(processor, "loaded", by_windows_rules)
    assert torch.equal(processor.ProcessorFormula(program)(inputs, [], 40)[0], 299 * inputs[0] + 599)


def counting(state, rows, tables):
    """It reads a narrow and a wide row of a table in each step, until its count reaches the cell's own end."""
    total, count, ending = state
    rows_read = tables[0].view(-1, 3)[(0.25 * count).int()].sum(-1) + tables[0].view(-1, 12)[(count / 16).int()][:, 11]
    stepped = torch.stack([total + rows_read + tables[0][rows[0].int()], count + 1, 1.0 * (count + 1 >= rows[0])])
    return torch.where(ending == 0, stepped, state)


@pytest.mark.parametrize(("way", "threads"), [("native", 1), ("native", 3), ("native", 14), ("eager", 2)])
def test_each_column_runs_to_its_own_end_and_reads_its_own_rows(monkeypatch, way, threads):
    monkeypatch.setattr(processor, "_OPERATIONS_A_CALL", 500)  # so that it often returns to Python
    table = torch.arange(60.0)
    lasts = torch.randint(1, 50, (1, 777), generator=torch.Generator().manual_seed(0)).float()
    kernel = ProcessorStep(trace(counting, 3, 1, [table]), 1, 2) if way == "native" else EagerStep(counting, 2)
    state = torch.zeros(3, 777)
    for steps in (0, 5):
        kernel.advance(state, lasts, [table], steps, threads)
        assert torch.equal(state[1], lasts[0].clamp(max=steps))
    kernel.advance(state, lasts, [table], threads=threads)
    totals = [sum(9 * (k // 4) + 12 * (k // 16) + 14 + last for k in range(int(last))) for last in lasts[0].tolist()]
    assert state[0].tolist() == totals


@pytest.mark.parametrize("threads", [1, 3])
def test_an_endless_path_can_be_stopped(threads):
    kernel = ProcessorStep(trace(lambda state, rows, _: state * rows, 2, 1, []), 1, 1)
    stop = threading.Event()
    stop.set()
    with pytest.raises(CancelledError):
        kernel.advance(torch.zeros(2, 200), torch.ones(1, 200), [], threads=threads, stop=stop)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHSPERM_CACHE", str(tmp_path / "Müller's café & co"))
    return tmp_path / "Müller's café & co"


@pytest.fixture
def compiles(cache, caplog):
    """A function that builds and tries a step, and says whether LLVM had to translate it."""
    caplog.set_level(logging.INFO, "torchsperm")

    def build(factor=7):
        caplog.clear()
        step = trace(lambda state, rows, _: state * factor, 2, 1, [])
        state = torch.tensor([[1.0], [0.0]])
        ProcessorStep(step, 1, 1, "a test").advance(state, torch.ones(1, 1), [], 2)
        assert state[0] == factor**2
        return "Compiling a test" in caplog.text

    return build


@pytest.mark.parametrize("change", ["step", "processor", "features", "options", "llvmlite", "LLVM"])
def test_the_cache_is_keyed_on_all_that_made_the_code(compiles, monkeypatch, change):
    assert compiles() and not compiles()
    here = this_processor()
    changes = {
        "processor": (processor, "this_processor", lambda: here._replace(processor="")),
        "features": (processor, "this_processor", lambda: here._replace(features=here.features.rpartition(",")[0])),
        "options": (targets, "_OPTIONS", targets._OPTIONS | {"opt": 1}),
        "llvmlite": ("llvmlite.__version__", "99"),
        "LLVM": (targets.llvm(), "llvm_version_info", (99, 0, 0)),
    }
    if change != "step":
        monkeypatch.setattr(*changes[change])
    assert compiles(8 if change == "step" else 7)


@pytest.mark.parametrize(
    "damage", [lambda code: code[:-99], lambda code: code[:200] + b"x" + code[201:], lambda _: b""]
)
def test_damaged_code_is_built_again(compiles, cache, damage):
    compiles()
    (entry,) = cache.glob("kernels/*")
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_a_cache_that_cannot_be_written_costs_only_time(compiles, cache):
    cache.touch()
    assert compiles() and compiles()
