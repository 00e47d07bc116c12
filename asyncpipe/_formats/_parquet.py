"""Parquet, through pyarrow."""

import contextlib
import dataclasses
import io
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from .._checks import require
from .._storage import DamageError, File, Ranges, Span
from ._compression import CHUNK
from ._format import Block, Blocks, Cursor, Format, too_large
from ._stream import changed, data_error

_MAGIC = b"PAR1"
_BUFFER_BYTES = 1024 * 1024
_MAX_BATCH_ROWS = 1024
# pyarrow expands a page whole. Rows that average more than this are refused unread.
_HARMLESS_BYTES = 16 * 1024 * 1024


class _Group(NamedTuple):
    number: int
    start: int  # its first row
    end: int
    metadata: Any


class _Watched(io.RawIOBase):
    """Remembers a failure of I/O, since pyarrow raises `OSError` for bad data too."""

    def __init__(self, stored: Ranges) -> None:
        self.stored, self._offset = stored, 0
        self.failure: Exception | None = None

    def read(self, size: int = -1) -> bytes:
        try:
            size = max(0, min(size, self.stored.size - self._offset))
            data = self.stored.read_at(self._offset, size)
        except Exception as error:
            self.failure = error
            raise
        self._offset += size
        return data

    def last(self, size: int) -> bytes:
        self.seek(max(0, self.stored.size - size))
        return self.read(size)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._offset = offset + (0, self._offset, self.stored.size)[whence]
        return self._offset

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._offset


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parquet(Format):
    """Rows as dicts of Python values."""

    columns: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (given := self.columns) is not None:
            is_list = isinstance(given, Iterable) and not isinstance(given, str | set)
            columns = tuple(given) if is_list else (None,)
            if not all(isinstance(name, str) for name in columns):
                raise TypeError(f"columns must be a list of names, got {given!r}")
            if not columns or len(set(columns)) < len(columns):
                raise ValueError(f"columns must not be empty or repeat itself, got {given!r}")
            self._set(columns=columns)
        _parquet()

    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        try:
            stored = file.open_ranges(wants_all=not (self.columns or cursor))
        except DamageError as error:
            yield data_error(file, "row", 0, str(error))
            return
        with contextlib.closing(stored):
            source = _Watched(stored)
            # The footer describes all the rest, so it is the end that is checked.
            tail = source.last(1024)
            check = [len(tail), zlib.crc32(tail)]
            if cursor and check != list(cursor["check"]):
                raise changed(file)
            if tail:
                yield from self._blocks(file, source, check, cursor["record"] if cursor else 0)

    def _blocks(self, file: File, source: _Watched, check: list[int], first: int) -> Blocks:
        try:
            table = _open(source)
            self._check_columns(table.schema_arrow.names)
            groups = [group for group in _groups(table.metadata) if group.end > first]
            source.stored.expect(self._spans(group.metadata) for group in groups)
        except Exception as error:
            yield data_error(file, "row", 0, _cause(source, error))
            return
        for index, row, end, group in groups:
            try:
                if self._is_too_large(group):
                    cause = f"in rows {row} to {end - 1}, {too_large(self.max_record_bytes)}"
                    yield data_error(file, "row", max(row, first), cause)
                    source.stored.end_step()
                    continue
                for batch in self._batches(table, index, group):
                    if (row := row + len(batch)) <= first:
                        continue
                    start = max(row - len(batch), first)
                    if batch.nbytes > self.max_record_bytes:
                        yield data_error(file, "row", start, too_large(self.max_record_bytes))
                    else:
                        records = batch.slice(len(batch) - (row - start)).to_pylist()
                        yield Block(records, {"check": check, "record": start})
                if row != end:
                    raise ValueError(f"row group {index} does not have the rows that it declares")
            except Exception as error:
                yield data_error(file, "row", max(row, first), _cause(source, error))
            source.stored.end_step()

    def _batches(self, table: Any, index: int, group: Any) -> Iterator[Any]:
        """Yield a row group in batches of about a block. Only a lone row is over the limit."""
        rows = CHUNK // max(self._row_bytes(group), 1)
        columns = self.columns and list(self.columns)
        size = min(max(rows, 1), _MAX_BATCH_ROWS)
        for batch in table.iter_batches(size, [index], columns, use_threads=False):
            # Dictionary encoding can make the rows far larger than the group's size suggests.
            step = max(1, len(batch) * 2 * CHUNK // max(batch.nbytes, 1))
            step = 1 if batch.nbytes > self.max_record_bytes else step
            yield from (batch.slice(at, step) for at in range(0, len(batch), step))

    def _chunks(self, group: Any) -> Iterator[Any]:
        """Yield what the footer says of each wanted column in a row group."""
        chunks = map(group.column, range(group.num_columns))
        wanted = tuple(f"{name}." for name in self.columns) if self.columns else ""
        return (chunk for chunk in chunks if f"{chunk.path_in_schema}.".startswith(wanted))

    def _row_bytes(self, group: Any) -> int:
        """The size of an average row, by the footer."""
        sizes = (chunk.total_uncompressed_size for chunk in self._chunks(group))
        return int(sum(sizes) // max(group.num_rows, 1))

    def _is_too_large(self, group: Any) -> bool:
        return self._row_bytes(group) > max(self.max_record_bytes, _HARMLESS_BYTES)

    def _spans(self, group: Any) -> list[Span]:
        """The bytes that pyarrow will read of a row group."""
        spans = []
        for chunk in () if self._is_too_large(group) else self._chunks(group):
            start = min(
                chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset
            )
            spans.append((start, start + chunk.total_compressed_size))
        return spans

    def _check_columns(self, names: list[str]) -> None:
        for name in self.columns or names:
            if name not in names:
                raise LookupError(f"there is no column {name!r} among {names}")
            if names.count(name) > 1:
                raise LookupError(
                    f"there are duplicate columns {name!r}: pick others with columns="
                )


def _parquet() -> Any:
    return require("pyarrow.parquet", needed_for="Parquet", package="pyarrow", extra="parquet")


def _open(source: _Watched) -> Any:
    # Left to itself, pyarrow reads the last 64 kB for the footer, and a longer one twice.
    end = source.last(8)
    length = int.from_bytes(end[:4], "little") if end[4:] == _MAGIC else 0
    metadata = _parquet().read_metadata(io.BytesIO(source.last(length + len(end))))
    # Without a buffer size it holds whole columns of a row group in memory.
    options = {"buffer_size": _BUFFER_BYTES, "pre_buffer": False}
    return _parquet().ParquetFile(
        source, metadata=metadata, page_checksum_verification=True, **options
    )


def _groups(metadata: Any) -> Iterator[_Group]:
    end = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        start, end = end, end + group.num_rows
        yield _Group(index, start, end, group)


def _cause(source: _Watched, error: Exception) -> str:
    """Say what is wrong with the data, or raise what went wrong in reading it."""
    if source.failure:
        raise source.failure
    return str(error) if type(error) is LookupError else f"invalid Parquet ({str(error).strip()})"
