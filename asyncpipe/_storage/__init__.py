"""From names to bytes: listing, ranges, read-ahead and retries. Every call blocks.

A `Storage` lists patterns, and makes a `File` of each match, which a format opens. Requests
run on the I/O thread that fsspec keeps, where many can be under way and each can be cancelled.
Importing this package imports neither fsspec nor a client.
"""

from ._failures import DamageError
from ._file import ByteRanges, ByteStream, File, ListedFile, Span
from ._folders import is_bookkeeping, names_in
from ._local import local_file
from ._names import check_patterns, is_url, without_secrets
from ._read_ahead import FILES_AHEAD
from ._requests import StoppedError
from ._storage import Storage, create

__all__ = [
    "FILES_AHEAD",
    "ByteRanges",
    "ByteStream",
    "DamageError",
    "File",
    "ListedFile",
    "Span",
    "StoppedError",
    "Storage",
    "check_patterns",
    "create",
    "is_bookkeeping",
    "is_url",
    "local_file",
    "names_in",
    "without_secrets",
]
