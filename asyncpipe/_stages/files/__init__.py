"""The stages that list files, cut them into parts and read their records."""

from .digest import digest
from .fingerprint import Fingerprint, changes_since
from .list_files import RETRIES, AtStop, ListFiles
from .read_columns import ReadColumns, ShuffleRows
from .read_records import Read, ReadInTurn, read_in_turn

__all__ = [
    "RETRIES",
    "AtStop",
    "Fingerprint",
    "ListFiles",
    "Read",
    "ReadColumns",
    "ReadInTurn",
    "ShuffleRows",
    "changes_since",
    "digest",
    "read_in_turn",
]
