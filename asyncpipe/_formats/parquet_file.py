"""One open Parquet file: its bytes for pyarrow, its footer, and its row groups as Arrow data."""

from __future__ import annotations

import base64
import contextlib
import io
import re
import threading
import weakref
import zlib
from bisect import bisect_left
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise, repeat
from typing import Any, NamedTuple

from .._checks import require
from .._storage import ByteRanges, ListedFile, Span, is_url
from .file_format import abridged

_CHECKED_BYTES = 1024  # at the end, since the footer describes all the rest
_MAGIC = b"PAR1"
_BUFFER_BYTES = 1024 * 1024
_KEPT_FOOTER_BYTES = 8 * 1024 * 1024  # as stored. Parsed, they take about ten times as much


class ParquetSource(io.RawIOBase):
    """A stored file as the seekable file object that pyarrow reads.

    It remembers a failure of I/O, since pyarrow raises `OSError` for bad data too.
    """

    def __init__(self, stored: ByteRanges, path: str) -> None:
        self.stored, self._offset = stored, 0
        self.local_path = None if is_url(path) else path
        self._held: dict[Span, bytes] = {}
        self._failure: Exception | None = None

    def read(self, size: int = -1) -> bytes:
        data = self._read_at(self._offset, size)
        self._offset += len(data)
        return data

    def last(self, size: int) -> bytes:
        return self._read_at(max(0, self.stored.size - size), size)

    def check(self) -> list[int]:
        """What a cursor holds to tell whether the file has changed."""
        tail = self.last(_CHECKED_BYTES)
        return [len(tail), zlib.crc32(tail)]

    @contextlib.contextmanager
    def reopened(self) -> Iterator[Any]:
        """The local file once more, as one that pyarrow's threads can read without the GIL."""
        import pyarrow as pa

        tail, size = self.last(_CHECKED_BYTES), self.stored.size
        with pa.OSFile(self.local_path) as native:
            if native.size() != size or native.read_at(len(tail), size - len(tail)) != tail:
                raise OSError(f"{self.local_path} has been replaced")
            yield native

    def check_unchanged(self) -> None:
        """Have storage check a file that has been read through `reopened`, and so past it."""
        self._read_at(0, 0)

    def hold(self, spans: Iterable[Span]) -> None:
        """Keep these bytes, in place of any others, so that to read them twice fetches once."""
        self._held = {}
        self._held = {(start, stop): self._read_at(start, stop - start) for start, stop in spans}

    def describe_or_raise(self, error: Exception) -> str:
        """Say what is wrong with the data, or raise what went wrong in reading it."""
        if self._failure:
            raise self._failure
        cause = str(error).strip()
        return cause if type(error) is LookupError else f"invalid Parquet ({cause})"

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._offset = offset + (0, self._offset, self.stored.size)[whence]
        return self._offset

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._offset

    def _read_at(self, offset: int, size: int) -> bytes:
        if offset < 0:
            raise ValueError(f"the footer points to byte {offset}")
        for (start, stop), data in self._held.items():
            if start <= offset <= stop - size:
                return data[offset - start : offset - start + size]
        try:
            return self.stored.read_at(offset, max(0, min(size, self.stored.size - offset)))
        except Exception as error:
            self._failure = error
            raise


class RowGroup(NamedTuple):
    """A row group of a file: which rows it holds, and what the footer says about it."""

    number: int
    start: int  # its first row
    end: int
    metadata: Any

    def offset(self, file_bytes: int) -> int:
        """Where it starts. That is within the file whatever the footer says, so it has a reader."""
        if not self.start or not self.metadata.num_columns:
            return 0
        return min(max(_span(self.metadata.column(0))[0], 0), file_bytes - 1)


class ParquetFooter:
    """A file's parsed footer. It does not change, so any number of readers may share it."""

    def __init__(self, source: ParquetSource) -> None:
        # Left to itself, pyarrow reads the last 64 kB for the footer, and a longer one twice.
        if not (end := source.last(8)):
            raise ValueError("the file is empty")
        length = int.from_bytes(end[:4], "little") if end[4:] == _MAGIC else 0
        self.nbytes, self.check = length + len(end), source.check()
        self.metadata = pyarrow_parquet().read_metadata(io.BytesIO(source.last(self.nbytes)))
        self._file_bytes = size = source.stored.size
        self._groups = sorted(_groups_in(self.metadata), key=lambda group: group.offset(size))
        self._offsets = [group.offset(size) for group in self._groups]

    def groups(self, span: Span | None) -> list[RowGroup]:
        """List the row groups that have rows, and start within `span` if there is one."""
        start, stop = (bisect_left(self._offsets, at) for at in span or (0, self._file_bytes))
        return sorted(self._groups[start:stop], key=lambda group: group.number)

    def sizes(self) -> dict[Span, int]:
        """Map the span of each row group to its size. The last span also has the footer."""
        spans = list(pairwise([*sorted(set(self._offsets)), self._file_bytes]))
        sizes = {span: span[1] - span[0] for span in spans}
        for span in spans[-1:]:
            last = [group.metadata for group in self.groups(span)]
            chunks = (each.column(leaf) for each in last for leaf in range(each.num_columns))
            data_bytes = sum(chunk.total_compressed_size for chunk in chunks)
            sizes[span] = max(1, min(sizes[span], data_bytes))
        return sizes


