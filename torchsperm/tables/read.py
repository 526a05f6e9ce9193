"""From a file to a checked table."""

import hashlib
from pathlib import Path

import pandas as pd

from torchsperm.tables.options import TableOptions
from torchsperm.tables.table import Table


def read_table(source: str | Path | pd.DataFrame, options: TableOptions | None = None) -> Table:
    """Read a CSV file, or a DataFrame, that already has our column names."""
    rows = source.copy() if isinstance(source, pd.DataFrame) else pd.read_csv(source, comment="#")
    synthetic = "data_kind" in rows and bool((rows.pop("data_kind") == "synthetic").any())
    rows.insert(0, "row", range(2, len(rows) + 2))
    return Table(rows, (), (), synthetic, hashlib.sha256(rows.to_csv().encode()).hexdigest())
