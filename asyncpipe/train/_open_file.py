"""The file that a reader is in: fetched in bulk off the loop, taken a few records at a time."""

from __future__ import annotations

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable

from .._coordination import Coordinator, cleanups_of, crew_of, enclosing
from .._errors import DataError
from .._formats import Block, Blocks, Cursor, Format
from .._storage import File, Storage, without_secrets
from .._waiting import WaitQueue

Record = tuple[bytes, bytes]
Keyed = Callable[[bytes, Block], list[Record]]  # pairs the records of a block with their keys

_BULK_BYTES = 1024 * 1024
_BYTES_PER_RECORD = 200  # what its key and its objects cost in memory


class OpenFile:
    """Records go from the file to `_records`, so a caller that is cancelled leaves them there.

    Each bulk has a thread of its own. One that stayed would keep `Coordinator.join` waiting.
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
        self._blocks: Blocks | None = None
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
        coord = enclosing.get(None)
        if coord is not None and not crew_of(coord).is_open:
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


def _closing_after(blocks: Blocks, stack: contextlib.ExitStack) -> Blocks:
    """Not a method, whose cycle would keep the file of a dropped reader open."""
    with stack:
        yield from blocks
