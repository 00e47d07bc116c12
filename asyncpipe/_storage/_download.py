"""A remote file in order, fetched as several ranges at once."""

from collections import deque
from typing import Protocol

from ._remote import Piece, Remote
from ._requests import Requests

LEAST_PIECE = 64 * 1024


class Pace(Protocol):
    """The `ReadAhead` that decides when a file's pieces start."""

    requests: Requests

    def __enter__(self) -> None:
        """Take the lock that guards every file's pieces."""

    def __exit__(self, *exc_info: object) -> None:
        """Start the pieces for which there is room now, and release the lock."""

    def forget(self, fetcher: object) -> None: ...


class Download:
    """A `ByteStream`. Its first piece starts at once, and tells how long the file is."""

    def __init__(
        self, pace: Pace, remote: Remote, first_bytes: int, stop: int | None = None
    ) -> None:
        self._pace, self._remote, self._stop = pace, remote, stop
        self._position = 0  # of the next byte to give out
        self._chunk, self._chunk_at = b"", 0  # the latest from the first piece, and its offset
        self._unasked = first_bytes if stop is None else min(stop, max(first_bytes, LEAST_PIECE))
        self._pieces = deque([Piece(pace.requests, remote, 0, self._unasked)])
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
        remote, requests = self._remote, self._pace.requests
        if remote.has_ranges and remote.length is not None:
            horizon = min(self._horizon(), remote.length)
            while (size := min(step, horizon - self._unasked)) > 0:
                if self._pieces and size > room:
                    break
                self._pieces.append(Piece(requests, remote, self._unasked, size))
                self._unasked, room = self._unasked + size, room - size
        elif self._is_open and not self._pieces and self._unasked != remote.length:
            self._pieces.append(Piece(requests, remote, self._unasked, step, runs_on=True))

    def read(self, size: int) -> bytes:
        while (start := self._position - self._chunk_at) >= len(self._chunk):
            if not self._pieces:
                return b""
            self._take_chunk()
        data = self._chunk[start : start + size]
        self._position += len(data)
        return data

    def jump(self, offset: int, stop: int | None = None) -> bool:
        if not self._remote.has_ranges:
            return False
        with self._pace:
            self._position, self._stop, pieces = offset, stop, self._pieces
            while pieces and pieces[0].start + pieces[0].size <= offset:
                pieces.popleft().cancel()
                self._chunk, self._chunk_at = b"", pieces[0].start if pieces else offset
            self._unasked = max(self._unasked, offset)
        return True

    def close(self) -> None:
        self._pace.forget(self)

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
        with self._pace:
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
