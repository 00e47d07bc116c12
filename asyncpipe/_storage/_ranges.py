"""A remote file in any order: what is expected is fetched ahead of time, and once."""

import bisect
import dataclasses
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from ._download import LEAST_PIECE, Pace
from ._file import Span
from ._remote import Piece, Remote

_MOST_REQUESTS = 32
_MOST_PARTS = 512  # however small, since each decision goes through all that are held


@dataclasses.dataclass(eq=False)
class _Part:
    """What one request fetches."""

    start: int
    stop: int
    due: tuple[int, float]  # the step that needs it first, and how far into that step
    last_step: int
    unread: int
    piece: Piece | None = None
    data: bytes | None = None


class RemoteRanges:
    """A `ByteRanges`. The end of the file is asked for at once, and kept."""

    size = 0

    def __init__(self, pace: Pace, remote: Remote, tail_bytes: int) -> None:
        self._pace, self._remote = pace, remote
        self._tail_piece = Piece(pace.requests, remote, -tail_bytes, tail_bytes)
        self._tail, self._tail_at = b"", 0
        self._parts: list[_Part] = []  # by their place in the file
        self._waiting: deque[_Part] = deque()  # by when they are due
        self._started: set[_Part] = set()
        self._step = 0
        self._room, self._piece_bytes = 0, LEAST_PIECE

    @property
    def held(self) -> int:
        return self._tail_piece.held + sum(part.stop - part.start for part in self._started)

    @property
    def is_all_asked_for(self) -> bool:
        return not self._waiting

    def open(self) -> None:
        pass

    def wait_for_tail(self) -> bool:
        """Learn the `size`, and say whether the server can give any range of the file."""
        self._tail, self._tail_at = self._tail_piece.take_all(), self._tail_piece.start
        self.size = self._remote.length or 0
        return self._remote.length is not None and bool(
            self._remote.has_ranges or not self._tail_at
        )

    def advance(self, room: int, step: int) -> None:
        self._room, self._piece_bytes = room + self.held, step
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
        parts: list[_Part] = []
        for step, spans in enumerate(steps):
            for part in self._cut(step, spans):
                if not (parts and self._join(parts[-1], part)):
                    parts.append(part)
        with self._pace:
            self._parts = sorted(parts, key=lambda part: part.start)
            self._waiting, self._step = deque(sorted(parts, key=lambda part: part.due)), 0

    def read_at(self, offset: int, size: int) -> bytes:
        stop, found = offset + size, []
        parts = list(self._parts_within(offset, min(stop, self._tail_at)))
        if unasked := [part for part in parts if part not in self._started]:
            with self._pace:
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
        with self._pace:
            self._step += 1
            for part in [part for part in self._started if not self._is_wanted(part)]:
                self._drop(part)

    def close(self) -> None:
        self._pace.forget(self)

    def cancel(self) -> None:
        self._tail_piece.cancel()
        for part in list(self._started):
            self._drop(part)

    def _cut(self, step: int, spans: Sequence[Span]) -> Iterator[_Part]:
        """Cut the spans so that a part of each fits in memory, with the next on its way."""
        most = max(min(self._piece_bytes, self._room // (2 * len(spans) or 1)), LEAST_PIECE)
        for start, stop in sorted(spans):
            start, stop = max(start, 0), min(stop, self._tail_at)
            for at in range(start, stop, most):
                end = min(at + most, stop)
                yield _Part(at, end, (step, (at - start) / (stop - start)), step, end - at)

    def _join(self, part: _Part, later: _Part) -> bool:
        """Fetch neighbours together if both start a span, and little lies between them."""
        is_near = 0 <= later.start - part.stop <= later.unread // 16
        fits = later.stop - part.start <= self._piece_bytes
        if joins := is_near and fits and not part.due[1] and not later.due[1]:
            part.stop, part.last_step = later.stop, later.last_step
            part.unread += later.unread
        return joins

    def _parts_within(self, start: int, stop: int) -> Iterator[_Part]:
        first = bisect.bisect_right(self._parts, start, key=lambda part: part.start)
        last = bisect.bisect_left(self._parts, stop, key=lambda part: part.start)
        for part in self._parts[max(first - 1, 0) : last]:
            if max(part.start, start) < min(part.stop, stop) and self._is_wanted(part):
                yield part

    def _is_wanted(self, part: _Part) -> bool:
        return part.unread > 0 and part.last_step >= self._step

    def _start(self, part: _Part) -> None:
        part.piece = Piece(self._pace.requests, self._remote, part.start, part.stop - part.start)
        self._started.add(part)

    def _take(self, part: _Part, start: int, stop: int) -> bytes:
        if part.data is None:
            assert part.piece is not None
            part.data = part.piece.take_all()
        data = part.data[start - part.start : stop - part.start]
        part.unread -= len(data)
        if part.unread <= 0:
            with self._pace:
                self._drop(part)
        return data

    def _drop(self, part: _Part) -> None:
        if part.piece is not None:
            part.piece.cancel()
        part.piece = part.data = None
        self._started.discard(part)

    def _fetch_now(self, start: int, stop: int) -> bytes:
        """Fetch what was not expected."""
        if start >= stop:
            return b""
        return Piece(self._pace.requests, self._remote, start, stop - start).take_all()
