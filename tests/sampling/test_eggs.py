import gc
import json
import math
import shutil
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchsperm as ts
from torchsperm.sampling import arena

SIGMAS = 3.5
STRAIN = np.diag([0.5, 0.5, -1.0])


def run(scenario, execution=None, **sampling):
    return ts.simulate([scenario], ts.Sampling(**sampling), execution)[0]


@pytest.mark.parametrize(
    "changes", [{}, {"chemotaxis": False, "egg_radius": 400, "rotational_diffusion": 0.1}], ids=["moving", "sphere"]
)
def test_flux_agrees_with_direct_in_turbulence(changes):
    scenario = ts.preset("arbacia", flow="turbulent", shear_rate=1, egg_density=20, exposure_time=8, plume_age=12)
    flux, direct = (
        run(scenario.replace(**changes), rel_error=error, method=name)
        for name, error in (("flux", 0.02), ("direct", 0.035))
    )
    assert flux.p == pytest.approx(direct.p, abs=SIGMAS * math.hypot(flux.se, direct.se))


def test_a_chunks_tables_are_freed_without_the_garbage_collector(monkeypatch):
    scenario = ts.preset("arbacia", flow="turbulent", shear_rate=1, exposure_time=8)
    run(scenario, cells=5000)  # compiling may keep the first tables for a while
    tables, turbulent_puffs = [], arena.turbulent_puffs

    def watched(*arguments):
        puffs = turbulent_puffs(*arguments)
        tables.append(weakref.ref(puffs.field.puffs.table.values))
        return puffs

    monkeypatch.setattr(arena, "turbulent_puffs", watched)
    gc.disable()
    try:
        run(scenario, cells=5000)
        assert len(tables) > 2 and not any(table() is not None for table in tables)
    finally:
        gc.enable()


def two_kinds_of_egg(tracks):
    """Half lie in nearly still water, and half in a rotation so fast that few sperm get to them."""
    spin = 60 * np.array([[0, 1.0, 0], [0, 0, 0], [0, 0, 0]])
    kinds = [ts.MeasuredFlow([0, 4], [gradient] * 2) for gradient in (1e-3 * STRAIN, spin)]
    return kinds, ts.MeasuredFlow([0, 4], [kinds[track % 2].tracks[0] for track in range(tracks)])


def test_the_scatter_between_eggs_is_measured_and_lowers_fertilization():
    kinds, both = two_kinds_of_egg(4000)
    base = ts.preset("purpuratus", exposure_time=4, egg_density=1e5, sperm_density=4e5, p_f=1)
    apart = np.array([run(base.replace(flow=kind), cells=40_000).p for kind in kinds])
    mixed = run(base.replace(flow=both), cells=40_000)
    assert mixed.p == pytest.approx(apart.mean(), abs=SIGMAS * mixed.se)
    assert mixed.egg_variance == pytest.approx(
        apart.var() / apart.mean() ** 2, abs=SIGMAS * mixed.egg_variance_se + 0.02
    )
    exact, naive = 1 - np.exp(-4 * apart).mean(), 1 - math.exp(-4 * apart.mean())
    # Two kinds are as far from a gamma distribution as eggs can be.
    assert abs(mixed.p_fertilization - exact) < 0.5 * (naive - exact)


def test_fertilization_is_the_mean_over_eggs_with_a_gamma_distribution():
    expected = stats.gamma(1 / 0.4, scale=0.4 * 0.02).expect(lambda p: 1 - math.exp(-0.5 * p * 300))
    assert ts.fertilization_probability(0.02, 0.5, 300, egg_variance=0.4) == pytest.approx(expected)


def test_the_error_covers_the_scatter_between_eggs():
    scenario = ts.preset("purpuratus", flow=two_kinds_of_egg(4000)[1], exposure_time=4, egg_density=1e5)
    results = [run(scenario, cells=1000, seed=seed) for seed in range(40)]
    scatter = np.var([r.p for r in results], ddof=1)
    assert stats.chi2.ppf(0.001, 39) < 39 * scatter / np.mean([r.se**2 for r in results]) < stats.chi2.ppf(0.999, 39)
    assert 39 * scatter / np.mean([r.p * (1 - r.p) / 1000 for r in results]) > stats.chi2.ppf(0.999, 39)


def test_a_short_measurement_keeps_the_error_of_its_few_eggs():
    result = run(ts.preset("purpuratus", flow=two_kinds_of_egg(4)[1], exposure_time=4, egg_density=1e5), cells=20_000)
    assert result.se > result.p * math.sqrt(result.egg_variance / 4) > 0.1 * result.p
    assert any("4 independent eggs" in warning for warning in result.warnings)


def test_a_resumed_run_in_turbulence_has_the_same_numbers(tmp_path, monkeypatch):
    scenario = ts.preset("abalone", flow="turbulent", shear_rate=1, binding_rate=600)
    whole = run(scenario, ts.Execution(checkpoints=tmp_path), cells=5000)
    min(tmp_path.glob("*.npz")).unlink()
    again = run(scenario, ts.Execution(checkpoints=tmp_path), cells=5000)
    assert (again.p, again.se, again.eggs, again.egg_variance) == (whole.p, whole.se, whole.eggs, whole.egg_variance)
    assert whole.eggs > 100


def test_in_turbulence_the_dissipation_gives_the_shear_rate_itself():
    scenario = ts.preset("purpuratus", flow="turbulent", exposure_time=1)
    assert ts.forward(scenario, dissipation=1e-4, cells=10).rows[0]["shear_rate"] == pytest.approx(10)


def test_a_measured_flow_goes_into_the_run_folder_and_the_run_repeats_from_there(command):
    columns = [f"d{u}d{x}" for u in "uvw" for x in "xyz"]
    pd.DataFrame([2 * STRAIN.ravel()] * 3, columns=columns).assign(t=[0, 1500, 3000]).to_csv("PIV.csv", index=False)
    line = "forward --preset purpuratus --set exposure_time=1 --cells 500 --json"
    assert "unit" in command(f"{line} --flow PIV.csv")[2]
    status, out, _ = command(f"{line} --flow PIV.csv --flow-unit time=ms --flow-unit gradient=1/s --out first")
    (row,) = json.loads(out)["results"]
    assert (status, row["shear_rate"]) == (0, pytest.approx(math.sqrt(12)))
    Path("PIV.csv").unlink()
    shutil.move("first", "sent")
    assert json.loads(command("forward --config sent/run.toml --json")[1])["results"] == [row]
    status, _, error = command("forward --config sent/run.toml --set exposure_time=5")
    assert status == 2 and "must last at least 5 s" in error


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--flow turbulent --field tracer", "point source"),
        ("--flow turbulent --estimator renewal", "steady flow"),
        ("--flow turbulent --reentry jeffery", "steady shear"),
        ("--flow turbulent --shear 100", "--no-chemotaxis"),
        ("--flow turbulence", "Did you mean 'turbulent'"),
        ("--flow missing.csv", "missing.csv"),
        ("--flow-unit time=ms", "needs --flow FILE"),
        ("--flow unsteady --set plume_age=10", "older plume"),
        ("--set binding_rate=0", "greater than 0"),
        ("--set speed_rise=1", "--steering chemokinesis"),
        ("--steering chemokinesis --scheme paper", "paper's steering rule"),
    ],
)
def test_what_cannot_be_simulated_is_refused_before_any_work(command, options, cause):
    status, _, error = command(f"forward {options}")
    assert (status, list(Path().iterdir())) == (2, []) and cause in error
