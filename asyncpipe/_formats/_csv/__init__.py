"""CSV: `_layout` finds the table, `_rows` splits it, `_table` and `_cells` make the records."""

from ._reader import Csv

__all__ = ["Csv"]
