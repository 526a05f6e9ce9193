"""Measures of sperm, their gaps, and polyspermic eggs. All numbers here are made up for the tests."""

import pytest

from torchsperm.errors import InputError


def test_millions(synthetic, read):
    assert synthetic("millions_per_ml").rows["sperm_density"].tolist() == [1e3, 1e4, 1e5, 1e6]
    assert read("sperm_density,percent\n2 mil/ml,5\n").rows["sperm_density"][0] == 2e6


@pytest.mark.parametrize("header", ["shear (turn/s)", "shear (mil/s)", "shear (cycles/min)", "sperm conc (sr/ml)"])
def test_angles_are_no_units(read, header):
    with pytest.raises(InputError, match="is not a unit"):
        read(f"{header},percent\n1,5\n")


def test_a_number_of_sperm_is_no_density(synthetic, read):
    table = synthetic("sperm_count_not_density")
    assert list(table.rows) == ["row", "fertilized", "total", "sperm_count"]
    assert table.rows["sperm_count"][0] == 1e6
    assert read("Sperm added (millions),percent\n2,5\n").rows["sperm_count"][0] == 2e6
    as_density = {"columns": {"sperm_density": "nSperm"}}
    assert "--column sperm_count=" in synthetic("sperm_count_not_density", **as_density).warnings[0]
    assert not synthetic("sperm_count_not_density", units={"sperm_density": "1/ml"}, **as_density).warnings


@pytest.mark.parametrize(("against", "count"), [(None, 12), ("sperm_density", 12), ("sperm_per_egg", 3)])
def test_gaps_in_a_measure_that_is_not_fitted_cost_no_rows(synthetic, against, count):
    table = synthetic("sparse_ratio_column", against=against)
    assert len(table.rows) == count
    assert ("sperm_per_egg" in table.rows) == bool(table.warnings) == (count == 3)


def test_the_egg_density_matters_only_for_the_ratio(read):
    text = "sperm_density,egg_density,percent\n100,NA,5\n1000,10,50\n"
    assert len(read(text, against="sperm_density").rows) == 2
    assert read(text, against="sperm_per_egg").rows["sperm_per_egg"].tolist() == [100]
    with pytest.raises(InputError, match="Did you mean 'sperm_density'"):
        read(text, against="density")


def test_controls_need_no_exposure_time(read):
    text = "sperm_density,exposure_time,percent\n0,0,2\n0,NA,3\n100,{},50\n"
    table = read(text.format(60))
    assert table.rows["exposure_time"].tolist() == [0, 0, 60]
    assert not table.warnings
    with pytest.raises(InputError, match=r"Row 4.*is zero"):
        read(text.format(0))


def test_polyspermic_eggs_apart_from_or_among_the_fertilized(synthetic, read):
    table = synthetic("polyspermy_hump")
    assert (table.rows["polyspermic"].sum(), table.polyspermic_are_fertilized) == (306, False)
    table = read("fertilized,n_polyspermic,total\n50,1,100\n95,60,100\n")
    assert (table.rows["fertilized"].tolist(), table.polyspermic_are_fertilized) == ([50, 95], True)


@pytest.mark.parametrize("cell", ["NA", "some", "0.5", "70"])
def test_an_unusable_polyspermic_column_costs_no_rows(read, cell):
    table = read(f"fertilized,poly,total\n50,{cell},100\n60,2,100\n")
    assert table.rows.to_dict("list") == {"row": [2, 3], "fertilized": [50, 60], "total": [100, 100]}
    assert "'poly'" in table.warnings[0]
    assert table.column("poly").role == "outcome"


def test_a_named_polyspermic_column_must_add_up(read):
    named = {"columns": {"polyspermic": "poly"}}
    with pytest.raises(InputError, match=r"Row 2.*more than the total"):
        read("fertilized,poly,total\n50,70,100\n", **named)
    assert read("fertilized,poly,unfertilized\n50,20,30\n", **named).rows["total"].tolist() == [100]
    assert "--column polyspermic=" in read("fertilized,poly,unfertilized\n50,20,30\n").warnings[0]
