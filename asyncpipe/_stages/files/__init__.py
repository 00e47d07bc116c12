"""The stages that list files, cut them into parts and read their records."""

from .fingerprint import digest
from .list_files import RETRIES, ListFiles, endless_parts
from .read_columns import ReadColumns
from .read_records import Read, ReadInTurn, ShuffleRows

__all__ = [
    "RETRIES",
    "ListFiles",
    "Read",
    "ReadColumns",
    "ReadInTurn",
    "ShuffleRows",
    "digest",
    "endless_parts",
]
