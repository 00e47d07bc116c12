"""Readers, which take file names from a queue and give the files' records."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Iterable
from functools import partial
from typing import Any

from .. import _checks
from .._formats import FRAMING_BYTES, Block, ByteLines, FixedLength, Format, TFRecords, WholeFile
from .._queues import FIFOQueue, Queue
from .._storage import without_secrets
from .._waiting import take_turns
from ._open_file import Keyed, OpenFile, Record


class Reader:
    """Gives each record once, as `(key, value)` in bytes, however many ops share it.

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
        self._file: OpenFile | None = None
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
                    self._file = OpenFile(_path(await queue.dequeue()), self._format, self._keyed)
            return records
        finally:
            self._turn.enqueue_nowait(None)

    def _take(self, count: int) -> list[Record]:
        with self._lock:
            if self._file is not None and self._file.is_spent():
                self._file = None
            return [] if self._file is None else self._file.take(count)


class TextLineReader(Reader):
    """Each line without its LF or CRLF. Keys are `path:1`, `path:2` and so on."""

    def __init__(self, skip_header_lines: int | None = None, name: str | None = None) -> None:
        skip = _checks.optional_integer("skip_header_lines", skip_header_lines, least=0) or 0
        super().__init__(ByteLines(), partial(_by_line, skip), name)


class FixedLengthRecordReader(Reader):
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


class TFRecordReader(Reader):
    """The records of TFRecord files, with their checksums verified. Keys are `path:offset`."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(TFRecords(), _by_offset, name)


class WholeFileReader(Reader):
    """Each file as one record, with its path as the key."""

    def __init__(self, name: str | None = None) -> None:
        super().__init__(WholeFile(), _by_path, name)


def _by_line(skip: int, path: bytes, block: Block) -> list[Record]:
    line = block.cursor["line"]
    return _numbered(path, itertools.count(line), block)[max(0, skip + 1 - line) :]


def _by_index(path: bytes, block: Block) -> list[Record]:
    return _numbered(path, itertools.count(block.cursor["record"]), block)


def _by_offset(path: bytes, block: Block) -> list[Record]:
    sizes = (len(record) + FRAMING_BYTES for record in block.records)
    return _numbered(path, itertools.accumulate(sizes, initial=block.cursor["offset"]), block)


def _by_path(path: bytes, block: Block) -> list[Record]:
    return [(path, block.records[0])]


def _numbered(path: bytes, numbers: Iterable[int], block: Block) -> list[Record]:
    pairs = zip(numbers, block.records, strict=False)
    return [(b"%s:%d" % (path, number), value) for number, value in pairs]


def _path(name: object) -> str:
    if not isinstance(name, str | bytes | os.PathLike):
        raise TypeError(f"a reader's queue must hold file names, got {name!r}")
    return os.fsdecode(name)
