"""What a fit says unasked, on synthetic tables whose truth is known."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchsperm.inference import Experiment, fit, plot_fit

TABLES = Path(__file__).parents[2] / "tables" / "synthetic"


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("two_treatments", "--by silt", "Column 'silt' matters"),
        ("pairs_differ", "--batch pair", "Column 'pair' matters"),
        ("crosses_no_sperm_column", "--by temp_C", "Column 'temp_C' matters"),
        ("polyspermy_hump", "--polyspermy", "falls again"),
        ("background_floor", "--floor", "however few the sperm"),
        ("shallow_logistic", "--shape", "another steepness"),
    ],
)
def test_what_the_model_leaves_out_is_named_unasked(name, options, words):
    result = fit(Experiment.from_table(TABLES / f"{name}.csv"), plateau=True)
    assert result.misfit.found and words in " ".join(result.warnings)
    assert shlex.join(result.suggested_options).startswith(options)
    assert options in plot_fit(result).axes[0].get_title().replace("\n", " ")


def test_columns_that_restate_the_outcome_or_the_dose_are_no_explanation():
    rows = pd.read_csv(TABLES / "shallow_logistic.csv")
    rows = rows.assign(step=rows["sperm_per_ml"].rank(method="dense"), score=rows["fertilized"] / 10)
    assert fit(Experiment.from_table(rows), plateau=True).suggested_options == ["--shape"]


@pytest.mark.parametrize(("replicates", "as_means"), [(1, False), (4, True)])
def test_overdispersed_tables_of_the_right_curve_seldom_warn(replicates, as_means):
    rng, sperm, alarms = np.random.default_rng(0), np.array([1e3, 3e3, 1e4, 3e4, 1e5, 1e6]).repeat(replicates), 0
    for _ in range(12):
        p = 0.85 * -np.expm1(-1e-4 * sperm)
        rows = pd.DataFrame(
            {"sperm_density": sperm, "fertilized": rng.binomial(100, rng.beta(32 * p, 32 * (1 - p))), "total": 100}
        )
        if as_means:
            rows = rows.groupby("sperm_density")["fertilized"].agg(percent="mean", se="sem")
        rows = rows.assign(tank=rng.permutation([*"AABBCC"]), salinity=rng.normal(35, 1, 6))
        alarms += fit(Experiment.from_table(rows), plateau=True, draws=1000).misfit.found
    assert alarms <= 3  # at a rate of 6 %, more has a chance of 0.4 %
