"""Parquet, through pyarrow."""

from ._columns import Columns
from ._reader import Parquet, ParquetColumns

__all__ = ["Columns", "Parquet", "ParquetColumns"]
