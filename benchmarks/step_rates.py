"""How many steps a second the same step reaches: eager, compiled, and written by hand in C."""

import ctypes
import functools
import time
from collections.abc import Callable

import native
import torch

import torchsperm as ts
from torchsperm.dynamics.batch import Engine
from torchsperm.dynamics.events import unstacked
from torchsperm.dynamics.kernel import step
from torchsperm.fields.plume import plume_of
from torchsperm.numerics.packing import flattened
from torchsperm.sampling.arena import Arena

_FEW = 32  # cells, as at the end of a batch
BY_HAND = "vectorised C, by hand"
# Without these three gcc leaves branches in the loop and does not vectorise it.
_VECTORISE = ("-fno-tree-pre", "-fno-thread-jumps", "-fno-tree-sink")
_WIDEST = ("-mprefer-vector-width=512", "-mtune=skylake-avx512")  # the latter enables gather instructions


def seconds_per_call(function: Callable[[], object], seconds: float = 2.0) -> float:
    """The best of ten runs."""
    best = float("inf")
    for _ in range(10):
        calls, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds / 10:
            function()
            calls += 1
        best = min(best, elapsed / calls)
    return best


def step_rates() -> dict[str, tuple[float, float]]:
    """By implementation: steps a second in a full batch, and seconds a step for the last few cells."""
    scenario = ts.preset("abalone", shear_rate=1, corotation=False)
    arena = Arena.of(scenario, plume_of(scenario).field)
    threads = torch.get_num_threads()
    cells = 4096 * threads + 16  # rows that lie a power of two apart would compete for the same places in the cache
    launch = arena.launch(arena.uniform_starts(cells, torch.Generator().manual_seed(0)), scenario.exposure_time)
    state, rows, tables = Engine().packed(launch)
    few_states = state[:, :_FEW].contiguous()
    few_rows = rows[:, :_FEW].contiguous()
    layout = flattened(launch.course).layout
    library = native.build(
        "ceiling", *_VECTORISE, *(_WIDEST if torch.backends.cpu.get_cpu_capability() == "AVX512" else ())
    )

    def eager(state: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
        return step(layout, state, rows, tables)

    def by_hand(state: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
        out = torch.empty_like(state)
        library.step(
            *(ctypes.c_void_p(t.data_ptr()) for t in (state, rows, tables[0], out)), ctypes.c_int64(len(out[0]))
        )
        return out

    rates = {}
    for name, one_step in {"torch, eager": eager, BY_HAND: by_hand}.items():
        # They must do the same work. The last rows record events, and a grazing path may round either way.
        torch.testing.assert_close(one_step(state, rows)[:10], eager(state, rows)[:10], rtol=1e-3, atol=1e-3)
        full = seconds_per_call(functools.partial(one_step, state, rows))
        rates[name] = (cells / full, seconds_per_call(functools.partial(one_step, few_states, few_rows), 0.5))

    # The product keeps a cell in its lane from step to step, so its rate is that of whole paths.
    product = Engine().kernel(launch)
    finished = state.clone()
    product.advance(finished, rows, tables)
    steps = float(unstacked(finished)[1].steps.ceil().sum())
    whole = seconds_per_call(lambda: product.advance(state.clone(), rows, tables, threads=threads))
    hundred_steps = seconds_per_call(lambda: product.advance(few_states.clone(), few_rows, tables, 100), 0.5)
    rates["compiled (the product)"] = (steps / whole, hundred_steps / 100)
    return rates


if __name__ == "__main__":
    for implementation, (rate, _) in step_rates().items():
        print(f"{implementation:32s}{rate / 1e6:6.1f} million steps/s")
