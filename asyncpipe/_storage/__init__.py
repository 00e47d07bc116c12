"""From names to bytes: listing, ranges, read-ahead, retries and the cache. Every call blocks.

A `Storage` lists patterns, and makes a `File` of each match, which a format opens. Two rules hold
on every kind of file system. A listing is either complete or an error. And all bytes of a file are
of the one `Version` that the run first saw, or reading them is an error.

Requests run on the I/O thread that fsspec keeps, where many can be under way and each can be
cancelled. Importing this package imports neither fsspec nor a client.
"""

from .filesystems import create, filesystem_of
from .listed_file import ByteRanges, ByteStream, File, ListedFile, Span
from .local_disk import local_file
from .patterns import check_patterns, is_bookkeeping, is_url, names_in, without_secrets
from .read_ahead import FILES_AHEAD
from .reader_storage import Storage
from .remote_file import StoppedError
from .retry_policy import RETRIES, DamageError, RetryLoop, is_transient

__all__ = [
    "FILES_AHEAD",
    "RETRIES",
    "ByteRanges",
    "ByteStream",
    "DamageError",
    "File",
    "ListedFile",
    "RetryLoop",
    "Span",
    "StoppedError",
    "Storage",
    "check_patterns",
    "create",
    "filesystem_of",
    "is_bookkeeping",
    "is_transient",
    "is_url",
    "local_file",
    "names_in",
    "without_secrets",
]
