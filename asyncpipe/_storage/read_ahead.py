"""Fetching remote bytes before they are needed, within one window of memory.

A `RemoteStream` reads a file in order, and `RemoteRanges` in any order. Each says what it could
fetch next, and the `ReadAhead` decides which of that starts.
"""

from __future__ import annotations

import bisect
import contextlib
import dataclasses
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

from .listed_file import ListedFile, Span
from .remote_file import Chunk, RangeFetch, RemoteFile, RequestGroup

FILES_AHEAD = 32
LEAST_PIECE = 64 * 1024

_MIB = 1024 * 1024
_WINDOW, _LEAST_WINDOW = 64 * _MIB, 4 * _MIB
_ALL_WINDOWS = 128 * _MIB  # readers share one network, so more of them need no more on the way
_PIECE, _PIECES_AT_ONCE = 4 * _MIB, 12
_PIECES_FROM_DISK = 4  # a disk answers at once, and a few buffers can be used again and again
_MOST_REQUESTS = 32  # of one `RemoteRanges`
_MOST_PARTS = 512  # however small, since each decision goes through all that are held

_readers: weakref.WeakSet[ReadAhead] = weakref.WeakSet()


class ReadAhead:
    """Shares a window of memory among the remote files that are open and those that come next.

    A `with` block on this object holds the lock that guards every file's fetches. When the block
    ends, `_fill` starts the fetches for which there is room: all scheduling is in that method.

    `allowance(nbytes)` replaces the claim on memory and returns what is granted. However little
    that is, each open file may hold one piece, so that reading always gets on.
    """

    def __init__(
        self,
        requests: RequestGroup,
        remote_for: Callable[[ListedFile], RemoteFile | None],
        allowance: Callable[[int], float],
        lanes: int,
    ) -> None:
        self.requests, self._remote_for = requests, remote_for
        self._allowance, self._lanes = allowance, lanes
        self._lock = threading.RLock()
        self._window = 0
        self._open: list[Fetcher] = []
        self._opened = 0
        self._due: list[ListedFile] = []  # the files that will be opened next, in order
        self._early: dict[ListedFile, Fetcher] = {}  # those of them that have been begun
        self._begin: Begin | None = None  # how the format wants a file begun

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exc_info: object) -> None:
        try:
            if exc_info[0] is None:
                self._fill()
        finally:
            self._lock.release()

    def foresee(self, entry: ListedFile, upcoming: Sequence[ListedFile]) -> None:
        """Say that `entry` is about to be opened, and which files follow it."""
        with self._lock:
            # Another lane may not have opened its file yet.
            self._due = list(dict.fromkeys([*self._early, entry, *upcoming]))

    def open(self, remote: RemoteFile, begin: Begin, begin_next: Begin | None = None) -> Fetcher:
        """Begin the file, unless that was done ahead of time, and say how to begin the next."""
        entry = remote.entry
        with self:
            _readers.add(self)
            self._claim()
            self._opened += 1
            with contextlib.suppress(ValueError):
                self._due.remove(entry)
            fetcher = self._early.pop(entry, None) or begin(remote, self._first_bytes())
            self._begin = begin_next or self._begin
            self._open.append(fetcher)
            fetcher.open()
        return fetcher

    def forget(self, fetcher: Fetcher) -> None:
        with self._lock:
            if fetcher in self._open:
                self._open.remove(fetcher)
                fetcher.cancel()

    def close(self) -> None:
        with self._lock:
            _readers.discard(self)
            for fetcher in (*self._open, *self._early.values()):
                fetcher.cancel()
            self._open, self._early, self._due, self._begin = [], {}, [], None

    def _claim(self) -> None:
        wanted = max(min(_WINDOW, _ALL_WINDOWS // max(len(_readers), 1)), _LEAST_WINDOW)
        if (granted := int(self._allowance(wanted))) < wanted:
            # Claims are cut in proportion, so one of this size would leave the queues nothing.
            granted = int(self._allowance(granted // 2))
        self._window = granted

    def _first_bytes(self) -> int:
        """Small, since many files are begun before anything is known of their sizes."""
        return max(self._window // (4 * max(FILES_AHEAD, self._lanes)), LEAST_PIECE)

    def _fill(self) -> None:
        self.requests.check()
        self._claim()
        self._begin_early()
        share = self._window * 3 // 4 // self._lanes
        step = max(min(share // _PIECES_AT_ONCE, _PIECE), min(share // 2, _MIB), LEAST_PIECE)
        fetchers = [*self._open, *self._early.values()]
        held = [fetcher.held for fetcher in fetchers]
        room, is_behind = self._window - sum(held), False
        for index, (fetcher, had) in enumerate(zip(fetchers, held, strict=True)):
            # A file ahead gets only the room that all before it have no use for.
            if index >= len(self._open) and is_behind:
                break
            fetcher.advance(min(room, share - had), step)
            room -= fetcher.held - had
            is_behind = is_behind or not fetcher.is_all_asked_for

    def _begin_early(self) -> None:
        # Few at first: a small server has a short backlog, and the reader may want one record.
        first = self._first_bytes()
        most = min(6 + 2 * self._opened, FILES_AHEAD, self._window // 4 // first)
        for entry in self._due[:most]:
            if self._begin is None or entry in self._early:
                continue
            try:
                remote = self._remote_for(entry)
            except Exception:
                remote = None  # the reader will meet it too, in the file's turn
            if remote is None:
                self._due.remove(entry)
            else:
                self._early[entry] = self._begin(remote, first)


class RemoteStream:
    """A remote `ByteStream`, fetched as several pieces at once. The first tells the length."""

    def __init__(
        self, ahead: ReadAhead, remote: RemoteFile, first_bytes: int, stop: int | None = None
    ) -> None:
        self._ahead, self._remote, self._stop = ahead, remote, stop
        self._position = 0  # of the next byte to give out
        self._chunk: Chunk = b""  # the latest from the first piece
        self._chunk_at = 0
        self._unasked = first_bytes if stop is None else min(stop, max(first_bytes, LEAST_PIECE))
        self._pieces = deque([RangeFetch(ahead.requests, remote, 0, self._unasked)])
        self._is_open = False

    @property
    def held(self) -> int:
        return sum(piece.held for piece in self._pieces)

    @property
    def is_all_asked_for(self) -> bool:
        length = self._remote.length
        return self._remote.has_ranges is False or (length is not None and self._unasked >= length)

    def open(self) -> None:
        self._is_open = True
        self._pieces[0].run_on()

    def advance(self, room: int, step: int) -> None:
        """Start pieces of up to `step` bytes that fit in `room`, and one if it has none."""
        remote, requests = self._remote, self._ahead.requests
        if remote.has_ranges and remote.length is not None:
            horizon = min(self._horizon(), remote.length)
            while (size := min(step, horizon - self._unasked)) > 0:
                has_enough = remote.is_on_disk and len(self._pieces) >= _PIECES_FROM_DISK
                if has_enough or (self._pieces and size > room):
                    break
                self._pieces.append(RangeFetch(requests, remote, self._unasked, size))
                self._unasked, room = self._unasked + size, room - size
        elif self._is_open and not self._pieces and self._unasked != remote.length:
            self._pieces.append(RangeFetch(requests, remote, self._unasked, step, runs_on=True))

    def read(self, size: int) -> bytes:
        while (start := self._position - self._chunk_at) >= len(self._chunk):
            if not self._pieces:
                return b""
            self._take_chunk()
        data = bytes(self._chunk[start : start + size])
        self._position += len(data)
        return data

    def jump(self, offset: int, stop: int | None = None) -> bool:
        if not self._remote.has_ranges:
            return False
        with self._ahead:
            self._position, self._stop, pieces = offset, stop, self._pieces
            while pieces and pieces[0].start + pieces[0].size <= offset:
                pieces.popleft().cancel()
                self._chunk, self._chunk_at = b"", pieces[0].start if pieces else offset
            self._unasked = max(self._unasked, offset)
        return True

    def close(self) -> None:
        self._ahead.forget(self)

    def cancel(self) -> None:
        for piece in self._pieces:
            piece.cancel()

    def _take_chunk(self) -> None:
        self._chunk_at += len(self._chunk)
        self._chunk = b""
        self._chunk = self._pieces[0].take()
        if self._chunk and self._chunk_at:
            return
        # Either a piece has made room, or the first answer has shown what there is to fetch.
        with self._ahead:
            if not self._chunk:
                self._pieces.popleft()
                if not self._remote.has_ranges:
                    self._unasked = self._chunk_at

    def _horizon(self) -> int:
        """How far to fetch. It moves in steps, so that a reader past `stop` makes few requests."""
        if self._stop is None:
            return self._remote.length or 0
        if self._position < self._stop:
            return self._stop
        return self._position + max(self._position - self._stop, LEAST_PIECE)


@dataclasses.dataclass(eq=False)
class _PlannedRange:
    """A part of what a `RemoteRanges` expects to read, which one request fetches."""

    start: int
    stop: int
    due: tuple[int, float]  # the step that needs it first, and how far into that step
    last_step: int
    unread: int
    piece: RangeFetch | None = None
    data: bytes | None = None


class RemoteRanges:
    """A remote `ByteRanges`, which fetches what is expected ahead of time, and once.

    The end of the file is asked for at once, and kept. With no `tail_bytes`, an earlier opening
    must have learnt the size, and that the server has ranges.
    """

    size = 0

    def __init__(self, ahead: ReadAhead, remote: RemoteFile, tail_bytes: int) -> None:
        self._ahead, self._remote = ahead, remote
        self._tail_piece: RangeFetch | None = None
        self._tail, self._tail_at = b"", 0
        if tail_bytes:
            self._tail_piece = RangeFetch(ahead.requests, remote, -tail_bytes, tail_bytes)
        else:
            remote.has_ranges, remote.length = True, remote.entry.version.size
            self._tail_at = remote.length or 0
        self._parts: list[_PlannedRange] = []  # by their place in the file
        self._waiting: deque[_PlannedRange] = deque()  # by when they are due
        self._started: set[_PlannedRange] = set()
        self._started_bytes = self._step = 0
        self._room, self._piece_bytes = 0, LEAST_PIECE

    @property
    def held(self) -> int:
        return self._started_bytes + (self._tail_piece.held if self._tail_piece else 0)

    @property
    def is_all_asked_for(self) -> bool:
        return not self._waiting

    def open(self) -> None:
        pass

    def wait_for_tail(self) -> bool:
        """Learn the `size`, and say whether the server can give any range of the file."""
        remote = self._remote
        if self._tail_piece:
            self._tail, self._tail_at = self._tail_piece.take_all(), self._tail_piece.start
        self.size = remote.length or 0
        remote.entry.has_ranges = bool(remote.has_ranges) and remote.length is not None
        return remote.length is not None and bool(remote.has_ranges or not self._tail_at)

    def advance(self, room: int, step: int) -> None:
        self._room, self._piece_bytes = room + self.held, step
        if not self._waiting:
            return
        running = sum(not part.piece.is_done for part in self._started if part.piece)
        while self._waiting and running < _MOST_REQUESTS and len(self._started) < _MOST_PARTS:
            part = self._waiting[0]
            if self._is_wanted(part) and part not in self._started:
                if (room := room - (part.stop - part.start)) < 0:
                    break
                self._start(part)
                running += 1
            self._waiting.popleft()

    def expect(self, steps: Iterable[Sequence[Span]]) -> None:
        parts: list[_PlannedRange] = []
        for step, spans in enumerate(steps):
            for part in self._cut(step, spans):
                if not (parts and self._join(parts[-1], part)):
                    parts.append(part)
        with self._ahead:
            self._parts = sorted(parts, key=lambda part: part.start)
            self._waiting, self._step = deque(sorted(parts, key=lambda part: part.due)), 0

    def read_at(self, offset: int, size: int) -> bytes:
        stop, found = offset + size, []
        parts = list(self._parts_within(offset, min(stop, self._tail_at)))
        if unasked := [part for part in parts if part not in self._started]:
            with self._ahead:
                for part in unasked:
                    if part not in self._started:
                        self._start(part)
        for part in parts:
            if offset < part.stop:
                found.append(self._fetch_now(offset, part.start))
                found.append(self._take(part, max(offset, part.start), min(stop, part.stop)))
                offset = min(stop, part.stop)
        found.append(self._fetch_now(offset, min(stop, self._tail_at)))
        found.append(self._tail[max(offset - self._tail_at, 0) : max(stop - self._tail_at, 0)])
        return b"".join(filter(None, found))

    def end_step(self) -> None:
        with self._ahead:
            self._step += 1
            for part in [part for part in self._started if not self._is_wanted(part)]:
                self._drop(part)

    def close(self) -> None:
        self._ahead.forget(self)

    def cancel(self) -> None:
        if self._tail_piece:
            self._tail_piece.cancel()
        for part in list(self._started):
            self._drop(part)

    def _cut(self, step: int, spans: Sequence[Span]) -> Iterator[_PlannedRange]:
        """Cut the spans so that a part of each fits in memory, with the next on its way."""
        most = max(min(self._piece_bytes, self._room // (2 * len(spans) or 1)), LEAST_PIECE)
        for start, stop in sorted(spans):
            start, stop = max(start, 0), min(stop, self._tail_at)
            for at in range(start, stop, most):
                end = min(at + most, stop)
                yield _PlannedRange(at, end, (step, (at - start) / (stop - start)), step, end - at)

    def _join(self, part: _PlannedRange, later: _PlannedRange) -> bool:
        """Fetch neighbours together if both start a span, and little lies between them."""
        is_near = 0 <= later.start - part.stop <= later.unread // 16
        fits = later.stop - part.start <= self._piece_bytes
        if joins := is_near and fits and not part.due[1] and not later.due[1]:
            part.stop, part.last_step = later.stop, later.last_step
            part.unread += later.unread
        return joins

    def _parts_within(self, start: int, stop: int) -> Iterator[_PlannedRange]:
        first = bisect.bisect_right(self._parts, start, key=lambda part: part.start)
        last = bisect.bisect_left(self._parts, stop, key=lambda part: part.start)
        for part in self._parts[max(first - 1, 0) : last]:
            if max(part.start, start) < min(part.stop, stop) and self._is_wanted(part):
                yield part

    def _is_wanted(self, part: _PlannedRange) -> bool:
        return part.unread > 0 and part.last_step >= self._step

    def _start(self, part: _PlannedRange) -> None:
        part.piece = RangeFetch(
            self._ahead.requests, self._remote, part.start, part.stop - part.start
        )
        self._started.add(part)
        self._started_bytes += part.stop - part.start

    def _take(self, part: _PlannedRange, start: int, stop: int) -> bytes:
        if part.data is None:
            assert part.piece is not None
            part.data = part.piece.take_all()
        data = part.data[start - part.start : stop - part.start]
        part.unread -= len(data)
        if part.unread <= 0:
            with self._ahead:
                self._drop(part)
        return data

    def _drop(self, part: _PlannedRange) -> None:
        if part.piece is not None:
            part.piece.cancel()
            self._started_bytes -= part.stop - part.start
        part.piece = part.data = None
        self._started.discard(part)

    def _fetch_now(self, start: int, stop: int) -> bytes:
        """Fetch what was not expected."""
        if start >= stop:
            return b""
        return RangeFetch(self._ahead.requests, self._remote, start, stop - start).take_all()


Fetcher = RemoteStream | RemoteRanges
Begin = Callable[[RemoteFile, int], Fetcher]  # takes the size of the first request
