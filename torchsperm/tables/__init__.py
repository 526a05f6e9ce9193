"""Read fertilization measurements from tables as people have them. Nothing here imports torch."""

from torchsperm.tables.options import TableOptions
from torchsperm.tables.read import read_table
from torchsperm.tables.table import FileColumn, Table

__all__ = ["FileColumn", "Table", "TableOptions", "read_table"]
