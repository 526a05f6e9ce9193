"""WebPlotDigitizer's export of all datasets: a row of names, a row of X,Y pairs, series of unequal length."""

from torchsperm.errors import InputError
from torchsperm.tables.cells import label, plain
from torchsperm.tables.grid import Row


def is_xy_row(row: Row) -> bool:
    """X and Y alone, or several of them."""
    axes = _axes(row)
    return len(axes) > 2 or (len(row.filled()) == 2 and set(axes.values()) == {"x", "y"})


def stack_series(names: Row | None, header: Row, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The headers and rows of one long table, with a point in each row."""
    axes = _axes(header)
    columns = list(axes)
    pairs = [sorted(columns[start : start + 2], key=axes.__getitem__) for start in range(0, len(columns), 2)]
    points = []
    for count, pair in enumerate(pairs, start=1):
        if [axes[index] for index in pair] != ["x", "y"]:
            raise InputError(f"Row {header.line}, column {pair[0] + 1}: every X needs a Y beside it.")
        x, y = pair
        name = (label(names.at(x) or names.at(y)) if names else "") or f"series {count}"
        points += [Row(row.line, (row.at(x), row.at(y), name)) for row in rows if (row.at(x), row.at(y)) != ("", "")]
    return ["X", "Y", "series"], points


def _axes(row: Row) -> dict[int, str]:
    names = (plain(cell).casefold() for cell in row.cells)
    return {index: name for index, name in enumerate(names) if name in ("x", "y")}
