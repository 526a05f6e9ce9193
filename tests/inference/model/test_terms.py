"""Treatments, batches and other curves, on synthetic tables whose truth is known."""

import json
import math
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchsperm
from torchsperm.inference import Experiment, fit, load_result

TABLES = Path(__file__).parents[2] / "tables" / "synthetic"
DENSITIES = np.array([1e3, 3e3, 1e4, 3e4, 1e5, 1e6])


def fitted(name, **terms):
    return fit(Experiment.from_table(TABLES / f"{name}.csv"), **terms)


def holds(estimate, truth):
    return estimate.identified and estimate.low < truth < estimate.high


def counted(p, seed=0, eggs=200, **columns):
    return pd.DataFrame({**columns, "fertilized": np.random.default_rng(seed).binomial(eggs, p), "total": eggs})


def test_the_printed_command_runs_and_ends_the_warning(cli):
    status, out, err = cli("kinetics", "--data", TABLES / "two_treatments.csv", "--plateau", "--out", "pooled")
    assert status == 0 and "No misfit" not in out
    _, *arguments = shlex.split(err.split("run: ")[1].splitlines()[0])
    found = json.loads(cli(*arguments, "--json")[1])
    assert found["warnings"] == [] and not found["misfit"]["found"] and list(found["groups"]) == ["0", "400"]
    for label, rate in (("0", 1e-4), ("400", 2e-5)):
        group = found["groups"][label]
        assert group["plateau"]["low"] < 0.9 < group["plateau"]["high"]
        # Three standard errors, which are a tenth here.
        assert math.log(group["rate"]["estimate"] / rate) == pytest.approx(0, abs=0.3)
        assert group["half_saturation"]["estimate"] == pytest.approx(math.log(2) / group["rate"]["estimate"])
    ratio = found["contrasts"][0]
    assert (ratio["parameter"], ratio["group"], ratio["reference"]) == ("rate", "400", "0")
    assert ratio["low"] < 0.2 < ratio["high"] < 0.35
    assert found["derived"]["half_saturation"] == found["groups"]["0"]["half_saturation"]


def test_each_batch_is_reported_with_the_spread_between_them(tmp_path):
    result = fitted("pairs_differ", batch="pair")
    assert result.method == "mcmc" and result.warnings == [] and holds(result.parameters["rate"], 5e-5)
    for batch, plateau in zip(result.batches["pair"].values(), (0.95, 0.9, 0.85, 0.03, 0.02), strict=True):
        assert holds(batch["plateau"], plateau)
    assert result.spreads["pair"]["plateau"].low > 1 > result.spreads["pair"]["rate"].estimate
    result.save(tmp_path)
    loaded = load_result(tmp_path)
    assert loaded.as_dict() == result.as_dict()
    pd.testing.assert_frame_equal(loaded.samples, result.samples, check_like=True)


def test_without_a_sperm_column_the_treatments_get_their_fertilization_and_odds_ratio():
    result = fitted("crosses_no_sperm_column", by="temp_C", batch=["dam", "sire"])
    means = [group["mean_fertilization"].estimate for group in result.groups.values()]
    assert means == pytest.approx([0.745, 0.439], abs=0.01) and result.derived == {}
    odds = result.contrasts["30"]["odds"]
    assert holds(odds, 0.439 / 0.561 * 0.255 / 0.745) and odds.high < 1 and list(result.batches) == ["dam", "sire"]


def test_one_dose_of_sperm_has_no_curve():
    result = fit(
        Experiment.from_table(counted([0.8] * 4 + [0.4] * 4, sperm_density=1e5, pH=[8] * 4 + [7] * 4)), by="pH"
    )
    assert holds(result.contrasts["7"]["odds"], 1 / 6) and "rate" not in result.parameters


