"""How large a table may be. Real experiments have tens to thousands of rows."""

from torchsperm.errors import InputError
from torchsperm.io.decoding import MEGABYTE

MAX_FILE_BYTES = 20 * MEGABYTE
MAX_UNPACKED_BYTES = 100 * MEGABYTE
MAX_ROWS = 100_000
MAX_CELLS = 3_000_000
ADVICE = "Save the rows and columns that you need as a file of their own, or add up replicate counts."


def check_size(rows: int, cells: int) -> None:
    """Refuse a table as soon as it passes a limit."""
    for count, limit, kind in ((rows, MAX_ROWS, "rows"), (cells, MAX_CELLS, "cells")):
        if count > limit:
            raise InputError(f"The table has more than the limit of {limit:,} {kind}. {ADVICE}")
