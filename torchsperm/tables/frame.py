"""Read a pandas DataFrame."""

import numbers

import pandas as pd

from torchsperm.tables.cells import Cell, Number, label
from torchsperm.tables.grid import collect_rows
from torchsperm.tables.layout import Layout
from torchsperm.tables.limits import check_size


def frame_layout(frame: pd.DataFrame) -> Layout:
    """The frame's columns, and a named index, with rows numbered from 1."""
    check_size(len(frame), frame.size)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    records = ([_cell(value) for value in record] for record in frame.itertuples(index=False, name=None))
    headers = [label(str(name)) for name in frame.columns]
    digitized = [header.casefold() for header in headers] == ["x", "y"]
    return Layout(headers, collect_rows(enumerate(records, start=1)), digitized=digitized)


def _cell(value: object) -> Cell:
    if pd.isna(value) is True:
        return ""
    return Number(float(value)) if isinstance(value, numbers.Real) and not isinstance(value, bool) else str(value)
