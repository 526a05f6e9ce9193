"""WebPlotDigitizer's export of all datasets: a row of names, a row of X,Y pairs, series of unequal length."""

from torchsperm.tables.cells import label, plain
from torchsperm.tables.grid import Row


def is_xy_row(row: Row) -> bool:
    """X, Y, X, Y and so on."""
    names = [plain(cell).casefold() for cell in row.filled()]
    return names == ["x", "y"] * (len(names) // 2)


def stack_series(names: Row | None, axes: Row, rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The headers and rows of one long table, with a point in each row."""
    columns = [index for index, cell in enumerate(axes.cells) if cell != ""]
    points = []
    for count, (x, y) in enumerate(zip(columns[::2], columns[1::2], strict=True), start=1):
        name = (label(names.at(x)) if names else "") or f"series {count}"
        points += [Row(row.line, (row.at(x), row.at(y), name)) for row in rows if (row.at(x), row.at(y)) != ("", "")]
    return ["X", "Y", "series"], points
