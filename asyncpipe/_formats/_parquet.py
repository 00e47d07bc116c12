"""Parquet, through pyarrow."""

import dataclasses
import io
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Any

from .._checks import require
from ._compression import CHUNK
from ._files import File
from ._format import Block, Blocks, Cursor, Format, too_large
from ._raw import as_os_error, open_seekable
from ._stream import changed, data_error

_BUFFER_BYTES = 1024 * 1024
_MAX_BATCH_ROWS = 1024
# pyarrow expands a page whole. Rows that average more than this are refused unread.
_HARMLESS_BYTES = 16 * 1024 * 1024


class _Watched(io.RawIOBase):
    """Remembers a failure of I/O, since pyarrow raises `OSError` for bad data too."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        self._file, self._path = file, path
        self.size = file.seek(0, io.SEEK_END)
        self.failure: Exception | None = None

    def read(self, size: int = -1) -> bytes:
        try:
            with as_os_error(self._path):
                expected = max(0, min(size, self.size - self._file.tell()))
                if len(data := self._file.read(expected)) < expected:
                    raise OSError(f"a read gave {len(data)} of {expected} bytes")
        except Exception as error:
            self.failure = error
            raise
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._file.tell()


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
        with open_seekable(file) as stored:
            source = _Watched(stored, file.path)
            # The footer describes all the rest, so it is the end that is checked.
            source.seek(max(0, source.size - 1024))
            tail = source.read(1024)
            check = [len(tail), zlib.crc32(tail)]
            if cursor and check != list(cursor["check"]):
                raise changed(file)
            if tail:
                yield from self._blocks(file, source, check, cursor["record"] if cursor else 0)

    def _blocks(self, file: File, source: _Watched, check: list[int], first: int) -> Blocks:
        row = end = 0
        try:
            # Without a buffer size pyarrow holds whole columns of a row group in memory.
            table = _parquet().ParquetFile(
                source, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            )
            self._check_columns(table.schema_arrow.names)
            groups = list(map(table.metadata.row_group, range(table.num_row_groups)))
        except Exception as error:
            yield data_error(file, "row", 0, _cause(source, error))
            return
        for index, group in enumerate(groups):
            row, end = end, end + group.num_rows
            if end <= first:
                continue
            try:
                if self._row_bytes(group) > max(self.max_record_bytes, _HARMLESS_BYTES):
                    cause = f"in rows {row} to {end - 1}, {too_large(self.max_record_bytes)}"
                    yield data_error(file, "row", max(row, first), cause)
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

    def _row_bytes(self, group: Any) -> int:
        """The size of an average row, by the footer."""
        chunks = map(group.column, range(group.num_columns))
        wanted = tuple(f"{name}." for name in self.columns) if self.columns else ""
        sizes = (
            c.total_uncompressed_size for c in chunks if f"{c.path_in_schema}.".startswith(wanted)
        )
        return int(sum(sizes) // max(group.num_rows, 1))

    def _check_columns(self, names: list[str]) -> None:
        for name in self.columns or names:
            if name not in names:
                raise LookupError(f"there is no column {name!r} among {names}")
            if names.count(name) > 1:
                raise LookupError(
                    f"there are duplicate columns {name!r}: pick others with columns="
                )


def _parquet() -> Any:
    return require("pyarrow.parquet", needed_for="Parquet", package="pyarrow")


def _cause(source: _Watched, error: Exception) -> str:
    """Say what is wrong with the data, or raise what went wrong in reading it."""
    if source.failure:
        raise source.failure
    return str(error) if type(error) is LookupError else f"invalid Parquet ({str(error).strip()})"
