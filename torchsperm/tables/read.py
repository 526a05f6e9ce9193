"""From a file or a DataFrame to a checked table."""

import hashlib
import itertools
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from torchsperm.errors import InputError
from torchsperm.io.decoding import read_bytes
from torchsperm.tables.assignment import assign_columns, by_our_name, has_certain_outcome
from torchsperm.tables.blocks import stack_blocks
from torchsperm.tables.column import Column
from torchsperm.tables.decimal_mark import find_mark, given_mark
from torchsperm.tables.delimited import read_delimited
from torchsperm.tables.file_columns import file_columns
from torchsperm.tables.frame import frame_layout
from torchsperm.tables.grid import CellGrid
from torchsperm.tables.headers import TEXT_COLUMNS
from torchsperm.tables.layout import Layout, find_layout
from torchsperm.tables.limits import ADVICE, MAX_FILE_BYTES
from torchsperm.tables.lookup import column_name, column_title
from torchsperm.tables.measurements import read_measurements
from torchsperm.tables.options import TableOptions
from torchsperm.tables.report import Report, listed, quoted
from torchsperm.tables.selection import select_rows
from torchsperm.tables.table import Table
from torchsperm.tables.workbook import is_workbook, read_workbook

# Real experiments are run in synthetic sea water.
_SYNTHETIC = re.compile(r"(?<!not )(?<!non-)\bsynthetic\b(?![ -]?(?:sea|salt|ocean|water))", re.IGNORECASE)


def read_table(source: str | Path | pd.DataFrame, options: TableOptions | None = None) -> Table:
    """Read a CSV, TSV or xlsx file, a WebPlotDigitizer export or a DataFrame.

    Whatever is wrong or ambiguous raises `InputError`, which names the row, the column and the cause.
    """
    options = options or TableOptions()
    if isinstance(source, pd.DataFrame):
        layout = frame_layout(source)
        return _interpret(layout, options, Report(), source.to_csv().encode(errors="replace"), point_is_usual=True)
    content = read_bytes(Path(source), MAX_FILE_BYTES, ADVICE)
    grid = CellGrid([])
    try:
        if is_workbook(content):
            grid = _only_table(read_workbook(content, options.sheet), options)
        elif options.sheet is not None:
            raise InputError("--sheet is for xlsx workbooks, and this is a text file.")
        else:
            grid = read_delimited(content, options.encoding)
        layout = find_layout(grid, _mentioned_headers(options))
        return _interpret(layout, options, grid.report, content, point_is_usual=grid.separator == ",")
    except InputError as error:
        # A guessed encoding or a skipped row may be the real cause.
        context = "".join(f"\nNote: {warning}" for warning in grid.report.warnings)
        raise InputError(f"{source}: {error}{context}", options=error.options) from error


def _mentioned_headers(options: TableOptions) -> list[str]:
    return [str(name) for name in (*options.columns.values(), *options.where) if name]


def _only_table(sheets: list[CellGrid], options: TableOptions) -> CellGrid:
    """The one sheet that holds measurements."""

    def passes(sheet: CellGrid, test: Callable[[Layout], object]) -> bool:
        try:
            return bool(test(find_layout(CellGrid(sheet.rows), _mentioned_headers(options))))
        except InputError:
            return False

    filled = [sheet for sheet in sheets if sheet.rows]
    if not filled:
        raise InputError("The table is empty.")
    if len(filled) == 1:
        return filled[0]
    usable = [sheet for sheet in filled if passes(sheet, lambda layout: has_certain_outcome(layout, options))]
    usable = usable or [
        sheet
        for sheet in filled
        if passes(sheet, lambda layout: assign_columns(stack_blocks(layout, options, Report()), options, Report()))
    ]
    if len(usable) != 1:
        raise InputError(f"Choose a sheet with --sheet: {listed((quoted(sheet.sheet) for sheet in filled), 30)}.")
    others = listed(quoted(sheet.sheet) for sheet in filled if sheet is not usable[0])
    usable[0].report.warnings.append(f"Read sheet {quoted(usable[0].sheet)}, not {others}. --sheet chooses another.")
    return usable[0]


def _interpret(layout: Layout, options: TableOptions, report: Report, content: bytes, point_is_usual: bool) -> Table:
    layout = stack_blocks(layout, options, report)
    assigned, guesses, passed_over = assign_columns(layout, options, report)
    if not layout.rows:
        raise InputError("The table has a header but no rows of data.")
    units = by_our_name(options.units, "--unit")
    if unused := [name for name in units if name not in assigned]:
        raise InputError(f"--unit names {unused[0]}, but no column is read as that.")

    def mark_of(names: Iterable[str]) -> str | None:
        numeric = [assigned[name] for name in names if name not in TEXT_COLUMNS] + passed_over
        cells = (row.at(index) for row in layout.rows for index in numeric)
        return given_mark(options.decimal) or find_mark(cells, point_is_usual)

    # A guessed column has no say in how the certain ones are read.
    mark = mark_of(set(assigned) - guesses)
    guess_mark = mark_of(assigned) if guesses else mark
    if "," in (mark, guess_mark):
        report.notes.append("The decimal mark is a comma.")
    rows = select_rows(layout, assigned, options, mark or guess_mark, report)
    lines = np.array([row.line for row in rows])
    columns = {
        name: Column(
            ours=name,
            header=layout.headers[index],
            title=column_title(layout.headers, index),
            name=column_name(layout.headers, index),
            lines=lines,
            cells=[row.at(index) for row in rows],
            unit=units.get(name),
            mark=guess_mark if name in guesses else mark,
            mark_is_given=options.decimal is not None,
            is_guess=name in guesses,
        )
        for name, index in assigned.items()
    }
    measurements, kept, left_out, are_fertilized = read_measurements(columns, options, layout.digitized, report)
    if "shear_rate" not in measurements and "dissipation" not in measurements:
        report.notes.append("No column gives a shear rate or a dissipation, so the water is taken as still.")
    kinds = set(columns["data_kind"].cells) if "data_kind" in columns else set()
    synthetic = any(_SYNTHETIC.search(str(text).replace("_", " ")) for text in (*layout.titles, *kinds))
    digest = hashlib.sha256(content).hexdigest()
    used = {name: index for name, index in assigned.items() if name not in left_out}
    rows = list(itertools.compress(rows, kept))
    in_file = file_columns(layout.headers, rows, measurements, used, units, mark or guess_mark, bool(options.decimal))
    return Table(measurements, tuple(report.notes), tuple(report.warnings), synthetic, digest, in_file, are_fertilized)
