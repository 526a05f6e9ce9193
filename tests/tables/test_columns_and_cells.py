"""What columns and cells mean. All numbers here are made up for the tests."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsperm.errors import InputError
from torchsperm.tables import read_table
from torchsperm.tables.cells import number, readings


def said(messages):
    return "\n".join(messages)


@pytest.mark.parametrize(
    "cell",
    ["10000", "1e4", "1E+04", "10^4", "10**4", "10⁴", "1×10⁴", "1 x 10^4", "0.1*10^5", "10 000", "10,000.0",
     "１００００", "10'000", "1e4/ml", "10 cells/µl", "+10000"],
)  # fmt: skip
def test_numbers_as_people_type_them(read, cell):
    assert read(f"sperm_density;fraction\n{cell};0.5\n").rows["sperm_density"].tolist() == [10_000]


@pytest.mark.parametrize("cell", ["about 5", "<5", "5-10", "5 to 10", "1e999", "inf", "5 kg", "5x", "1.2.3"])
def test_other_text_is_refused_with_row_and_column(read, cell):
    with pytest.raises(InputError, match="Row 3, column 'Shear'"):
        read(f"Shear,fraction\n1,0.5\n{cell},0.5\n")


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-1e12, 1e12), st.sampled_from(["{!r}", "{:.4e}", "{:,.3f}", "{:.0f}"]), st.booleans())
def test_a_written_number_reads_back_with_either_mark(value, form, comma):
    text = form.format(value)
    expected = float(text.replace(",", ""))
    typed = text.translate(str.maketrans(".,", ",.")) if comma else text
    assert number(typed, "," if comma else ".").value == expected


def test_only_truly_ambiguous_numbers_have_two_values():
    assert {mark: found.value for mark, found in readings("1,020").items()} == {".": 1020, ",": 1.02}
    assert [number(text, None).value for text in ("0,020", "1,02", "1,020,000", "1.020,5")] == [
        0.02,
        1.02,
        1.02e6,
        1020.5,
    ]


def test_an_ambiguous_mark_is_settled_by_other_cells_or_by_the_user(read):
    text = "sperm_density;percent\n10.000;{}\n"
    assert read(text.format("4,5")).rows["sperm_density"][0] == 10_000
    assert read(text.format("4.5")).rows["sperm_density"][0] == 10
    assert read(text.format("45"), decimal=",").rows["sperm_density"][0] == 10_000
    with pytest.raises(InputError, match=r"Row 2, column 'sperm_density'.*--decimal"):
        read(text.format("45"))
    with pytest.raises(InputError, match="--decimal"):
        read('sperm_density,percent\n"10,000",45\n')
    with pytest.raises(InputError, match="decimal mark ','"):
        read(text.format("4.5"), decimal=",")


@pytest.mark.parametrize(
    ("header", "name", "expected"),
    [
        ("Shear (1/s)", "shear_rate", 3),
        ("SHEAR RATE [S-1]", "shear_rate", 3),
        ("shear rate (min⁻¹)", "shear_rate", 0.05),
        ("α (Hz)", "shear_rate", 3),
        ("Dissipation (W/kg)", "dissipation", 3),
        ("dissipation (W kg⁻¹)", "dissipation", 3),
        ("ε (W/m³)", "dissipation", 3 / 1025),
        ("dissipation_w_m3", "dissipation", 3 / 1025),
        ("dissipation (mW m-3)", "dissipation", 3e-3 / 1025),
        ("Dissipation (cm²/s³)", "dissipation", 3e-4),
        ("Dissipation (10⁻⁶ m²/s³)", "dissipation", 3e-6),
        ("SPERM DENSITY (1/ML)", "sperm_density", 3),
        ("Sperm (×10^6 cells/mL)", "sperm_density", 3e6),
        ("Sperm conc. (million/ml)", "sperm_density", 3e6),
        ("[sperm] (µl⁻¹)", "sperm_density", 3000),
        ("sperm_per_m_l", "sperm_density", 3),
        ("Eggs/ml", "egg_density", 3),
        ("Sperm:egg ratio", "sperm_per_egg", 3),
        ("Exposure time (min)", "exposure_time", 180),
        ("time_h", "exposure_time", 10_800),
    ],
)
def test_units_in_headers(read, header, name, expected):
    assert read(f"{header},fraction\n3,0.5\n").rows[name][0] == pytest.approx(expected)


def test_units_in_a_row_of_their_own_or_from_the_user(read):
    rows = read("shear,exposure,fertilization\n1/s,min,%\n1,2,45\n").rows
    assert rows.iloc[0].to_dict() == {"row": 3, "shear_rate": 1, "fraction": 0.45, "exposure_time": 120}
    assert read("t,fraction\n2,0.5\n", columns={"exposure_time": "t"}, units={"exposure_time": "min"}).rows[
        "exposure_time"
    ].tolist() == [120]
    logarithmic = {"columns": {"sperm_density": "log sperm"}, "units": {"sperm_density": "log10"}}
    assert read("log sperm,fraction\n4,0.5\n", **logarithmic).rows["sperm_density"].tolist() == [10_000]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("shear (Pa),fraction\n1,0.5", {}, "'Pa' is not a unit of shear_rate"),
        ("shear (rpm),fraction\n1,0.5", {}, "'rpm' is not a unit"),
        ("shear,fraction\n-0.01,0.5\n10,0.5", {}, "Row 2, column 'shear'.*negative"),
        ("shear,fraction\nNA,0.5", {}, "'shear' has no values"),
        ("exposure,fraction\n2 min,0.5\n3,0.5", {}, "Row 3.*has no unit"),
        ("egg_density,fraction\n0,0.5", {}, "is zero"),
        ("log sperm,fraction\n4,0.5", {"columns": {"sperm_density": "log sperm"}}, "logarithms"),
        ("shear,fertilization\n1,0.5", {}, "percentage, a fraction or a count"),
        ("shear,fertilized\n1,45", {}, "percentage, a fraction or a count"),
        ("shear,fraction\n1,45", {}, "--column percent=fraction"),
        ("shear,percent\n1,145", {}, "more than 100 %"),
        ("shear,percent\n1,45 %\n2,0.3", {}, "Row 3.*lacks the % sign"),
        ("shear,percent\n1,45 ± 3\n2,30", {}, "column of its own"),
        ("shear,fraction,se\n1,0.5,3", {}, "too large for the error"),
        ("shear,fraction,se\n1,0.5,-0.1", {}, "negative"),
        ("shear,fertilization,se\n1,50 %,0.3", {}, "--unit se=%"),
        ("shear,percent,sd\n1,50,3", {}, "--replicates"),
        ("fertilized,total\n11,10", {}, "Row 2, column 'fertilized'.*more than the total"),
        ("fertilized,total\n0.5,10", {}, "not a whole number"),
        ("fertilized,total\n5 %,10", {}, "not a count"),
        ("shear,fraction,chemotaxis\n1,0.5,maybe", {}, "neither yes nor no"),
        ("shear,dissipation,fraction\n1,2,0.5", {}, "both a shear rate and a dissipation"),
        ("shear,Shear,fraction\n1,2,0.5", {}, "--column shear_rate=1"),
        ("a,b,c\n1,2,3", {}, "The columns are 'a', 'b', 'c'"),
        ("suc,tot\n1,2", {"columns": {"fertilized": "succ"}}, "Did you mean 'suc'"),
        ("suc,tot\n1,2", {"columns": {"suc": "fertilized"}}, "Our name goes before"),
        ("suc,b\n1,2", {"columns": {"fertilized": "suc"}}, "need their total"),
        ("shear,fraction\n1,0.5", {"where": {"shear": 2}}, "No row has '2'.*values are '1'"),
        ("shear,fraction\n1,0.5", {"units": {"exposure_time": "min"}}, "no column is read as that"),
        ("shear,fraction\n0,1,0.5", {}, "Row 2 has 3 cells"),
        ('shear,fraction,series\n1,0.5,"a\n2,0.5,b', {}, "Row 2.*quotation mark"),
        ("shear,fraction\n1,0.5\nfraction,shear\n0.5,1", {}, "Row 3 starts a second table"),
        ("shear,fraction\n", {}, "no rows of data"),
        ("", {}, "empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


@pytest.mark.parametrize(
    "text",
    ["percent\n1,45", "% fertilized\n1,45", "Fertilized (%)\n1,45", "Fertilisation\n1,45 %", "fraction\n1,45%",
     "Proportion fertilized\n1,0.45", "Fertilization (% ± SE),SE\n1,45,2"],
)  # fmt: skip
def test_percent_or_fraction_is_taken_from_the_header_or_the_cells(read, text):
    assert read("shear," + text).rows["fraction"].tolist() == [0.45]


def test_percentages_that_look_like_fractions_are_pointed_out(read):
    table = read("shear,percent\n1,0.45\n2,0.9\n")
    assert table.rows["fraction"].tolist() == pytest.approx([0.0045, 0.009])
    assert "--column fraction=percent" in said(table.warnings)


def test_counts_are_preferred_and_may_be_of_unfertilized_eggs(read):
    rows = read("Fertilized,Unfertilized,percent\n30,10,75\n").rows
    assert rows.to_dict("list") == {"row": [2], "fertilized": [30], "total": [40]}


def test_errors_of_each_kind_become_standard_errors(read):
    table = read("percent,error,error_statistic,n\n50,4,SE,4\n50,4,sd,4\n50,0,SE,4\n50,4,SD,NA\n50,4,range,4\n")
    np.testing.assert_allclose(table.rows["fraction_se"], [0.04, 0.02, np.nan, np.nan, np.nan])
    assert "An error of 0 counts as unknown, not as exact, in 1 row (row 4)" in said(table.warnings)
    assert "unknown in 2 rows (rows 5, 6)" in said(table.warnings)
    assert read("fraction,SD (%)\n0.5,6\n", replicates=9).rows["fraction_se"][0] == pytest.approx(0.02)
    assert "taken as a standard error" in said(read("fraction,error\n0.5,0.1\n").warnings)


def test_rows_left_out_are_counted(read):
    table = read("shear,fertilized,total\n1,5,10\nNA,5,10\n2,,10\n#DIV/0!,5,10\n3,0,0\n4,6,10\nTotal,21,50\n* cloudy\n")
    assert table.rows["row"].tolist() == [2, 7]
    for part in ("2 rows (rows 3, 5) with no value in column 'shear'", "(row 4)", "(row 6)", "(row 8)", "(row 9)"):
        assert part in said(table.warnings)


def test_an_optional_column_can_be_dropped_to_keep_its_rows(read):
    text = "fraction,exposure_time,egg_density\n0.5,NA,NA\n0.6,10,NA\n"
    assert list(read(text).rows) == ["row", "fraction", "exposure_time"]
    assert len(read(text).rows) == 1
    assert len(read(text, columns={"exposure_time": ""}).rows) == 2


def test_a_flow_column_that_was_not_understood_is_pointed_out(read):
    assert "'mean shear in tank' was not used" in said(read("mean shear in tank,fraction\n1,0.5\n").warnings)


def test_own_names_and_selected_rows(read):
    text = 'Title,,,,\n,,,,\nstudy,pH,suc,tot,sc\n"A, 2013",8.20,1,9,10^4\n"A, 2013",7.6,2,9,10^5\nB,8.2,oops,9,1\n'
    columns = {"fertilized": "SUC", "total": "tot", "sperm_density": "5"}
    assert read(text, columns=columns, where={"study": "a, 2013", "ph": 8.2}).rows["row"].tolist() == [4]
    assert read(text, columns=columns, where={"sperm_density": ["1e4", "1e5"]}).rows["fertilized"].tolist() == [1, 2]


def test_the_ratio_is_derived_and_switches_are_read(read):
    rows = read("sperm_density,egg_density,fraction,chemotaxis\n100,4,0.5,+\n10,4,0.5,-\n10,5,0.5,YES\n").rows
    assert rows["sperm_per_egg"].tolist() == [25, 2.5, 2]
    assert rows["chemotaxis"].tolist() == [True, False, True]


ALL_DATASETS = "live,,control,\nX,Y,X,Y\n1.01,55,0.1,30\n-0.004,100.4,9.97,-0.6\n0.1,63,,\n"


def test_digitized_series_of_unequal_length(read):
    table = read(
        ALL_DATASETS,
        columns={"percent": "Y"},
        default_x="shear_rate",
        with_chemotaxis=["live"],
        without_chemotaxis=["Control"],
    )
    assert table.rows.to_dict("list") == {
        "row": [3, 4, 5, 3, 4],
        "shear_rate": [1.01, 0, 0.1, 0.1, 9.97],
        "fraction": [0.55, 1, 0.63, 0.3, 0],
        "chemotaxis": [True, True, True, False, False],
        "series": ["live"] * 3 + ["control"] * 2,
    }
    assert "Set shear_rate to 0" in said(table.warnings)
    assert "Clipped" in said(table.warnings)


def test_digitized_axes_and_series_are_never_guessed(read):
    with pytest.raises(InputError, match="what X is"):
        read(ALL_DATASETS, columns={"percent": "Y"})
    with pytest.raises(InputError, match="percentage or a fraction"):
        read(ALL_DATASETS, default_x="shear_rate")
    axes = {"percent": "Y", "shear_rate": "X"}
    with pytest.raises(InputError, match="series 'control' measured with chemotaxis"):
        read(ALL_DATASETS, columns=axes, with_chemotaxis=["live"])
    assert "pooled" in said(read(ALL_DATASETS, columns=axes).warnings)
    with pytest.raises(InputError, match="negative"):
        read("-3, 50\n10, 40\n", columns=axes)


def test_damaged_digitized_exports_lose_nothing_silently(read):
    axes = {"percent": "Y", "shear_rate": "X"}
    with pytest.raises(InputError, match="Row 1, column 'X'"):
        read("about 1, 50\n2, 40\n3, 30\n", columns=axes)
    assert "(row 1)" in said(read("NA, 50\n2, 40\n3, 30\n", columns=axes).warnings)
    with pytest.raises(InputError, match="every X needs a Y"):
        read("a,,b\nX,Y,X\n1,50,2\n", columns=axes)
    with pytest.raises(InputError, match="what X is"):
        read("X,Y,remark\n1,50,a\n", columns={"percent": "Y"})
    assert read(",b,,a\nY,X,Y,X\n50,1,40,2\n", columns=axes).rows["shear_rate"].tolist() == [1, 2]


@pytest.mark.parametrize("text", ["0.5, 55.5\n2, 30\n", "0,5; 55,5\n2; 30\n", "0.5\t55.5\n2\t30", "0.5  55.5\n2 30\n"])
def test_two_bare_columns(read, text):
    rows = read(text, columns={"dissipation": "x", "percent": "y"}, default_x="shear_rate").rows
    assert rows.to_dict("list") == {"row": [1, 2], "dissipation": [0.5, 2], "fraction": [0.555, 0.3]}


@pytest.mark.parametrize(
    ("text", "synthetic"),
    [
        ("# Synthetic data, seed 1\nshear,fraction\n1,0.5", True),
        ("shear,fraction,data_kind\n1,0.5,synthetic", True),
        ("shear,fraction,data_kind\n1,0.5,user", False),
        ("Trials in synthetic sea water\nshear,fraction\n1,0.5", False),
    ],
)
def test_synthetic_tables_are_recognized(read, text, synthetic):
    assert read(text).synthetic is synthetic


def test_a_data_frame_reads_like_its_file_and_is_left_alone(read):
    frame = pd.DataFrame({"Shear (1/min)": [6, 60, None], "percent": [1.125, 50, 3], "chemotaxis": [True, False, True]})
    before = frame.copy()
    rows = read_table(frame).rows
    assert rows.to_dict("list") == {
        "row": [1, 2], "shear_rate": [0.1, 1], "fraction": [0.01125, 0.5], "chemotaxis": [True, False],
    }  # fmt: skip
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(read_table(rows).rows, rows)
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False)).rows.drop(columns="row"), rows.drop(columns="row"))