class FooterCache:
    """Has the readers of one run parse a file's footer once, however many parts the file is in.

    A footer lasts while a reader uses it, or for the run if it is kept. Storage sees to it that a
    file stays the version that the run first saw, so no footer goes out of date.
    """

    def __init__(self) -> None:
        self._footers = weakref.WeakValueDictionary[ListedFile, ParquetFooter]()
        self._locks = weakref.WeakValueDictionary[ListedFile, threading.Semaphore]()
        self._lock = threading.Lock()
        self._kept: set[ParquetFooter] = set()
        self._kept_bytes = 0
        self.latest_bytes = 0  # the files of a table have footers of about one size

    def get(self, entry: ListedFile) -> ParquetFooter | None:
        with self._lock:
            return self._footers.get(entry)

    def read(self, entry: ListedFile, source: ParquetSource) -> ParquetFooter:
        """Return the file's footer. Of the threads that ask for it at once, one parses it."""
        with self._lock:
            parsing = self._locks.setdefault(entry, threading.Semaphore())
        with parsing:
            if (footer := self.get(entry)) is None:
                footer = ParquetFooter(source)
                with self._lock:
                    self._footers[entry], self.latest_bytes = footer, footer.nbytes
            return footer

    def keep(self, footer: ParquetFooter) -> None:
        """Keep a footer for the run, unless too many are kept already."""
        with self._lock:
            if self._kept_bytes < _KEPT_FOOTER_BYTES and footer not in self._kept:
                self._kept.add(footer)
                self._kept_bytes += footer.nbytes


class ArrowRows(NamedTuple):
    """Consecutive rows, as the record batch that pyarrow has decoded."""

    size: int
    batch: Any
    # The INT96 columns again, if there are any. In `batch` they are nanoseconds in 64 bits, which
    # wrap round outside the years 1677 to 2262.
    in_microseconds: Any = None

    def part(self, start: int, stop: int) -> ArrowRows:
        size = min(stop, self.size) - start
        if size == self.size:
            return self
        return ArrowRows(
            size, *(None if each is None else each.slice(start, size) for each in self[1:])
        )

    def bytes_over(self, limit: int) -> int:
        """Their size if it is above `limit`, or else 0."""
        # The buffers' sizes cost far less to add up, but a slice counts them whole.
        if self.batch.get_total_buffer_size() <= limit:
            return 0
        return size if (size := int(self.batch.nbytes)) > limit else 0


class ParquetTable:
    """Decodes the wanted `columns` of one file. Those that the file lacks may be in `constants`."""

    def __init__(
        self,
        source: ParquetSource,
        footer: ParquetFooter,
        columns: Sequence[str] | None,
        constants: Mapping[str, str | None],
    ) -> None:
        self._source, self._metadata = source, footer.metadata
        self._file = self._open(source)
        schema = self._file.schema_arrow
        types = dict(zip(schema.names, schema.types, strict=True))
        self.constants = {name: value for name, value in constants.items() if name not in types}
        self.names = list(columns or [*types, *self.constants])
        _check_names(self.names, [*schema.names, *self.constants])
        self.types = {name: types[name] for name in self.names if name in types}
        self._asked = list(self.types) if columns else None

        self._leaves: list[int] = []  # the columns as Parquet counts them, with nesting undone
        int96_names: set[str] = set()
        for number, leaf in enumerate(self._metadata.schema):
            if owners := self.types.keys() & accumulate(leaf.path.split("."), "{}.{}".format):
                self._leaves.append(number)
                if leaf.physical_type == "INT96":
                    int96_names |= owners
        self._int96_names = sorted(
            int96_names and int96_names - _written_as_nanoseconds(self._metadata)
        )
        self._in_microseconds: Any = self._int96_names and self._open(
            source, coerce_int96_timestamp_unit="us"
        )

    @property
    def width(self) -> int:
        return len(self._leaves)

    def row_bytes(self, group: RowGroup) -> int:
        """The size of an average row, by the footer."""
        sizes = (group.metadata.column(leaf).total_uncompressed_size for leaf in self._leaves)
        return int(sum(sizes) // max(group.end - group.start, 1))

    def spans(self, group: RowGroup) -> list[Span]:
        """The bytes that pyarrow will read of a row group."""
        return [_span(group.metadata.column(leaf)) for leaf in self._leaves]

    def decode(
        self, group: RowGroup, size: int, *, in_parallel: bool
    ) -> Generator[ArrowRows, None, None]:
        """Yield a row group, `size` rows at a time.

        A failure `in_parallel` may be one of I/O that the source knows nothing of.
        """
        if in_parallel and self._source.local_path:
            with self._source.reopened() as native:
                for rows in self._decode(self._open(native), group, size, use_threads=True):
                    self._source.check_unchanged()
                    yield rows
        else:
            yield from self._decode(self._file, group, size, use_threads=False)

    def _decode(
        self, file: Any, group: RowGroup, size: int, use_threads: bool
    ) -> Iterator[ArrowRows]:
        self._source.hold(self._read_twice(group))
        batches = file.iter_batches(size, [group.number], self._asked, use_threads=use_threads)
        again: Iterator[Any] = repeat(None)
        if self._int96_names:
            again = self._in_microseconds.iter_batches(
                size, [group.number], self._int96_names, use_threads=False
            )
        left = group.end - group.start
        for batch, in_microseconds in zip(batches, again, strict=False):
            left -= batch.num_rows
            yield ArrowRows(batch.num_rows, batch, in_microseconds)
        if left:
            raise ValueError(f"row group {group.number} does not have the rows that it declares")

    def _read_twice(self, group: RowGroup) -> Iterator[Span]:
        starts = tuple(f"{name}." for name in self._int96_names)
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


def _groups_in(footer: Any) -> Iterator[RowGroup]:
    """Yield the row groups that have rows."""
    end = 0
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        start, end = end, end + group.num_rows
        if end != start:
            yield RowGroup(number, start, end, group)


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
            raise LookupError(f"there is no column {name!r} among {abridged(names)}")
        if counts[name] > 1:
            raise LookupError(f"there are duplicate columns {name!r}: pick others with columns=")
