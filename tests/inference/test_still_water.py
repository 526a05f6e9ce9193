"""The still-water fit, on synthetic series with known parameters."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from torchsperm.commands import app
from torchsperm.errors import InputError
from torchsperm.inference.still_water import fit_still_water
from torchsperm.tables import read_table

RATIOS = np.array([1, 3, 10, 30, 100, 300.0])


def curve(x, rate=0.09, plateau=1.0):
    return plateau * -np.expm1(-rate * x)


def counts(x, probability, seed=0, eggs=200, overdispersion=0.0):
    rng = np.random.default_rng(seed)
    if overdispersion:
        shape = 1 / overdispersion - 1
        probability = rng.beta(shape * probability, shape * (1 - probability))
    return pd.DataFrame({"sperm_per_egg": x, "fertilized": rng.binomial(eggs, probability), "total": eggs})


def fit(frame, **options):
    return fit_still_water(read_table(frame), **options)


def test_rate_and_plateau_are_recovered_from_overdispersed_counts():
    x = RATIOS.repeat(6)
    found = fit(counts(x, curve(x, plateau=0.8), seed=1, overdispersion=0.03), plateau=True)
    for name, truth in (("rate", 0.09), ("plateau", 0.8)):
        estimate = found.parameters[name]
        assert estimate.identified
        assert 0.7 * truth < estimate.low < truth < estimate.high < 1.4 * truth
    assert 0.01 < found.likelihood.best["overdispersion"] < 0.06
    assert not found.warnings


def test_the_interval_matches_the_closed_form_for_one_density():
    # At one x the curve is a reparametrized mean, whose Gaussian profile interval is Student's.
    fractions = np.array([0.47, 0.52, 0.50, 0.55, 0.46])
    rate = fit(pd.DataFrame({"sperm_density": 1e4, "fraction": fractions})).parameters["rate"]
    half = 2.776 * fractions.std(ddof=1) / math.sqrt(5)
    expected = [-math.log1p(-p) / 1e4 for p in (0.5 - half, 0.5, 0.5 + half)]
    assert [rate.low, rate.estimate, rate.high] == pytest.approx(expected, rel=0.01)
    assert rate.unit == "ml"


@pytest.mark.parametrize("levels", [(0.78, 0.78), (0.76, 0.80)])
def test_a_saturated_series_bounds_the_rate_only_from_below(levels):
    frame = counts(np.repeat([1e3, 1e5], 8), np.repeat(levels, 8), eggs=500)
    found = fit(frame, plateau=True)
    rate = found.parameters["rate"]
    assert (rate.identified, rate.estimate, rate.high) == (False, None, math.inf)
    assert 1e-3 < rate.low < 1e-2
    assert "only that it is above" in " ".join(found.warnings)
    assert found.parameters["plateau"].estimate == pytest.approx(levels[1], abs=0.02)


def test_a_series_that_never_levels_off_leaves_the_plateau_open():
    x = np.array([0.1, 0.2, 0.4, 0.8]).repeat(2)
    assert not fit(counts(x, curve(x)), plateau=True).parameters["plateau"].identified


def test_no_fertilization_bounds_the_rate_only_from_above():
    rate = fit(counts(RATIOS, 0 * RATIOS)).parameters["rate"]
    assert (rate.identified, rate.low) == (False, 0)
    assert "only that it is below" in rate.note


def test_a_missing_plateau_is_a_misfit_that_overdispersion_does_not_hide():
    x = RATIOS.repeat(4)
    found = fit(counts(x, curve(x, plateau=0.7), overdispersion=0.02))
    assert found.misfit.found
    assert "Add --plateau" in found.warnings[0]


@pytest.mark.parametrize("errors", [{"se": [3, 0, 4, 3, 5]}, {}])
def test_a_shallow_series_is_a_misfit_with_or_without_errors(errors):
    frame = pd.DataFrame({"sperm_per_egg": [1, 10, 100, 1e3, 1e4], "percent": [10, 28, 46, 64, 82], **errors})
    assert any(warning.startswith("Misfit") for warning in fit(frame).warnings)


def test_an_error_of_zero_does_not_pin_the_curve():
    percent = 100 * curve(RATIOS) + [0, 0, 6, 0, 0, 0]
    found = fit(pd.DataFrame({"sperm_per_egg": RATIOS, "percent": percent, "se": [3, 3, 0, 3, 3, 3]}))
    assert found.predict(found.series.x)[2] < percent[2] / 100 - 0.01
    assert not found.misfit.found


def test_rows_in_flow_and_controls_are_left_out():
    frame = pd.DataFrame({"shear": [0, 0, 0, 5], "sperm_per_egg": [0, 5, 20, 20], "percent": [2, 36, 83, 10]})
    found = fit(frame)
    assert found.series.rows["row"].tolist() == [2, 3]
    assert "measured in flow" in found.warnings[0]
    assert "without sperm" in found.warnings[1]


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({}, {"against": "sperm_density"}, "--column sperm_density=NAME"),
        ({"sperm_density": [1, 2]}, {"against": "sperm_per_egg"}, "needs a column of sperm_per_egg"),
        ({"sperm_density": [1, 2]}, {"against": "density"}, "Did you mean 'sperm_density'"),
        ({"sperm_density": [1, 2]}, {"plateau": True}, "at least 3 rows"),
        ({"sperm_density": [0, 0]}, {}, "at least 2 rows"),
        ({"sperm_density": [1, 2], "shear": 1}, {}, "No row has shear_rate = 0"),
    ],
)
def test_tables_that_cannot_be_fitted(columns, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(pd.DataFrame({"fraction": [0.1, 0.2], **columns}), **options)


def test_too_many_rows_are_refused():
    with pytest.raises(InputError, match="at most 10,000 rows"):
        fit(counts(np.ones(10_001), np.full(10_001, 0.5)))


def test_the_command_writes_a_run_that_its_record_repeats(tmp_path):
    labels = ["=1+1", r"$\nonsense$"] * 3
    frame = counts(RATIOS, curve(RATIOS)).assign(series=labels, data_kind="synthetic")
    frame.rename(columns={"total": "tot"}).to_csv(tmp_path / "series.csv", index=False)

    def run(out, *arguments):
        return CliRunner().invoke(app, ["kinetics", *map(str, arguments), "--out", str(tmp_path / out), "--json"])

    first = json.loads(run("a", "--data", tmp_path / "series.csv", "--column", "total=tot").stdout)
    assert first["data_kind"] == "synthetic"
    assert first["parameters"]["rate"]["low"] < 0.09 < first["parameters"]["rate"]["high"]
    assert pd.read_csv(tmp_path / "a/points.csv")["series"][0] == "'=1+1"
    assert (tmp_path / "a/kinetics.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(run("b", "--config", tmp_path / "a/run.toml").stdout)["parameters"] == first["parameters"]
    assert "never overwritten" in str(run("a", "--config", tmp_path / "a/run.toml").exception)
