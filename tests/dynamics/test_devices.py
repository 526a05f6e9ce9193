"""Every model is compiled, and neither a user's defaults in torch nor an edit to the code misleads the step."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchsperm as ts
from torchsperm import theory
from torchsperm.compiler import choice
from torchsperm.dynamics.batch import Engine
from torchsperm.dynamics.reentry import Reentry
from torchsperm.fields.plume import plume_of
from torchsperm.flows import base, stokes
from torchsperm.numerics.counter_random import Key
from torchsperm.sampling.arena import Arena

LEVELS = torch.tensor([1.0, 2.0])
QUICK = {"shear_rate": 1, "field": "point-source", "field_resolution": 0.25, "exposure_time": 2}


def own_field(x, y, z, t):
    return LEVELS[(x > 0).long()] + (torch.stack([x, y], -1) * torch.tensor([1e-4, 2e-4])).sum(-1)


def launch_of(cells=32, duration=1.0, has_reentry=False, **changes):
    scenario, generator = ts.preset("abalone", **QUICK | changes), torch.Generator().manual_seed(0)
    arena = Arena.of(scenario, plume_of(scenario).field if scenario.steers else None)
    reentry = {"reentry": Reentry(torch.tensor(99.0), arena.entry_shape), "key": Key.blank()} if has_reentry else {}
    return arena.launch(arena.uniform_starts(cells, generator), duration, **reentry).keyed(generator)


@pytest.mark.parametrize(
    "changes",
    [
        {"chemotaxis": False, "corotation": False},
        {"scheme": "paper", "steering": "chemokinesis"},
        {"evolving_field": True, "has_reentry": True, "reentry": "jeffery"},
        {"flow": "unsteady", "evolving_field": True, "rotational_diffusion": 0.1},
        {"flow": "turbulent", "binding_rate": 600, "steering": "gain-switching", "has_reentry": True},
        {"flow": lambda x, y, z, t, rate: (rate * y, 0, torch.tensor(0.5)), "field": own_field},
    ],
    ids=lambda changes: ",".join(changes),
)
def test_every_model_is_compiled_and_passes_its_check(changes):
    kernel = Engine().kernel(launch_of(**changes))
    assert kernel.way == "native", kernel.why


@pytest.mark.parametrize("is_compiled", [True, False])
def test_a_users_defaults_change_no_path_and_stay_as_they_are_for_other_threads(monkeypatch, is_compiled):
    seen = set()

    def field(x, y, z, t):
        with ThreadPoolExecutor(1) as other:
            seen.add(other.submit(torch.get_default_dtype).result())
        return torch.where(x > 0, 1.1, 2.3) * (y > 0) * 0.7 + 1e-3 * z.abs()

    launch, engine = launch_of(field=field, duration=0.3), Engine(compiled=is_compiled)
    expected = torch.stack(engine.swim([launch])[0].cells)
    monkeypatch.setattr(choice, "_loaded", {})
    seen.clear()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            found, recorded = engine.swim([launch])[0], engine.record(launch, 4)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(torch.stack(found.cells), expected) and torch.equal(torch.stack(recorded.cells)[:, -1], expected)
    assert seen == {torch.float64}
    assert [kernel.way for kernel in choice._loaded.values()] == ["native"] * is_compiled


@pytest.mark.parametrize(
    "function",
    [
        lambda scenario: ts.concentration(scenario, [[200, 0, 0]]),
        lambda scenario: ts.velocity(scenario, [[0, 200, 0]]),
        lambda scenario: ts.differentiable_paths(scenario, [[200, 0, 0]], duration=0.1),
        lambda scenario: ts.forward(scenario, cells=300).table.p_fertilization,
        lambda scenario: ts.forward(scenario, cells=1500, estimator="flux").table.p_encounter,
        lambda scenario: ts.trajectories(scenario, 2).end_positions,
        lambda scenario: theory.jeffery_orbit([0, 1, 0], [0, 1], 1.0, 5.0),
        lambda scenario: theory.direction_density([[0, 1, 0]], 5.0),
    ],
)
def test_a_default_device_changes_no_value(function):
    scenario = ts.preset("abalone", **QUICK)
    with torch.device("meta"):
        found = function(scenario)
    assert found.tolist() == function(scenario).tolist()


def test_an_edit_to_code_that_the_step_uses_gives_a_new_kernel(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSPERM_CACHE", str(tmp_path))
    launch = launch_of(chemotaxis=False, scheme="paper", duration=0.05)

    def in_a_new_run():
        monkeypatch.setattr(choice, "_loaded", {})
        return torch.stack(Engine().swim([launch])[0].cells), len(list(tmp_path.glob("kernels/*")))

    (before, first), (_, second) = in_a_new_run(), in_a_new_run()
    monkeypatch.setattr(stokes, "LocalFlow", lambda velocity, *rest: base.LocalFlow(velocity * 2.0, *rest))
    after, third = in_a_new_run()
    assert (first, second, third) == (1, 1, 2) and not torch.equal(after, before)
    torch.testing.assert_close(after, torch.stack(Engine(compiled=False).swim([launch])[0].cells))
