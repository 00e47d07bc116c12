"""The interface of every writable format: from records to the bytes of files.

Encoding has two steps. An `Encoder` first turns records into `EncodedRecords`, which fails if a
reader would give any of them back differently. Only then does a `FileEncoder` add them to a file,
so a bad record never leaves half an item there. Nothing here knows of paths or stores.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self

from .._collate import unstack
from .._errors import DataError, show

Records = Sequence[Any] | Mapping[str, Any]  # a list of records, or a dict of columns


class ByteSink(Protocol):
    """Where the bytes of a file go. `write` must take all that it is given."""

    def write(self, data: bytes, /) -> object: ...


class EncodedRecords(abc.ABC):
    """Records that a format has accepted, which can be divided among files."""

    nbytes: int  # before compression

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def __getitem__(self, span: slice) -> Self: ...

    @abc.abstractmethod
    def take(self, indices: Sequence[int]) -> Self:
        """Return the records at these indices."""

    @abc.abstractmethod
    def count_to_reach(self, nbytes: int) -> int:
        """Count the fewest leading records that take `nbytes`, or all if they take less."""


class FileEncoder(abc.ABC):
    """Writes the content of one file to a sink, which it never flushes, seeks or closes."""

    items: int  # the records in the file so far
    nbytes: int  # their size before compression

    @property
    @abc.abstractmethod
    def buffered(self) -> int:
        """About how many bytes of memory `flush` would release."""

    @abc.abstractmethod
    def check(self, records: Any) -> None:
        """Raise `DataError` if these `EncodedRecords` cannot come next in this file."""

    @abc.abstractmethod
    def write(self, records: Any) -> None:
        """Add `EncodedRecords`, after a `check` of them all."""

    @abc.abstractmethod
    def flush(self) -> dict[str, Any]:
        """Hand all that is buffered to the sink, and return JSON for `Encoder.open`.

        If the format `can_grow`, the file can later be cut back to its present length, and
        continued with that JSON. It is a valid file only after `finish`.
        """

    @abc.abstractmethod
    def finish(self) -> None:
        """Flush, and write the bytes that end the file."""

    @abc.abstractmethod
    def abandon(self) -> None:
        """Drop what is buffered, and never touch the sink again."""


class Encoder(abc.ABC):
    """Encodes the records of one job, for any number of files of one format."""

    can_grow: bool  # whether a file can be continued from a flush

    @abc.abstractmethod
    def encode(self, records: Records) -> EncodedRecords:
        """Encode all the records, or raise `DataError` with the index of the first bad one.

        How records are grouped into calls changes neither their sizes nor which of them is bad.
        """

    @abc.abstractmethod
    def open(self, sink: ByteSink, resume: Mapping[str, Any] | None = None) -> FileEncoder:
        """Start a file, or continue the one whose `flush` returned `resume`."""

    def state(self) -> Any:
        """Return, as JSON, what a later run must know to write files like those so far."""
        return None


def rows_of(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Turn a dict of columns into a list of records."""
    count_rows(columns)
    return unstack(map_columns(columns, _as_list_or_array)) if columns else []


def count_rows(columns: Mapping[str, Any]) -> int:
    """Return the length that all the columns must have. A column may be a dict of columns."""
    counts = {}
    for name, column in columns.items():
        if isinstance(column, Mapping) and column:
            counts[name] = count_rows(column)
        elif isinstance(column, list):
            counts[name] = len(column if type(column) is list else unstack(column))
        elif getattr(column, "shape", None) or hasattr(column, "to_pylist"):
            counts[name] = len(column)
        else:
            raise DataError(f"column {name!r} must be a list or an array, got {show(column)}")
    if len(set(counts.values())) > 1:
        raise DataError(f"the columns must be of one length, got {show(counts)}")
    return next(iter(counts.values()), 0)


def map_columns(columns: Mapping[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    return {
        name: map_columns(each, convert) if isinstance(each, Mapping) else convert(each)
        for name, each in columns.items()
    }


def _as_list_or_array(column: Any) -> Any:
    if hasattr(column, "to_pylist"):  # Arrow
        return column.to_pylist()
    return column.to_numpy() if hasattr(column, "to_numpy") else column  # pandas
