"""The file's own columns. All numbers here are made up for the tests."""

import math

import pandas as pd
import pytest

from torchsperm.errors import InputError
from torchsperm.tables import read_table


def column(read, *cells):
    return read("dose;fertilized;total\n" + "".join(f"{cell};1;10\n" for cell in cells)).column("dose")


@pytest.mark.parametrize(
    ("cells", "labels", "numbers"),
    [
        (["8.20", "8.2", "1e3", "1000"], ["8.20", "8.20", "1e3", "1e3"], [8.2, 8.2, 1000, 1000]),
        (["7,5", "1.000", "-", "NA"], ["7,5", "1.000", "", ""], [7.5, 1000, math.nan, math.nan]),
        (["0", "5 mg", "10mg"], ["0", "5 mg", "10mg"], [0, 5, 10]),
        (["60s", "1min", "60min"], ["60s", "60s", "60min"], None),
        (["None", "-", "nd", "Cu", "NA", ""], ["None", "-", "nd", "Cu", "", ""], None),
        (["none", "5"], ["none", "5"], None),
        (["1", "1b"], ["1", "1b"], None),
    ],
)
def test_labels_and_numbers(read, cells, labels, numbers):
    found = column(read, *cells)
    assert list(found.labels) == labels
    assert found.numbers == (numbers and pytest.approx(numbers, nan_ok=True))


def test_labels_follow_the_rows_that_are_kept(read):
    table = read("site,tank,fertilized,total\nN,a,1,9\nS,b,1,9\nN,c,NA,9\nN,d,2,9\n", where={"site": "N"})
    assert table.column("tank").labels == ("a", "d")


def test_roles(read):
    table = read(
        "Treatment,fertilized,total,unfertilized,% cleaved,SD,score,% motile,rep,\n"
        "a,1,10,9,10,1,0.1,80,1,x\nb,2,10,8,20,1,0.2,70,2,y\nc,7,10,3,70,1,0.7,75,3,z\n"
    )
    assert [found.role for found in table.file_columns] == [
        "series", "fertilized", "total", "outcome", "outcome", "outcome", "outcome", None, None, None,
    ]  # fmt: skip
    assert table.column("10").header == "10"
    assert table.column("series") is table.column("TREATMENT") is table.column("1")
    with pytest.raises(InputError, match=r"Did you mean 'Treatment'\? The columns are"):
        table.column("Treatmnt")


def test_a_data_frame_has_columns_too():
    table = read_table(pd.DataFrame({"temp": [26, 30.5], "percent": [50, 40]}))
    assert table.column("temp").labels == ("26", "30.5")
