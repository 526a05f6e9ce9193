"""Select rows, for --where."""

from collections.abc import Mapping, Sequence

from torchsperm.errors import InputError
from torchsperm.tables.assignment import column_title, find_column
from torchsperm.tables.cells import Cell, label, number, plain
from torchsperm.tables.column import truth
from torchsperm.tables.grid import Row
from torchsperm.tables.layout import Layout
from torchsperm.tables.options import TableOptions
from torchsperm.tables.report import Report, listed, quoted


def select_rows(
    layout: Layout, assigned: Mapping[str, int], options: TableOptions, mark: str | None, report: Report
) -> list[Row]:
    """The rows that meet every condition. A condition names the file's column, or else ours."""
    rows = layout.rows
    for name, given in options.where.items():
        values = [
            str(item) for item in (given if isinstance(given, Sequence) and not isinstance(given, str) else [given])
        ]
        is_ours = name in assigned and name not in layout.headers
        index = assigned[name] if is_ours else find_column(layout.headers, name)
        title = column_title(layout.headers, index)
        present = dict.fromkeys(row.at(index) for row in rows)
        matching = set()
        for value in values:
            found = {cell for cell in present if _matches(cell, value, mark, index == assigned.get("chemotaxis"))}
            if not found:
                nearest = sorted(present, key=lambda cell: not plain(cell).casefold().startswith(value[:4].casefold()))
                raise InputError(
                    f"No {'row' if rows is layout.rows else 'remaining row'} has {quoted(value)} in column {title}. "
                    f"Its values are {listed((quoted(label(cell)) for cell in nearest), 12)}."
                )
            matching |= found
        kept = [row for row in rows if row.at(index) in matching]
        report.notes.append(f"Column {title} is {' or '.join(map(quoted, values))} in {len(kept)} of {len(rows)} rows.")
        rows = kept
    return rows


def _matches(cell: Cell, value: str, mark: str | None, is_switch: bool) -> bool:
    if plain(cell).casefold() == plain(value).casefold():
        return True
    if is_switch:
        return truth(value) is not None and truth(cell) == truth(value)
    stored, wanted = number(cell, mark), number(value, ".")
    return (
        stored is not None and wanted is not None and stored.value == wanted.value and wanted.unit in ("", stored.unit)
    )
