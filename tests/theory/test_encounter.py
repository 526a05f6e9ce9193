import dataclasses
import json
import math
import re

import numpy as np
import pytest
from scipy.special import erfc
from typer.testing import CliRunner

from torchsperm import InputError, Sampling, preset, simulate
from torchsperm.commands import app
from torchsperm.reproduce.series import SimulatedSeries
from torchsperm.theory import background_concentration, eddy_lifetime, encounter_theory, near_field_search
from torchsperm.theory.near_field import capture_level

ARBACIA = preset("arbacia", corotation=False, field="point-source")
RATES = [0, 0.03, 0.1, 0.3]


@pytest.fixture(scope="module")
def simulated():
    return SimulatedSeries("", simulate([ARBACIA.replace(shear_rate=rate) for rate in RATES], Sampling(rel_error=0.08)))


def test_surfing_finds_the_simulated_optimum(simulated):
    theory = encounter_theory(ARBACIA, RATES)
    assert theory.method == "surfing"
    assert 1 / 2.5 < theory.optimal_shear_rate / simulated.peak().shear_rate.value < 2.5
    assert np.abs(np.log(theory.p_encounter / simulated.values()[0])).max() < math.log(2.6)
    assert 1 < theory.fit_flux(simulated.encounters).value / theory.j_out < 2.5


def test_the_fit_recovers_a_known_flux(simulated):
    made = encounter_theory(ARBACIA, RATES, j_out=0.2).p_encounter
    encounters = [dataclasses.replace(e, p=p) for e, p in zip(simulated.encounters, made, strict=True)]
    assert encounter_theory(ARBACIA, RATES).fit_flux(encounters).value == pytest.approx(0.2, rel=1e-4)


def test_no_sperm_surfs_faster_than_it_swims():
    (search,) = encounter_theory(ARBACIA, [0.3]).searches
    reached = search.p_in > 0
    assert reached[0] and not reached[-1]
    assert (search.t_in[reached] >= (search.distance[reached] - ARBACIA.egg_radius) / ARBACIA.net_speed).all()
    assert (search.t_out[~reached] == 0).all()


def point_source(radius):
    """c in still water."""
    depth = math.sqrt(4 * ARBACIA.diffusivity * ARBACIA.exposure_time)
    return ARBACIA.source_strength / (4 * math.pi * ARBACIA.diffusivity * radius) * erfc(radius / depth)


def test_a_plume_in_still_water_is_a_sphere():
    radius, travelled = 1000, ARBACIA.net_speed * ARBACIA.exposure_time
    swept = 4 / 3 * math.pi * (radius**3 - 100**3) + math.pi * radius**2 * (travelled - (radius - 100))
    assert near_field_search(ARBACIA, point_source(radius)).p_encounter() == pytest.approx(swept * 1e-15, rel=0.02)


def test_sperm_are_captured_where_steering_bends_a_path_into_a_circle():
    scenario, radii = ARBACIA.replace(c_bg=2), np.linspace(400, 3000, 2000)
    turning = -scenario.turning_speed * np.gradient(np.log(point_source(radii) + scenario.baseline), radii)
    circle = radii[turning > scenario.net_speed / radii].max()
    assert point_source(1.03 * circle) < capture_level(scenario) < point_source(0.97 * circle)


def test_the_near_field_falls_with_shear_as_the_simulation_does():
    abalone, rates = preset("abalone", corotation=False), [0, 1, 4]
    theory = encounter_theory(abalone, rates)
    p = [e.p for e in simulate([abalone.replace(shear_rate=rate) for rate in rates], Sampling(rel_error=0.05))]
    assert (theory.method, theory.optimal_shear_rate) == ("near-field", 0)
    assert (np.diff(theory.p_encounter) < 0).all()
    assert theory.p_encounter == pytest.approx(p, rel=0.4)


def test_sperm_that_do_not_steer_get_the_ballistic_theory():
    scenario = preset("purpuratus")
    theory = encounter_theory(scenario, [0, 100])
    rate = math.pi * scenario.egg_radius**2 * scenario.net_speed * scenario.egg_density * 1e-12
    assert theory.method == "ballistic"
    assert theory.p_encounter[0] == pytest.approx(1 - math.exp(-rate * scenario.exposure_time))
    assert any("co-rotation" in warning for warning in theory.warnings)


def test_the_estimates_from_a_protocol():
    # 0.18 fmol/min × 20 min × 10⁶ eggs a litre
    assert background_concentration(preset("abalone"), "20 min") == pytest.approx(3.6)
    assert eddy_lifetime(0.1) == pytest.approx(252, abs=0.1)
    with pytest.raises(InputError, match="waiting_time"):
        background_concentration(preset("abalone"), -1)


def test_the_command_prints_json_and_repeats_from_its_record(tmp_path):
    def run(*words):
        result = CliRunner().invoke(app, ["theory", "--json", *map(str, words)], catch_exceptions=False)
        return json.loads(result.stdout)

    first = run("--preset", "purpuratus", "--dissipation", "0,1", "--out", tmp_path / "first")
    assert first["method"] == "ballistic"
    assert [row["shear_rate"] for row in first["results"]] == pytest.approx([0, 23])
    assert first["results"][0]["p_fertilization"] > first["results"][1]["p_fertilization"] > 0
    assert run("--config", tmp_path / "first" / "run.toml", "--out", tmp_path / "again")["results"] == first["results"]


@pytest.mark.parametrize("words", [["--j-out", "-1"], ["--no-chemotaxis", "--j-out", "1"], ["--shear", "1e9"]])
def test_the_command_refuses_before_making_a_folder(words, tmp_path):
    result = CliRunner().invoke(app, ["theory", *words, "--out", str(tmp_path / "run")])
    assert isinstance(result.exception, InputError)
    assert not (tmp_path / "run").exists()


def test_a_warning_gives_the_factor_that_a_soft_edge_costs():
    scenario = ARBACIA.replace(c_bg=1)
    theory, (simulated,) = encounter_theory(scenario, [0]), simulate([scenario], Sampling(rel_error=0.04))
    (factor,) = re.findall(r"by up to ([\d.]+)", " ".join(theory.warnings))
    assert float(factor) * theory.p_encounter[0] == pytest.approx(simulated.p, rel=0.15)
