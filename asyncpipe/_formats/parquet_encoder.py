"""The Parquet encoder: inferring a schema, and gathering rows into row groups.

Rows are held as Arrow structs, and a schema as the type of those. This module is imported only
when Parquet is written, since it imports pyarrow.
"""

import base64
import contextlib
import dataclasses
import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .._collate import unstack
from .._errors import CheckpointError, DataError, show
from .arrow_conversion import MisfitError, cast_exactly, common_type, leaves_of, row_sizes, to_arrow
from .encoder_interface import (
    ByteSink,
    EncodedRecords,
    Encoder,
    FileEncoder,
    Records,
    count_rows,
    map_columns,
)

# The schema is inferred from so many rows, or bytes of them, unless the first file ends sooner.
_SAMPLE_ROWS, _SAMPLE_BYTES = 10_000, 8 * 1024 * 1024
_ROW_GROUP_BYTES = 32 * 1024 * 1024
_VALUES_TRIED = 16_384  # of a column, to see whether they repeat
_BYTES_PER_ARRAY = 512  # about what Arrow needs for an array beside its values


class _EncodedRows(EncodedRecords):
    """Records as a chunked array of structs, and the size of each."""

    def __init__(self, rows: Any, sizes: Any) -> None:
        self.rows, self._sizes, self.nbytes = rows, sizes, int(sizes.sum())

    def __len__(self) -> int:
        return len(self._sizes)

    def __getitem__(self, span: slice) -> Self:
        return type(self)(self.rows[span], self._sizes[span])

    def take(self, indices: Sequence[int]) -> Self:
        order = np.asarray(indices, np.int64)
        return type(self)(self.rows.take(order), self._sizes[order])

    def count_to_reach(self, nbytes: int) -> int:
        return _count_to_reach(self._sizes, nbytes)


@dataclasses.dataclass
class _SchemaSample:
    """The first rows. They are kept, since a later one may widen a type, and they must fit that."""

    rows_left: int
    bytes_left: int
    chunks: list[Any] = dataclasses.field(default_factory=list)


