"""Cells in rows, before anything is known about their meaning."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torchsperm.tables.cells import Cell
from torchsperm.tables.limits import check_size
from torchsperm.tables.report import Report


class Row(NamedTuple):
    """One row and its number in the file."""

    line: int
    cells: Sequence[Cell]

    def at(self, index: int) -> Cell:
        """A cell; those past the row's end are empty."""
        return self.cells[index] if index < len(self.cells) else ""

    def filled(self) -> list[Cell]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell != ""]


@dataclass
class CellGrid:
    """The rows of a text file or of one sheet that are not empty."""

    rows: list[Row]
    report: Report = field(default_factory=Report)
    separator: str | None = None
    sheet: str | None = None


def collect_rows(numbered: Iterable[tuple[int, Sequence[Cell]]]) -> list[Row]:
    """Trim the cells and drop empty rows, stopping at the size limits."""
    rows: list[Row] = []
    cell_count = 0
    for line, cells in numbered:
        row = Row(line, [cell.strip() if isinstance(cell, str) else cell for cell in cells])
        if row.filled():
            rows.append(row)
        cell_count += max(len(cells), 1)
        check_size(len(rows) - 1, cell_count)
    return rows
