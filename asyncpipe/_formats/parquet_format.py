"""The Parquet formats: a file as rows, or as blocks of columns.

`parquet_file` gets Arrow data out of a file, and `parquet_values` turns that into Python's and
numpy's values.
"""

import contextlib
import copy
import dataclasses
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import repeat
from typing import Any, ClassVar, NamedTuple, Self, cast
from urllib.parse import unquote

from .._errors import DataError
from .._storage import DamageError, File, Span, is_bookkeeping, names_in
from .compression import CHUNK_BYTES
from .file_format import (
    Cursor,
    Format,
    RecordBlock,
    RecordBlocks,
    data_error,
    file_changed_error,
    too_large,
)
from .parquet_file import (
    ArrowRows,
    FooterCache,
    ParquetSource,
    ParquetTable,
    RowGroup,
    pyarrow_parquet,
)
from .parquet_values import (
    BadValueError,
    ColumnBlock,
    as_column,
    as_list,
    as_list_of_arrays,
    columns_of,
    number_bytes,
)

# Each block costs some microseconds for each column, so a wide table gets larger ones.
_BYTES_PER_COLUMN = 1024
# The footer gives sizes as encoded, and a dictionary can make rows far larger than that.
_MOST_ROWS = 1024
_ARRAYS_BYTES = 1024 * 1024  # numbers that stay in arrays take no more than they do in Arrow
_COLUMNS_BYTES, _MOST_ROWS_IN_COLUMNS = 4 * 1024 * 1024, 64 * 1024
# pyarrow expands a page whole. Rows that average more than this are refused unread.
_HARMLESS_BYTES = 16 * 1024 * 1024