class ParquetEncoder(Encoder):
    """Converts records to Arrow rows of one schema, which is given, stored or inferred."""

    can_grow = False

    def __init__(
        self, schema: Any, max_items: int | None, max_bytes: int | None, state: Any
    ) -> None:
        if schema is not None:
            _check_schema(schema)
        elif state is not None:
            schema = _stored_schema(state)
        self._row_type = pa.null() if schema is None else pa.struct(list(schema))
        self._metadata = None if schema is None else schema.metadata
        self._sample: _SchemaSample | None = None  # None once the schema is final
        if schema is None:
            rows = min(max_items or _SAMPLE_ROWS, _SAMPLE_ROWS)
            self._sample = _SchemaSample(rows, min(max_bytes or _SAMPLE_BYTES, _SAMPLE_BYTES))

    def encode(self, records: Records) -> _EncodedRows:
        if isinstance(records, Mapping):
            count, records = count_rows(records), map_columns(records, _sliceable)
        else:
            count = len(records)
        row_type, sample = self._row_type, self._sample
        self._sample = sample and dataclasses.replace(sample, chunks=sample.chunks.copy())
        try:
            chunks = list(self._convert(records, 0, count))
        except BaseException:
            self._row_type, self._sample = row_type, sample  # these records have no say in it
            raise
        chunks = [cast_exactly(chunk, self._row_type) for chunk in chunks]
        sizes = np.concatenate([np.empty(0, np.int64), *map(row_sizes, chunks)])
        return _EncodedRows(pa.chunked_array(chunks, self._row_type), sizes)

    def open(self, sink: ByteSink, resume: Mapping[str, Any] | None = None) -> FileEncoder:
        if resume is not None:
            raise ValueError("a Parquet file cannot be continued")
        return _ParquetOutput(self, sink)

    def state(self) -> Any:
        if self._sample:
            return None
        return {"schema": base64.b64encode(self.final_schema().serialize()).decode()}

    def final_schema(self) -> Any:
        """Return the schema, which no later row can change. Before any row, it has no columns."""
        if pa.types.is_null(self._row_type):
            return pa.schema([])
        self._sample = None
        return pa.schema(list(self._row_type), self._metadata)

    def _convert(self, records: Records, start: int, stop: int) -> Iterator[Any]:
        """Yield a span of the records in chunks. After a misfit it is halved, to find the row."""
        while start < stop:
            try:
                chunk = self._convert_some(records, start, stop)
            except MisfitError as error:
                if stop - start == 1:
                    raise DataError(str(error), None, start) from None
                middle = (start + stop) // 2
                yield from self._convert(records, start, middle)
                yield from self._convert(records, middle, stop)
                return
            yield chunk
            start += len(chunk)

    def _convert_some(self, records: Records, start: int, stop: int) -> Any:
        """Convert the span, or only as much of it as belongs to the sample."""
        if not (sample := self._sample):
            return cast_exactly(self._to_arrow(records, start, stop), self._row_type)
        rows = self._to_arrow(records, start, min(stop, start + sample.rows_left))
        sizes = row_sizes(rows)
        if (count := _count_to_reach(sizes, sample.bytes_left)) < len(rows):
            rows = self._to_arrow(records, start, start + count)
        row_type = common_type(self._row_type, rows.type)
        rows = cast_exactly(rows, row_type)
        if row_type != self._row_type:
            if fault := _fault_in(pa.schema(list(row_type))):
                raise MisfitError(fault)
            sample.chunks = [cast_exactly(chunk, row_type) for chunk in sample.chunks]
            self._row_type = row_type
        sample.chunks.append(rows)
        sample.rows_left -= count
        sample.bytes_left -= int(sizes[:count].sum())
        if sample.rows_left <= 0 or sample.bytes_left <= 0:
            self._sample = None
        return rows

    def _to_arrow(self, records: Records, start: int, stop: int) -> Any:
        if isinstance(records, Mapping):
            return to_arrow(map_columns(records, lambda column: column[start:stop]), self._row_type)
        rows = list(records[start:stop])
        for kind in set(map(type, rows)):
            if not (issubclass(kind, Mapping) or dataclasses.is_dataclass(kind)):
                raise MisfitError(f"a row of Parquet must be a dict, got {kind.__name__}")
        return to_arrow(rows, self._row_type)


class _DetachableSink(io.RawIOBase):
    """The file object that pyarrow writes to.

    pyarrow finishes a file when its writer is collected, so an abandoned one must write nowhere.
    """

    def __init__(self, sink: ByteSink) -> None:
        self.sink: ByteSink | None = sink

    def write(self, data: Any) -> int:
        if self.sink is not None:
            self.sink.write(data)
        return len(data)

    def writable(self) -> bool:
        return True


