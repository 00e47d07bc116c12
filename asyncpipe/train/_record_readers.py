"""Readers, which take file names from a queue and give the files' records."""

from __future__ import annotations

import contextlib
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from .. import _checks
from .._coordination import Coordinator, cleanups_of, enclosing_coordinator, members_of
from .._errors import DataError
from .._formats import (
    FRAMING_BYTES,
    ByteLines,
    Cursor,
    FixedLength,
    Format,
    RecordBlock,
    RecordBlocks,
    TFRecords,
    WholeFile,
)
from .._queues import FIFOQueue, Queue
from .._storage import File, Storage, without_secrets
from .._waiting import WaitQueue, take_turns

Record = tuple[bytes, bytes]
Keyed = Callable[[bytes, RecordBlock], list[Record]]  # pairs the records of a block with their keys

_BULK_BYTES = 1024 * 1024
_BYTES_PER_RECORD = 200  # what its key and its objects cost in memory


class ReaderBase:
    """Gives each record once, as `(key, value)` in bytes, however many ops share the reader.

    A cancelled read loses nothing. An error comes after the records before it, and a later read
    goes on past it. A file that is left half read is closed when the enclosing session or
    Coordinator is left.
    """

    def __init__(self, file_format: Format, keyed: Keyed, name: str | None) -> None:
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, got {name!r}")
        self._format, self._keyed = file_format, keyed
        self._name = name or type(self).__name__
        self._lock = threading.Lock()
        self._file: _RecordBuffer | None = None
        self._turn = FIFOQueue[None](1)  # whoever holds its item may fetch more
        self._turn.enqueue_nowait(None)

    async def read(self, queue: Queue[Any]) -> Record:
        """Return the next record. After the last file of a closed queue: `OutOfRangeError`."""
        return (await self._read(queue, 1))[0]

    async def read_up_to(
        self, queue: Queue[Any], num_records: int
    ) -> tuple[list[bytes], list[bytes]]:
        """Return the keys and the values of `num_records` records; fewer where a file ends."""
        records = await self._read(queue, _checks.integer("num_records", num_records))
        return [key for key, _ in records], [value for _, value in records]

    def __repr__(self) -> str:
        file = self._file
        where = "between files" if file is None else f"in {without_secrets(file.path)!r}"
        return f"<{self._name}, {where}>"

    async def _read(self, queue: Queue[Any], count: int) -> list[Record]:
        await take_turns()
        if records := self._take(count):
            return records
        if not isinstance(queue, Queue):
            raise TypeError(f"queue must be a queue of file names, got {queue!r}")
        await self._turn.dequeue()
        try:
            while not (records := self._take(count)):
                if (file := self._file) is not None:
                    await file.fetch(self._name)
                else:
                    self._file = _RecordBuffer(
                        _path(await queue.dequeue()), self._format, self._keyed
                    )
            return records
        finally:
            self._turn.enqueue_nowait(None)

    def _take(self, count: int) -> list[Record]:
        with self._lock:
            if self._file is not None and self._file.is_spent():
                self._file = None
            return [] if self._file is None else self._file.take(count)


class TextLineReader(ReaderBase):
    """Each line without its LF or CRLF. Keys are `path:1`, `path:2` and so on."""

    def __init__(self, skip_header_lines: int | None = None, name: str | None = None) -> None:
        skip = _checks.optional_integer("skip_header_lines", skip_header_lines, least=0) or 0
        super().__init__(ByteLines(), partial(_by_line, skip), name)


class FixedLengthRecordReader(ReaderBase):
    """Records of `record_bytes`, `hop_bytes` apart. Keys are `path:0`, `path:1` and so on."""

    def __init__(
        self,
        record_bytes: int,
        header_bytes: int | None = None,
        footer_bytes: int | None = None,
        hop_bytes: int | None = None,
        name: str | None = None,
    ) -> None:
        file_format = FixedLength(
            record_bytes=record_bytes,
            header_bytes=header_bytes or 0,
            footer_bytes=footer_bytes or 0,
            hop_bytes=hop_bytes or None,
        )
        super().__init__(file_format, _by_index, name)


class TFRecordReader(ReaderBase):
    """The records of TFRecord files, with their checksums verified. Keys are `path:offset`."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(TFRecords(), _by_offset, name)


class WholeFileReader(ReaderBase):
    """Each file as one record, with its path as the key."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(WholeFile(), _by_path, name)


def _by_line(skip: int, path: bytes, block: RecordBlock) -> list[Record]:
    line = block.cursor["line"]
    return _numbered(path, itertools.count(line), block)[max(0, skip + 1 - line) :]


def _by_index(path: bytes, block: RecordBlock) -> list[Record]:
    return _numbered(path, itertools.count(block.cursor["record"]), block)


def _by_offset(path: bytes, block: RecordBlock) -> list[Record]:
    sizes = (len(record) + FRAMING_BYTES for record in block.records)
    return _numbered(path, itertools.accumulate(sizes, initial=block.cursor["offset"]), block)


def _by_path(path: bytes, block: RecordBlock) -> list[Record]:
    return [(path, block.records[0])]