def test_a_floor_a_shape_and_a_contact_time_are_recovered():
    floor = fitted("background_floor", floor=True)
    assert holds(floor.parameters["floor"], 0.06) and holds(floor.parameters["plateau"], 0.94)
    assert math.log(floor.parameters["rate"].estimate / 1e-5) == pytest.approx(0, abs=0.3)
    assert [row["curve"] for row in floor.comparison] == ["--plateau --floor", "--plateau"]
    shallow = fitted("shallow_logistic", shape=True)
    assert holds(shallow.derived["half_saturation"], 1e4) and shallow.warnings == floor.warnings == []
    timed = fitted("contact_time_mixed_units", plateau=True).parameters
    assert holds(timed["rate"], 2e-6) and timed["rate"].unit == "ml/s" and holds(timed["plateau"], 0.9)


@pytest.mark.parametrize(
    ("name", "rows", "rate", "unit"),
    [
        ("sparse_ratio_column", 12, 5.06e-5, "ml"),
        ("nr_and_ci", 11, 5e-5, "ml"),
        ("plain_headers", 12, 5e-5, "ml"),
        ("counts_passed_over", 12, 5e-5, "ml"),
        ("sperm_count_not_density", 12, 5e-8, "1/sperm"),
    ],
)
def test_awkward_tables_give_their_rate(name, rows, rate, unit):
    result = fitted(name, plateau=True)
    assert len(result.observations) == rows and not result.misfit.found
    assert holds(result.parameters["rate"], rate) and result.parameters["rate"].unit == unit


def hump(x, block, rng, eggs=300):
    """Eggs one by one, 90 % of them viable: the times of their first two sperm, in exposures."""
    first, gap = rng.exponential(1, (2, len(x), eggs)) / x[:, None]
    is_hit = (first < 1) & (rng.random(first.shape) < 0.9)
    twice = is_hit & (first + gap < np.minimum(first + block, 1))
    return {"fertilized": (is_hit & ~twice).sum(1), "polyspermic": twice.sum(1), "total": eggs}


def test_polyspermy_gives_the_peak_and_its_count_narrows_the_block():
    sperm = np.geomspace(1e3, 3e6, 8).repeat(2)
    rows = pd.DataFrame({"sperm_density": sperm, **hump(1e-4 * sperm, 0.002, np.random.default_rng(0))})
    with_count, without = (
        fit(Experiment.from_table(t), polyspermy=True) for t in (rows, rows.drop(columns="polyspermic"))
    )
    assert holds(with_count.derived["peak_density"], math.log(1 + 1 / 0.002) / 1e-4) and with_count.warnings == []
    blocks = [result.parameters["block_fraction"] for result in (with_count, without)]
    assert all(holds(block, 0.002) for block in blocks)
    assert blocks[0].high / blocks[0].low < blocks[1].high / blocks[1].low


def test_males_whose_curves_rise_apart_and_fall_together_get_their_own_peaks():
    males = fitted("polyspermy_hump", polyspermy=True, batch="male", draws=2000).batches["male"]
    assert males["M1"]["rate"].low > 5 * males["M3"]["rate"].high and holds(males["M3"]["peak_density"], 3e5)


def test_polyspermy_in_flow_follows_the_simulators_arrival_times(simulator, abalone):
    rng, rows = np.random.default_rng(0), []
    elapsed = np.linspace(0, 1, 2001)
    for sperm in (2e4, 1e5, 3e5, 1e6, 3e6):
        x = 0.6 * sperm / 1e3 * np.array([simulator.probability(abalone, part) for part in elapsed])
        first, second = np.interp(rng.exponential(1, (2, 3000)).cumsum(0), x, elapsed, right=np.inf)
        twice = second < np.minimum(first + 0.3 / 15, 1)
        rows += [{"sperm_density": sperm, "fertilized": ((first < 1) & ~twice).sum(), "polyspermic": twice.sum()}]
    experiment = Experiment.from_table(pd.DataFrame(rows).assign(shear_rate=0, total=3000), abalone)
    exact = torchsperm.Sampling(rel_error=0.002)
    found = fit(experiment, "gradient", parameters="p_f", polyspermy=True, shape=False, sampling=exact).parameters
    assert holds(found["block_time"], 0.3) and found["block_time"].high < 0.36 and holds(found["p_f"], 0.6)


