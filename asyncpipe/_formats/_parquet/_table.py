"""One open file: what its footer says, and its row groups as Arrow data."""

from __future__ import annotations

import base64
import io
import re
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from itertools import accumulate, repeat
from typing import Any, NamedTuple

from ..._checks import require
from ..._storage import Span
from ._source import Source

_MAGIC = b"PAR1"
_BUFFER_BYTES = 1024 * 1024
_MOST_NAMED = 50


class Group(NamedTuple):
    number: int
    start: int  # its first row
    end: int
    metadata: Any

    def offset(self, file_bytes: int) -> int:
        """Where it starts. That is within the file whatever the footer says, so it has a reader."""
        if not self.start or not self.metadata.num_columns:
            return 0
        return min(max(_span(self.metadata.column(0))[0], 0), file_bytes - 1)


class Rows(NamedTuple):
    """Some rows, as pyarrow has decoded them."""

    size: int
    batch: Any
    # The INT96 columns again, if there are any. In `batch` they are nanoseconds in 64 bits, which
    # wrap round outside the years 1677 to 2262.
    in_microseconds: Any = None

    def part(self, start: int, stop: int) -> Rows:
        size = min(stop, self.size) - start
        if size == self.size:
            return self
        return Rows(size, *(None if each is None else each.slice(start, size) for each in self[1:]))

    def bytes_over(self, limit: int) -> int:
        """Their size if it is above `limit`, or else 0."""
        # The buffers' sizes cost far less to add up, but a slice counts them whole.
        if self.batch.get_total_buffer_size() <= limit:
            return 0
        return size if (size := int(self.batch.nbytes)) > limit else 0


class Table:
    """Has the wanted `columns` of a file. Those that it lacks may be among `constants`."""

    def __init__(
        self, source: Source, columns: Sequence[str] | None, constants: Mapping[str, str | None]
    ) -> None:
        self._source, self._metadata = source, read_footer(source)
        self._file = self._open(source)
        schema = self._file.schema_arrow
        types = dict(zip(schema.names, schema.types, strict=True))
        self.constants = {name: value for name, value in constants.items() if name not in types}
        self.names = list(columns or [*types, *self.constants])
        _check_names(self.names, [*schema.names, *self.constants])
        self.types = {name: types[name] for name in self.names if name in types}
        self._asked = list(self.types) if columns else None

        self._leaves: list[int] = []  # the columns as Parquet counts them, with nesting undone
        dated: set[str] = set()
        for number, leaf in enumerate(self._metadata.schema):
            if owners := self.types.keys() & accumulate(leaf.path.split("."), "{}.{}".format):
                self._leaves.append(number)
                if leaf.physical_type == "INT96":
                    dated |= owners
        self._dated = sorted(dated and dated - _written_as_nanoseconds(self._metadata))
        self._in_microseconds: Any = self._dated and self._open(
            source, coerce_int96_timestamp_unit="us"
        )

    @property
    def width(self) -> int:
        return len(self._leaves)

    def groups(self) -> Iterator[Group]:
        return groups_in(self._metadata)

    def row_bytes(self, group: Group) -> int:
        """The size of an average row, by the footer."""
        sizes = (group.metadata.column(leaf).total_uncompressed_size for leaf in self._leaves)
        return int(sum(sizes) // max(group.end - group.start, 1))

    def spans(self, group: Group) -> list[Span]:
        """The bytes that pyarrow will read of a row group."""
        return [_span(group.metadata.column(leaf)) for leaf in self._leaves]

    def decode(self, group: Group, size: int, *, in_parallel: bool) -> Generator[Rows, None, None]:
        """Yield a row group, `size` rows at a time.

        A failure `in_parallel` may be one of I/O that the source knows nothing of.
        """
        if in_parallel and self._source.local_path:
            with self._source.reopened() as native:
                yield from self._decode(self._open(native), group, size, use_threads=True)
        else:
            yield from self._decode(self._file, group, size, use_threads=False)

    def _decode(self, file: Any, group: Group, size: int, use_threads: bool) -> Iterator[Rows]:
        self._source.hold(self._read_twice(group))
        batches = file.iter_batches(size, [group.number], self._asked, use_threads=use_threads)
        again: Iterator[Any] = repeat(None)
        if self._dated:
            again = self._in_microseconds.iter_batches(
                size, [group.number], self._dated, use_threads=False
            )
        left = group.end - group.start
        for batch, in_microseconds in zip(batches, again, strict=False):
            left -= batch.num_rows
            yield Rows(batch.num_rows, batch, in_microseconds)
        if left:
            raise ValueError(f"row group {group.number} does not have the rows that it declares")

    def _read_twice(self, group: Group) -> Iterator[Span]:
        starts = tuple(f"{name}." for name in self._dated)
        for chunk in map(group.metadata.column, self._leaves if starts else ()):
            if f"{chunk.path_in_schema}.".startswith(starts):
                yield _span(chunk)

    def _open(self, file: Any, **options: Any) -> Any:
        return pyarrow_parquet().ParquetFile(
            file,
            metadata=self._metadata,
            page_checksum_verification=True,
            buffer_size=_BUFFER_BYTES,  # or it holds whole columns of a row group in memory
            pre_buffer=False,
            **options,
        )


def pyarrow_parquet() -> Any:
    return require("pyarrow.parquet", needed_for="Parquet", package="pyarrow", extra="parquet")


def read_footer(source: Source) -> Any:
    # Left to itself, pyarrow reads the last 64 kB for the footer, and a longer one twice.
    if not (end := source.last(8)):
        raise ValueError("the file is empty")
    length = int.from_bytes(end[:4], "little") if end[4:] == _MAGIC else 0
    return pyarrow_parquet().read_metadata(io.BytesIO(source.last(length + len(end))))


def groups_in(footer: Any) -> Iterator[Group]:
    """Yield the row groups that have rows."""
    end = 0
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        start, end = end, end + group.num_rows
        if end != start:
            yield Group(number, start, end, group)


def _written_as_nanoseconds(footer: Any) -> set[str]:
    """The columns that Arrow's own schema, if the file has one, shows to be too near to wrap."""
    import pyarrow as pa

    if not (stored := (footer.metadata or {}).get(b"ARROW:schema")):
        return set()
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
    kinds = {field.name: str(field.type) for field in schema}
    return {name for name in kinds if set(re.findall(r"timestamp\[(\w+)", kinds[name])) == {"ns"}}


def _span(chunk: Any) -> Span:
    start = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def _check_names(wanted: Sequence[str], names: list[str]) -> None:
    counts = Counter(names)
    for name in wanted:
        if not counts[name]:
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            raise LookupError(f"there is no column {name!r} among {names[:_MOST_NAMED]}{more}")
        if counts[name] > 1:
            raise LookupError(f"there are duplicate columns {name!r}: pick others with columns=")
