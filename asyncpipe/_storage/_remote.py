"""One opening of a remote file, and one range of its bytes on the way here."""

import abc
import asyncio
import queue
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future

from ._failures import ChangedError, is_transient
from ._file import ListedFile
from ._requests import Requests, io_loop

# Takes an offset and the bytes there, and says whether more are wanted.
Deliver = Callable[[int, bytes], Awaitable[bool]]

_STALE = 10.0  # seconds, after which a failure that nobody has seen says little about the server


class Remote(abc.ABC):
    """All its answers must be of one version of the file. Its coroutines make one attempt."""

    def __init__(self, entry: ListedFile) -> None:
        self.entry = entry
        self.length: int | None = None
        self.has_ranges: bool | None = None  # settled by the first answer that has bytes
        self._tag: object = None
        self._date: object = None

    @abc.abstractmethod
    async def probe(self) -> None:
        """Make sure that the file exists, and learn its length if that can be known."""

    @abc.abstractmethod
    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        """Deliver bytes from `start` or before. Only without ranges is `stop` ever None."""

    def _see(self, length: int | None, tag: object = None, date: object = None) -> None:
        """Note what an answer says of the file, which must agree with the earlier ones."""
        then, now = (self._tag, tag) if tag and self._tag else (self._date, date)
        if (then and now and then != now) or len({self.length, length} - {None}) > 1:
            raise ChangedError
        self._tag, self._date = self._tag or tag, self._date or date
        if length is not None:
            self.length = length


class Piece:
    """Fetches the bytes from `start` to `stop` for one reader. A negative `start` is from the end.

    A server without ranges answers with the whole file. If `runs_on`, the piece then takes all
    the rest, and holds no more than its `size` at a time.
    """

    def __init__(
        self, requests: Requests, remote: Remote, start: int, size: int, *, runs_on: bool = False
    ) -> None:
        self._requests, self._remote = requests, remote
        self.start, self.size, self._runs_on = start, size, runs_on
        self._is_tail = start < 0
        self._reached = self._taken = start
        self._chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._has_room = asyncio.Event()
        self._begin()

    @property
    def is_done(self) -> bool:
        return self._future.done()

    @property
    def held(self) -> int:
        """The most that it can have in memory."""
        length = self._remote.length
        return self.size if length is None else max(0, min(self.size, length - max(self.start, 0)))

    def take(self) -> bytes:
        """Wait for the next bytes. Empty at the end. A failure comes after all before it."""
        while not (chunk := self._chunks.get()):
            if not self._has_failed_long_ago():
                self._chunks.put(b"")
                self._requests.result(self._future)
                break
            self._begin()
        self._taken += len(chunk)
        if self._stop is None:
            io_loop().call_soon_threadsafe(self._has_room.set)
        return chunk

    def take_all(self) -> bytes:
        return b"".join(iter(self.take, b""))

    def run_on(self) -> None:
        # On the loop, where it cannot come between a chunk that was cut at the stop and the next.
        io_loop().call_soon_threadsafe(setattr, self, "_runs_on", True)

    def cancel(self) -> None:
        self._future.cancel()

    @property
    def _stop(self) -> int | None:
        if self._runs_on and self._remote.has_ranges is False:
            return None
        return self.start + self.size

    def _begin(self) -> None:
        self._attempts = self._requests.attempts(self._remote.entry.url)
        self._future = self._requests.start(lambda: self._attempts.persist(self._fetch))
        self._future.add_done_callback(self._end)

    def _end(self, future: Future[None]) -> None:
        self._ended_at = time.monotonic()
        self._chunks.put(b"")

    def _has_failed_long_ago(self) -> bool:
        if self._future.cancelled() or (error := self._future.exception()) is None:
            return False
        is_passing = is_transient(error) and not isinstance(error, PermissionError)
        return is_passing and time.monotonic() - self._ended_at > _STALE

    async def _fetch(self) -> None:
        remote = self._remote
        if self.start < 0:
            await remote.probe()
            if remote.length is None:
                return
            self.start = self._reached = self._taken = max(0, remote.length - self.size)
        while self._wants_more():
            before, stop = self._reached, self._stop
            if stop is not None and remote.length is not None:
                stop = min(stop, remote.length)
            await remote.fetch(before, stop, self._deliver)
            # A server may give less than was asked for, but it must give something.
            if self._reached == before and self._wants_more():
                raise ConnectionError(f"the answer ended at byte {before} of {remote.length}")

    def _wants_more(self) -> bool:
        if self._is_tail and self.start and self._remote.has_ranges is False:
            return False  # all that comes before it would be fetched in vain
        return all(end is None or self._reached < end for end in (self._stop, self._remote.length))

    async def _deliver(self, offset: int, data: bytes) -> bool:
        stop = self._stop
        if chunk := data[self._reached - offset : None if stop is None else stop - offset]:
            self._attempts.failures = 0
            self._reached += len(chunk)
            self._chunks.put(chunk)
        while stop is None and self._reached - self._taken > self.size:
            self._has_room.clear()
            await self._has_room.wait()
        return self._wants_more()