def test_two_columns_make_a_treatment_of_each_combination():
    rows = pd.MultiIndex.from_product([["cold", "warm"], ["8.10", "7.6"], DENSITIES]).to_frame(index=False)
    rate = 1e-4 * np.where((rows[0] == "warm") & (rows[1] == "7.6"), 0.2, 1)
    table = counted(0.9 * -np.expm1(-rate * rows[2]), heat=rows[0], pH=rows[1], sperm_density=rows[2])
    contrasts = fit(Experiment.from_table(table), by=["heat", "pH"]).contrasts
    assert list(contrasts) == ["cold, 7.6", "warm, 8.10", "warm, 7.6"]
    assert all(holds(row["rate"], truth) for row, truth in zip(contrasts.values(), (1, 1, 0.2), strict=True))


@pytest.mark.parametrize(("doses", "option"), [(np.array([0, 5, 10, 20]), "dose"), (np.linspace(0, 20, 15), "by")])
def test_a_dose_gets_its_trend(doses, option):
    dose, sperm = doses.repeat(6), np.tile(DENSITIES, len(doses))
    table = counted(0.9 * -np.expm1(-1e-4 * np.exp(-0.1 * dose) * sperm), copper=dose, sperm_density=sperm)
    result = fit(Experiment.from_table(table), **{option: "copper"}, draws=2000)
    assert holds(result.trends["copper"]["rate"], -0.1) and holds(result.trends["copper"]["plateau"], 0)
    assert holds(result.contrasts["20"]["rate"], math.exp(-2)) and result.trends["copper"]["rate"].high < -0.08


def test_a_treatment_without_its_rise_leaves_its_ratio_open():
    sperm = np.tile(DENSITIES[2:], 4)
    table = counted(
        0.9 * -np.expm1(-np.repeat([3e-5, 1e-2], 8) * sperm), water=[*"a" * 8, *"b" * 8], sperm_density=sperm
    )
    result = fit(Experiment.from_table(table), by="water")
    ratio, half = result.contrasts["b"]["rate"], result.groups["b"]["half_saturation"]
    assert (ratio.estimate, ratio.high, half.low) == (None, None, None) and ratio.low > 5 and half.high < 1e4


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--by site", "only one level"),
        ("--by water --batch day", "confounded with the treatment"),
        ("--batch day --batch water", "divide the rows alike"),
        ("--by watr", "Did you mean 'water'"),
        ("--batch vial", "differs in every row"),
        ("--dose water", "must be a number"),
        ("--by water --batch water", "named twice"),
        ("--by fertilized", "is the outcome"),
        ("--prior shape=uniform:1,2", "Unknown parameter for a prior"),
        ("--column sperm_density= --floor", "no series of sperm densities"),
    ],
)
def test_a_design_that_cannot_be_fitted_is_refused(cli, options, cause):
    labels = {"water": [*"aaaaaabbbbbb"], "day": [1] * 6 + [2] * 6, "site": "x", "vial": [*"ABCDEFGHIJKL"]}
    counted([0.5] * 12, sperm_density=np.tile(DENSITIES, 2), **labels).to_csv("table.csv", index=False)
    status, out, err = cli("kinetics", "--data", "table.csv", *options.split())
    assert (status, out) == (2, "") and cause in err and not Path("runs").exists()


def test_labels_that_differ_only_in_case_are_pointed_out():
    rows = counted([0.5] * 6, water=["clear", "Clear", "silt"] * 2)
    assert "'clear' and 'Clear'" in fit(Experiment.from_table(rows), by="water", draws=1000).warnings[0]


def test_labels_of_treatments_stay_text(cli):
    rows = pd.read_csv(TABLES / "two_treatments.csv")
    labels = {0: "=1+1", 400: "$\\a/[b]$\x1b"}
    rows.assign(silt=rows["silt"].map(labels)).to_csv("table.csv", index=False)
    status, out, _ = cli("kinetics", "--data", "table.csv", "--by", "silt", "--draws", 1000, "--out", "fit")
    assert status == 0 and "\x1b" not in out and "'=1+1" in set(pd.read_csv("fit/effects.csv")["of"])
    loaded = load_result("fit")
    assert list(loaded.groups) == list(labels.values()) and f"group_rate[{labels[400]}]" in loaded.samples
