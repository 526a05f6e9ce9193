"""Confidence intervals as errors. All numbers here are made up for the tests."""

import pytest


def test_not_reported_is_missing_and_half_widths_become_errors(synthetic):
    assert synthetic("nr_and_ci").rows["fraction_se"].tolist() == pytest.approx([0.0301] * 11, abs=1e-4)


@pytest.mark.parametrize(
    "text",
    ["percent,95% CI\n50,9.8", "fraction,95% CI\n0.5,0.098", "percent,CI90\n50,8.225", "percent,Error (CI)\n50,9.8",
     "percent,lower 95% CI,upper 95% CI\n50,40.2,59.8", "fraction,lcl,ucl\n0.5,0.402,0.598", "percent,SE,CI\n50,5,1"],
)  # fmt: skip
def test_intervals_by_header(read, text):
    table = read(text)
    assert table.rows["fraction_se"][0] == pytest.approx(0.05, abs=1e-4)
    assert not table.warnings


@pytest.mark.parametrize("text", ["percent,95% CI\n50,40-60", "percent,lower,upper\n50,7.6,8.1"])
def test_what_is_no_interval_of_the_outcome_is_left_out(read, text):
    table = read(text)
    assert list(table.rows) == ["row", "fraction"]
    assert "was not used" in table.warnings[0]