# A row's number, with the records from there on or with what is wrong there.
_Outcomes = Iterator[tuple[int, list[Any] | str]]

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class _DecodeSize(NamedTuple):
    """How much of a row group to decode at a time, and whether on pyarrow's threads."""

    rows: int
    nbytes: int
    in_parallel: bool = False
    is_ahead: bool = False  # whether a thread decodes the next rows while these are used


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parquet(Format):
    """Reads rows as dicts of Python values."""

    stored_name = "Parquet"
    stored_options: ClassVar[tuple[str, ...]] = ("columns", "arrays")

    columns: Any = None
    arrays: bool | None = None  # never False, which would be written into every state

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
        self._set(arrays=True if self.arrays else None)
        pyarrow_parquet()

    def for_run(self) -> Self:
        """Return the same format, with which a run's readers share each file's parsed footer."""
        sharing = copy.copy(self)
        sharing._set(_footers=FooterCache())
        return sharing

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        with contextlib.closing(self._blocks(file, cursor)) as blocks:
            yield from (block for block in blocks if block is not None)

    def begin(self, file: File) -> RecordBlocks | None:
        """`read`, which starts at once to fetch its bytes. Return None if the file is damaged."""
        blocks = self._blocks(file, None)
        if next(blocks, False) is None:
            return cast("RecordBlocks", blocks)
        blocks.close()
        return None

    def row_groups(self, file: File) -> dict[Span, int]:
        """Map the `File.span` of each row group, in the file's order, to the size of its data.

        A damaged file is one span, so that whoever reads that says what is wrong with it.
        """
        footers = self._footer_cache()
        guess = footers.latest_bytes * 5 // 4  # which saves a request for each file
        try:
            stored = file.open_ranges(wants_all=False, tail_bytes=guess or None)
        except DamageError:
            return {(0, file.size or 1): file.size or 1}
        with contextlib.closing(stored):
            source = ParquetSource(stored, file.path)
            try:
                footers.keep(footer := footers.read(file.entry, source))
                return footer.sizes()
            except Exception as error:
                source.describe_or_raise(error)
                return {(0, stored.size): stored.size}

    def _footer_cache(self) -> FooterCache:
        return vars(self).get("_footers") or FooterCache()

    def _blocks(
        self, file: File, cursor: Cursor | None
    ) -> Generator[RecordBlock | DataError | None, None, None]:
        """`read`, with one None as soon as storage has been told which bytes will be needed."""
        footers, first = self._footer_cache(), cursor["record"] if cursor else 0
        footer, wants_all = footers.get(file.entry), not (self.columns or cursor or file.span)
        try:
            stored = file.open_ranges(wants_all=wants_all, tail_bytes=0 if footer else None)
        except DamageError as error:
            yield data_error(file, "row", 0, str(error))
            return
        with contextlib.closing(stored):
            source = ParquetSource(stored, file.path)
            check = footer.check if footer else source.check()
            if cursor and check != list(cursor["check"]):
                raise file_changed_error(file)
            if _is_marker(file, source):
                return
            try:
                footer = footer or footers.read(file.entry, source)
                constants = _partition_of(file, self.columns)
                table = ParquetTable(source, footer, self.columns, constants)
                groups = [group for group in footer.groups(file.span) if group.end > first]
                stored.expect(
                    () if self._is_too_large(table.row_bytes(group)) else table.spans(group)
                    for group in groups
                )
            except Exception as error:
                yield data_error(file, "row", 0, source.describe_or_raise(error))
                return
            yield None
            for group in groups:
                for row, outcome in self._read_group(table, source, group, max(group.start, first)):
                    if isinstance(outcome, str):
                        yield data_error(file, "row", row, outcome)
                    else:
                        yield RecordBlock(outcome, {"check": check, "record": row})
                stored.end_step()

    def _read_group(
        self, table: ParquetTable, source: ParquetSource, group: RowGroup, row: int
    ) -> _Outcomes:
        cause = f"in rows {group.start} to {group.end - 1}, {too_large(self.max_record_bytes)}"
        for step in self._decode_sizes(table, group):
            try:
                decoded = table.decode(group, step.rows, in_parallel=step.in_parallel)
                if step.is_ahead and source.local_path:
                    decoded = _one_ahead(decoded)
                with contextlib.closing(decoded):
                    for rows in _after(decoded, row - group.start):
                        for each in _cut(rows, 2 * step.nbytes):
                            yield from self._convert(table, each, row)
                            row += each.size
                return
            except Exception as error:
                cause = source.describe_or_raise(error)
        yield row, cause

    def _decode_sizes(self, table: ParquetTable, group: RowGroup) -> list[_DecodeSize]:
        """How to decode a row group, and any more careful ways to go on after a failure."""
        if self._is_too_large(row_bytes := table.row_bytes(group)):
            return []
        most_bytes = _ARRAYS_BYTES if self.arrays else CHUNK_BYTES
        most_bytes = max(most_bytes, _BYTES_PER_COLUMN * table.width)
        step = _DecodeSize(min(max(most_bytes // max(row_bytes, 1), 1), _MOST_ROWS), most_bytes)
        # With no Python objects to make, decoding is much of the work, and it needs no GIL.
        if self.arrays and group.end - group.start > 2 * step.rows:
            return [step._replace(in_parallel=True, is_ahead=True), step]
        return [step]

    def _is_too_large(self, row_bytes: int) -> bool:
        return row_bytes > max(self.max_record_bytes, _HARMLESS_BYTES)

    def _convert(self, table: ParquetTable, rows: ArrowRows, row: int) -> _Outcomes:
        """Halve the rows until each that is bad stands alone."""
        outcome: list[Any] | str = too_large(self.max_record_bytes)
        try:
            if not rows.bytes_over(self.max_record_bytes):
                outcome = self._records(table, rows)
        except BadValueError as error:
            outcome = str(error)
        if isinstance(outcome, str) and (half := rows.size // 2):
            yield from self._convert(table, rows.part(0, half), row)
            yield from self._convert(table, rows.part(half, rows.size), row + half)
        else:
            yield row, outcome

    def _records(self, table: ParquetTable, rows: ArrowRows) -> list[Any]:
        columns = columns_of(table, rows, as_list_of_arrays if self.arrays else as_list).values()
        values = zip(*columns, strict=True) if columns else repeat((), rows.size)
        return list(map(dict, map(zip, repeat(table.names), values)))


class ParquetColumns(Parquet):
    """Reads as `Parquet` does, but each block has one record: `ColumnBlock` of all its rows."""

    stored_name = "ParquetColumns"

    @staticmethod
    def after(cursor: Cursor, rows: int) -> Cursor:
        """The cursor so many rows into a block."""
        return {**cursor, "record": cursor["record"] + rows}

    def _decode_sizes(self, table: ParquetTable, group: RowGroup) -> list[_DecodeSize]:
        steps = super()._decode_sizes(table, group)
        sizes = [number_bytes(kind) for kind in table.types.values()]
        if not steps or None in sizes:
            return steps
        # Whole multiples, so that a corrupt page costs the rows that it costs one by one.
        small, most_bytes = steps[0].rows, max(_COLUMNS_BYTES, 8 * steps[0].nbytes)
        large = min(most_bytes // max(sum(filter(None, sizes)), 1), _MOST_ROWS_IN_COLUMNS)
        if min(large, group.end - group.start) <= 2 * small:
            return steps
        return [_DecodeSize(large - large % small, most_bytes, in_parallel=True), *steps]

    def _records(self, table: ParquetTable, rows: ArrowRows) -> list[Any]:
        arrays = bool(self.arrays)
        columns = columns_of(table, rows, partial(as_column, arrays=arrays))
        return [ColumnBlock(rows.size, columns, arrays)]


def _is_marker(file: File, source: ParquetSource) -> bool:
    """Whether it is an empty `_SUCCESS` or the like, which a glob has matched."""
    return not source.stored.size and any(map(is_bookkeeping, names_in(file.path)[-1:]))


def _one_ahead(decoded: Generator[ArrowRows, None, None]) -> Generator[ArrowRows, None, None]:
    with contextlib.closing(decoded), ThreadPoolExecutor(1, "asyncpipe decode") as thread:
        coming = thread.submit(next, decoded, None)
        while (rows := coming.result()) is not None:
            coming = thread.submit(next, decoded, None)
            yield rows


def _after(decoded: Iterable[ArrowRows], unwanted: int) -> Iterator[ArrowRows]:
    for rows in decoded:
        if unwanted < rows.size:
            yield rows.part(unwanted, rows.size)
        unwanted = max(unwanted - rows.size, 0)


def _cut(rows: ArrowRows, most_bytes: int) -> Iterator[ArrowRows]:
    step = max(rows.size * most_bytes // (rows.bytes_over(most_bytes) or most_bytes), 1)
    return (rows.part(start, start + step) for start in range(0, rows.size, step))


def _partition_of(file: File, columns: Sequence[str] | None) -> dict[str, str | None]:
    """Return the columns that Hive, Spark and pyarrow keep in folder names, as in `year=2024/`.

    Without `columns`, only the folders below one that was listed count. The innermost wins.
    """
    folders = names_in(file.path)[:-1]
    if not columns:
        folders = folders[len(folders) - file.depth :]
    pairs = (folder.partition("=") for folder in folders)
    found = {unquote(key): unquote(value) for key, sign, value in pairs if key and sign}
    return {key: None if value == _NULL_PARTITION else value for key, value in found.items()}
