"""Read xlsx workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from torchsperm.errors import InputError
from torchsperm.io.decoding import MEGABYTE
from torchsperm.tables.cells import Cell, Number, label
from torchsperm.tables.grid import CellGrid, collect_rows
from torchsperm.tables.limits import ADVICE, MAX_UNPACKED_BYTES
from torchsperm.tables.report import Report, listed, quoted

_ZIP_MAGIC = b"PK\x03\x04"
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].')


def is_workbook(content: bytes) -> bool:
    """By content, since extensions are often wrong."""
    return content.startswith((_ZIP_MAGIC, _OLD_EXCEL_MAGIC))


def read_workbook(content: bytes, sheet: str | None) -> list[CellGrid]:
    """The chosen sheet, or else every visible one."""
    import openpyxl

    if content.startswith(_OLD_EXCEL_MAGIC):
        raise InputError("This is an old .xls workbook, or one with a password. Save it as plain .xlsx or as CSV.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES / MEGABYTE
                raise InputError(f"The workbook unpacks to more than the limit of {limit:g} MB. {ADVICE}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not affect values
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            return [
                CellGrid(
                    collect_rows(_rows(values[name], formulas[name])), Report([f"Sheet {quoted(name)}."]), sheet=name
                )
                for name in _chosen_sheets(values, sheet)
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(f"This is not a readable .xlsx workbook ({error}). Save it as .xlsx or as CSV.") from error


def _chosen_sheets(book: Any, sheet: str | None) -> list[str]:
    if sheet is None:
        return [page.title for page in book.worksheets if page.sheet_state == "visible"]
    names = [page.title for page in book.worksheets]
    for name in names:
        if label(name).casefold() == label(sheet).casefold():
            return [name]
    if sheet.isdecimal() and 1 <= int(sheet) <= len(names):
        return [names[int(sheet) - 1]]
    raise InputError(f"There is no sheet {quoted(sheet)}. The sheets are {listed(map(quoted, names), 30)}.")


def _rows(values: Any, formulas: Any) -> Iterator[tuple[int, list[Cell]]]:
    for page in (values, formulas):
        page.reset_dimensions()  # some programs store a wrong size, which would cut the table
    for line, (stored, typed) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), start=1):
        yield line, [_cell(*pair) for pair in zip(stored, typed, strict=True)]


def _cell(stored: Any, typed: Any) -> Cell:
    if stored.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return str(typed.value) if typed.data_type == "f" and stored.data_type == "n" else ""
    if isinstance(stored.value, bool) or not isinstance(stored.value, int | float):
        return str(stored.value)
    if "%" in _LITERAL_IN_FORMAT.sub("", stored.number_format or ""):
        return Number(float(f"{100 * stored.value:.15g}"), "%")  # Excel stores 45 % as 0.45
    return Number(float(stored.value))
