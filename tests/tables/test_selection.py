"""--where and units. All numbers here are made up for the tests."""

import pytest

from torchsperm.errors import InputError


@pytest.mark.parametrize(
    ("value", "seconds"), [("60", 60), (30, 30), ("1800", 1800), ("30 min", 1800), ("1 h", 3600), ("60min", 3600)]
)
def test_our_name_takes_our_unit(synthetic, value, seconds):
    table = synthetic("contact_time_mixed_units", where={"exposure_time": value})
    assert table.rows["exposure_time"].tolist() == [seconds] * 4
    assert not table.warnings


def test_a_number_that_could_be_in_either_unit_is_pointed_out(synthetic):
    table = synthetic("contact_time_mixed_units", where={"contact_time": 60})
    assert set(table.rows["exposure_time"]) == {60}
    assert "If you mean 60 min" in table.warnings[0]
    with pytest.raises(InputError, match=r"No row has 1 s.*If you mean 1 min"):
        synthetic("contact_time_mixed_units", where={"exposure_time": 1})


@pytest.mark.parametrize(
    ("where", "seconds", "warns"),
    [
        ({"Exposure (min)": 60}, 3600, False),
        ({"exposure": "60 s"}, 60, False),
        ({"exposure_time": 120}, 120, False),
        ({"exposure_time": 2}, 120, False),
        ({"exposure_time": 60}, 60, True),
    ],
)
def test_a_unit_in_the_header(read, where, seconds, warns):
    table = read("Exposure (min),percent\n1,10\n2,20\n60,30\n", where=where)
    assert table.rows["exposure_time"].tolist() == [seconds]
    assert bool(table.warnings) == warns


def test_multiples_and_logarithms(read):
    text = "Sperm (10^6/ml),percent\n1,10\n4,20\n"
    assert read(text, where={"sperm_density": "4e6"}).rows["row"].tolist() == [3]
    assert read(text, where={"sperm_density": 1e4}, units={"sperm_density": "log10"}).rows["row"].tolist() == [3]


def test_units_in_a_column_that_is_not_ours(read):
    text = "age,percent\n30 min,10\n30 h,20\n2 h,30\n"
    assert read(text, where={"age": "120 min"}).rows["row"].tolist() == [4]
    assert read(text, where={"age": 2}).rows["row"].tolist() == [4]
    with pytest.raises(InputError, match="could be any of '30 h', '30 min'"):
        read(text, where={"age": 30})
