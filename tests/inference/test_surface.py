"""The response surface and its cache."""

import dataclasses
import json
import math
import threading

import numpy as np
import pytest
import torch

import torchsperm
from torchsperm import InputError, version
from torchsperm.cache import cache_folder
from torchsperm.inference import Experiment
from torchsperm.inference.model.joint import pose
from torchsperm.inference.model.prediction import Conditions, Prediction
from torchsperm.inference.surface.cache import obtain_surface
from torchsperm.inference.surface.plan import Span, count_nodes, plan_sheet
from torchsperm.sampling.settings import Execution, Sampling

URCHIN = torchsperm.preset("purpuratus")
PRECISE = Sampling(rel_error=0.002)


def surface_of(scenario=URCHIN, sampling=PRECISE, top=1000):
    protocol = ([scenario.egg_density], [scenario.exposure_time])
    plan = {scenario.steers: plan_sheet(scenario, scenario.steers, Span(0, top), Span(0, 1000), *protocol)}
    return obtain_surface(scenario, plan, sampling, Execution())


def encounter(surface, shear, scenario=URCHIN, **values):
    values = values or {"p_f": torch.ones(1, dtype=torch.float64)}
    return Prediction(scenario, surface, values).encounter(Conditions.of(scenario, shear))


def test_a_collapse_and_recovery_is_followed_between_the_nodes(simulator):
    shear = np.geomspace(0.5, 1000, 60)
    exact = [simulator.probability(URCHIN.replace(shear_rate=rate)) for rate in shear]
    assert min(exact) < 0.6 * exact[-1]
    np.testing.assert_allclose(encounter(surface_of(), shear)[0], exact, atol=0.01)


def test_the_surface_is_differentiable_in_c_bg_and_shear(simulator, abalone):
    surface = surface_of(abalone, top=10)
    shear, c_bg = (torch.tensor([x], dtype=torch.float64, requires_grad=True) for x in (0.7, 3.0))
    slopes = torch.autograd.grad(encounter(surface, shear, abalone, c_bg=c_bg).sum(), (shear, c_bg))
    at = abalone.replace(shear_rate=0.7, c_bg=3.0)
    for name, slope in zip(("shear_rate", "c_bg"), slopes, strict=True):
        moved = at.replace(**{name: getattr(at, name) + 1e-6})
        assert slope.item() == pytest.approx((simulator.probability(moved) - simulator.probability(at)) / 1e-6, rel=0.1)


def test_there_is_no_extrapolation(simulator):
    with pytest.raises(InputError, match="shear_rate = 1001 is outside the response surface"):
        encounter(surface_of(), 1001.0)


def test_a_failed_check_adds_nodes_and_one_that_keeps_failing_warns(simulator):
    simulator.bump = lambda s: 1 - 0.5 * math.exp(-(math.log((s.shear_rate + 1e-9) / 13) ** 2) / 0.2)
    dipped = surface_of()
    assert dipped.size > len(simulator.calls[0].scenarios) and all(check.passed for check in dipped.checks)
    assert encounter(dipped, 13.0).item() == pytest.approx(
        simulator.probability(URCHIN.replace(shear_rate=13)), abs=0.01
    )

    simulator.bump = lambda s: 0.2 if s.shear_rate > 13 else 1
    assert "changes faster than its nodes" in surface_of(sampling=Sampling(rel_error=0.003)).warnings[-1]


def test_nodes_without_a_hit_stay_usable(simulator):
    simulator.bump = lambda s: math.exp(-s.shear_rate / 20) * (s.shear_rate < 200)
    assert 0 < encounter(surface_of(), 600.0).item() < 1e-3


def test_the_simulators_warnings_are_passed_on_once(simulator):
    (warning,) = surface_of().warnings
    assert warning.startswith("Re = 1.") and warning.endswith("up to 1000/s.")
    assert surface_of().warnings == (warning,)  # from the cache


def test_jittered_shear_rates_share_one_small_grid(counts, abalone):
    def plan(seed):
        rows = counts.loc[counts.index.repeat(10)].reset_index(drop=True)
        rows["shear_rate"] *= np.random.default_rng(seed).uniform(0.97, 1.03, len(rows))
        return pose(Experiment.from_table(rows, abalone)).plan

    assert plan(1) == plan(2)
    assert count_nodes(plan(1)) < 2 * count_nodes(pose(Experiment.from_table(counts, abalone)).plan)


def test_only_what_changes_paths_changes_the_cache_key(simulator, monkeypatch):
    def simulates(*arguments):
        before = len(simulator.calls)
        surface_of(*arguments)
        return len(simulator.calls) > before

    assert simulates(URCHIN)
    assert not simulates(URCHIN.replace(p_f=0.5, a=0.3, sperm_density=10))
    for change in ({"corotation": False}, {"exposure_time": 60}, {"egg_density": 1e4}, {"scheme": "paper"}):
        assert simulates(URCHIN.replace(**change))
    assert simulates(URCHIN, dataclasses.replace(PRECISE, seed=1))
    monkeypatch.setattr(version, "NUMERICS_REVISION", -1)
    assert simulates(URCHIN)


def edited(content):
    stored = json.loads(content)
    stored["surface"]["sheets"][0]["log_hazard"][0][0][0][0] += 1
    return json.dumps(stored).encode()


@pytest.mark.parametrize("damage", [lambda content: content[:200], lambda _: b"\xff\x00", lambda _: b"[]", edited])
def test_a_damaged_entry_is_rebuilt(simulator, damage):
    first = surface_of().as_dict()
    (path,) = cache_folder("surfaces").glob("*.json")
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    assert surface_of().as_dict() == first
    assert path.read_bytes() == whole


def test_a_cache_that_cannot_be_written_costs_only_time(simulator, monkeypatch, tmp_path):
    cached = surface_of().as_dict()
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHSPERM_CACHE", str(tmp_path / "file"))
    assert surface_of().as_dict() == cached


def test_a_second_run_waits_for_the_first_instead_of_simulating(simulator, caplog):
    caplog.set_level("INFO", "torchsperm")
    found = []
    second = threading.Thread(target=lambda: found.append(surface_of().as_dict()))

    def start_the_second_run(_):
        if second.ident is None:
            second.start()
            while second.is_alive() and "Waiting for it" not in caplog.text:
                second.join(0.01)
        return 1.0

    simulator.bump = start_the_second_run
    first = surface_of().as_dict()
    second.join()
    assert found == [first]
    assert caplog.text.count("Simulating") == 1
