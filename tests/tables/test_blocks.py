"""Blocks of columns side by side. All numbers here are made up for the tests."""

import pytest

from torchsperm.errors import InputError


def test_all_blocks_are_read(synthetic):
    table = synthetic("repeated_blocks")
    assert (len(table.rows), table.rows["fertilized"].sum(), table.rows["total"].sum()) == (20, 1117, 2000)
    assert table.column("block").labels == ("1",) * 10 + ("2",) * 10
    assert not table.warnings


def test_blocks_share_the_columns_before_them_and_take_their_titles(read):
    table = read(",clear,,silt,\nsperm_density,fertilized,total,fertilized,total\n10,5,20,1,21\n100,15,22,,\n")
    assert table.rows[["sperm_density", "fertilized"]].to_numpy().tolist() == [[10, 5], [100, 15], [10, 1]]
    assert table.column("block").labels == ("clear", "clear", "silt")


def test_a_column_that_may_belong_to_one_block_prevents_stacking(read):
    with pytest.raises(InputError, match=r"Columns 1 .* and 3 .* could each be"):
        read("fertilized,total,fertilized,total,sperm_density\n5,20,1,21,100\n")


def test_reading_one_block_by_number_names_the_others(synthetic):
    table = synthetic("repeated_blocks", columns={"fertilized": "2", "total": "3"})
    assert len(table.rows) == 10
    assert "5 to 7" in table.warnings[0]