class _ParquetOutput(FileEncoder):
    """One Parquet file. It holds rows until they fill a row group."""

    def __init__(self, encoder: ParquetEncoder, sink: ByteSink) -> None:
        self._encoder, self._sink = encoder, _DetachableSink(sink)
        self.items = self.nbytes = self._buffered = 0
        self._chunks: list[Any] = []
        self._writer: Any = None

    @property
    def buffered(self) -> int:
        return self._buffered

    def check(self, records: _EncodedRows) -> None:
        pass  # a row that fits the schema can stand anywhere

    def write(self, records: _EncodedRows) -> None:
        while records:
            count = records.count_to_reach(_ROW_GROUP_BYTES - self._buffered)
            part = records if count == len(records) else records[:count]
            self._chunks += part.rows.chunks
            self.items += count
            self.nbytes += part.nbytes
            # A null or an empty string has no size, but takes memory.
            overhead = (_BYTES_PER_ARRAY + 4 * count) * part.rows.type.num_fields
            self._buffered += part.nbytes + overhead
            if self._buffered >= _ROW_GROUP_BYTES:
                self.flush()
            if part is records:
                return
            records = records[count:]

    def flush(self) -> dict[str, Any]:
        if self._chunks:
            self._write_row_group()
        return {"items": self.items, "bytes": self.nbytes}

    def finish(self) -> None:
        if self._chunks or self._writer is None:
            self._write_row_group()
        self._writer.close()

    def abandon(self) -> None:
        self._sink.sink, self._chunks, self._buffered = None, [], 0
        if self._writer is not None:
            with contextlib.suppress(Exception):  # it may still report the failure that led here
                self._writer.close()

    def __del__(self) -> None:
        self.abandon()

    def _write_row_group(self) -> None:
        schema = self._encoder.final_schema()
        row_type = pa.struct(list(schema))
        # Older pyarrow's `from_struct_array` misreads a slice.
        columns = (cast_exactly(chunk, row_type).flatten() for chunk in self._chunks)
        batches = [pa.RecordBatch.from_arrays(each, schema=schema) for each in columns]
        self._chunks, self._buffered = [], 0
        if self._writer is None:
            self._writer = pq.ParquetWriter(
                self._sink,
                schema,
                use_dictionary=_columns_worth_a_dictionary(schema, batches),
                write_page_checksum=True,
            )
        if batches:
            self._writer.write_table(pa.Table.from_batches(batches, schema))


def _sliceable(column: Any) -> Any:
    if isinstance(column, list) and type(column) is not list:
        return unstack(column)  # `stack` may have made it, of lists such as `[image, label]`
    return column.to_numpy() if hasattr(column, "iloc") else column  # pandas slices by label


def _count_to_reach(sizes: Any, nbytes: int) -> int:
    return min(int(sizes.cumsum().searchsorted(nbytes)) + 1, len(sizes)) if nbytes > 0 else 0


def _check_schema(schema: Any) -> None:
    if not isinstance(schema, pa.Schema):
        raise TypeError(f"schema must be a pyarrow.Schema, got {show(schema)}")
    if not schema.names or len(set(schema.names)) < len(schema):
        raise ValueError(f"schema must have columns of different names, got {show(schema.names)}")
    if fault := _fault_in(schema):
        raise ValueError(fault)


def _fault_in(schema: Any) -> str | None:
    """Try a schema on an empty file, so that it does not fail only when a file is written."""
    try:
        _empty_file(schema).schema.to_arrow_schema()
    except (pa.ArrowException, OSError) as error:
        return f"Parquet cannot hold the schema of the columns {show(schema.names)}: {error}"
    return None


def _empty_file(schema: Any) -> Any:
    pq.write_table(schema.empty_table(), file := pa.BufferOutputStream())
    return pq.read_metadata(pa.BufferReader(file.getvalue()))


def _columns_worth_a_dictionary(schema: Any, batches: list[Any]) -> list[str]:
    """List Parquet's columns, but for those of numbers that hardly repeat in the first batches.

    pyarrow would fill a dictionary for these in every row group and then give it up, which takes
    longer than all the rest of writing them.
    """
    paths = [column.path for column in _empty_file(schema).schema]
    table = pa.Table.from_batches(batches, schema).slice(0, _VALUES_TRIED)
    leaves = [leaf for column in table.columns for leaf in leaves_of(column.combine_chunks())]
    return [path for path, leaf in zip(paths, leaves, strict=True) if not _hardly_repeats(leaf)]


def _hardly_repeats(values: Any) -> bool:
    if not (pa.types.is_integer(values.type) or pa.types.is_floating(values.type)):
        return False
    tried = values[:_VALUES_TRIED].drop_null().to_numpy()
    return bool(len(np.unique(tried)) > 0.98 * len(tried))


def _stored_schema(state: Any) -> Any:
    try:
        return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(state["schema"], validate=True)))
    except (pa.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        raise CheckpointError(f"the stored Parquet schema is damaged ({error})") from None
