from pathlib import Path

import pytest

from torchsperm.tables import TableOptions, read_table


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        path = tmp_path / "table.csv"
        path.write_text(text, encoding="utf-8")
        return read_table(path, TableOptions(**options))

    return read_text


@pytest.fixture
def synthetic():
    def read_synthetic(name, **options):
        return read_table(Path(__file__).parent / "synthetic" / f"{name}.csv", TableOptions(**options))

    return read_synthetic
