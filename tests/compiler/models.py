"""Real models on few cells, and a way to run a function of tensors as compiled code."""

import functools

import torch

import torchsperm as ts
from torchsperm.compiler.processor import ProcessorFormula
from torchsperm.compiler.tracing import trace, trace_formula
from torchsperm.dynamics.batch import Engine
from torchsperm.dynamics.kernel import step
from torchsperm.dynamics.reentry import Reentry
from torchsperm.fields.plume import recent_plume
from torchsperm.numerics.counter_random import Key
from torchsperm.numerics.packing import flattened
from torchsperm.sampling.arena import Arena

# In so small an arena, many paths hit the egg and many reach r_max.
SMALL = {
    "shear_rate": 1,
    "field": "point-source",
    "field_resolution": 0.25,
    "exposure_time": 2,
    "egg_density": "1e4/mL",
}
MODELS = {
    "steady": {},
    "noisy": {"binding_rate": 600, "rotational_diffusion": 0.1},
    "re-entering": {"has_reentry": True, "chemotaxis": False},
    "turbulent": {"flow": "turbulent", "binding_rate": 600, "rotational_diffusion": 0.1, "has_reentry": True},
}


def launch_of(cells=200, duration=2.0, has_reentry=False, preset="abalone", **changes):
    scenario = ts.preset(preset, **SMALL | changes)
    generator = torch.Generator().manual_seed(0)
    arena = Arena.of(scenario, recent_plume(scenario).field if scenario.steers else None)
    reentry = {"reentry": Reentry(torch.tensor(999.0), arena.entry_shape), "key": Key.blank()} if has_reentry else {}
    return arena.launch(arena.uniform_starts(cells, generator), duration, **reentry).keyed(generator)


@functools.cache
def model(name):
    return launch_of(**MODELS[name])


@functools.cache
def program_of(name):
    """The traced step of a model, the number of its rows, and which row of the state ends a path."""
    launch = model(name)
    state, rows, tables = Engine().packed(launch)
    program = trace(functools.partial(step, flattened(launch.course).layout), len(state), len(rows), tables)
    return program, len(rows), len(launch.cells)


def ends(launch, **engine):
    """The last state of each path, as [row, cell]."""
    (arrival,) = Engine(**engine).swim([launch])
    return torch.stack([*arrival.cells, *arrival.progress])


def compiled_values(functions, *inputs):
    """Each function of the inputs, from one compiled program, with no check and no way back to torch."""
    program = trace_formula(
        lambda given, _: [function(*(x.clone() for x in given)) for function in functions], inputs, []
    )
    return ProcessorFormula(program)(inputs, [], len(inputs[0]))