def _numbered(path: bytes, numbers: Iterable[int], block: RecordBlock) -> list[Record]:
    pairs = zip(numbers, block.records, strict=False)
    return [(b"%s:%d" % (path, number), value) for number, value in pairs]


def _path(name: object) -> str:
    if not isinstance(name, str | bytes | os.PathLike):
        raise TypeError(f"a reader's queue must hold file names, got {name!r}")
    return os.fsdecode(name)


class _RecordBuffer:
    """The file that a reader is in, fetched in bulk off the loop and taken a few records at a time.

    Records go from the file to `_records`, so a caller that is cancelled leaves them there. Each
    bulk has a thread of its own, since one that stayed would keep `Coordinator.join` waiting.
    """

    def __init__(self, path: str, file_format: Format, keyed: Keyed) -> None:
        self.path = path
        self._format, self._keyed = file_format, keyed
        self._lock = threading.Lock()
        self._records: deque[Record] = deque()
        self._error: Exception | None = None  # it comes after the records
        self._has_ended = False
        self._thread: threading.Thread | None = None
        self._is_fetching = self._must_close = False
        self._fetched = WaitQueue()
        # Only the fetching thread uses these, or `close` when there is none.
        self._blocks: RecordBlocks | None = None
        self._file: File
        self._cursor: Cursor | None = None
        self._past_cursor = 0  # how many records and errors were fetched from there on
        self._repeats = 0  # how many of those a reopened file has yet to give again

    def is_spent(self) -> bool:
        with self._lock:
            return self._has_ended and not self._records and self._error is None

    def take(self, count: int) -> list[Record]:
        """Take `count` records, or those before the end or an error, or none if more may come."""
        with self._lock:
            records = self._records
            if len(records) >= count or (records and (self._has_ended or self._error is not None)):
                return [records.popleft() for _ in range(min(count, len(records)))]
            if self._error is None:
                return []
            try:
                raise self._error
            finally:
                self._error = None

    async def fetch(self, name: str) -> None:
        """Fetch a bulk, or wait for the one that a cancelled call began. One caller at a time."""
        coord = enclosing_coordinator.get(None)
        if coord is not None and not members_of(coord).is_open:
            coord = None
        with self._lock:
            if not self._is_fetching and not self._has_ended and self._error is None:
                self._thread = self._start(coord, f"{name} in {without_secrets(self.path)}")
                self._is_fetching, self._must_close = True, False
        await self._fetched.wait(lambda: not self._is_fetching)
        if coord is None and self._thread is not None:
            self._thread.join()  # nobody else will, and it has only to exit

    def close(self) -> None:
        """Close the file, now or once the bulk is fetched. A later `fetch` opens it again."""
        with self._lock:
            self._must_close = True
            if not self._is_fetching:
                self._close_blocks()

    def _start(self, coord: Coordinator | None, name: str) -> threading.Thread:
        if coord is not None:
            cleanups_of(coord).add(self.close)
            return coord.start_thread(self._fetch_bulk, cleanups_of(coord), name=name)
        thread = threading.Thread(target=self._fetch_bulk, args=(set(),), name=name, daemon=True)
        thread.start()
        return thread

    def _fetch_bulk(self, cleanups: set[Callable[[], None]]) -> None:
        records: list[Record] = []
        error: Exception | None = None
        has_ended = True
        try:
            error, has_ended = self._read_into(records)
        except Exception as failure:
            error = failure
        finally:
            with self._lock:
                self._records += records
                self._error, self._has_ended, self._is_fetching = error, has_ended, False
                if has_ended or self._must_close:
                    cleanups.discard(self.close)
                    self._close_blocks()
            self._fetched.wake_all()
            del error

    def _read_into(self, records: list[Record]) -> tuple[DataError | None, bool]:
        """Return the bad input that ended the bulk, if any, and whether the file has ended."""
        if self._blocks is None:
            with contextlib.ExitStack() as stack:
                storage = stack.enter_context(Storage())
                self._file = storage.file(storage.entry(self.path))
                blocks = self._format.read(self._file, self._cursor)
                self._blocks = _closing_after(blocks, stack.pop_all())
            self._repeats = self._past_cursor
        path, size = os.fsencode(self.path), 0
        for block in self._blocks:
            count = 1 if isinstance(block, DataError) else len(block.records)
            repeats = min(count, self._repeats)
            self._repeats -= repeats
            if repeats == count:
                continue
            if isinstance(block, DataError):
                self._past_cursor += 1
                return block, False
            self._cursor, self._past_cursor = block.cursor, count
            records += self._keyed(path, block)[repeats - count :]
            size += sum(map(len, block.records)) + _BYTES_PER_RECORD * count
            # A pipe or a stream of no known size may have no more for a long time.
            if size >= _BULK_BYTES or self._file.size is None:
                return None, False
        return None, True

    def _close_blocks(self) -> None:
        blocks, self._blocks = self._blocks, None
        if blocks is not None:
            blocks.close()


def _closing_after(blocks: RecordBlocks, stack: contextlib.ExitStack) -> RecordBlocks:
    """Not a method, whose cycle would keep the file of a dropped reader open."""
    with stack:
        yield from blocks
