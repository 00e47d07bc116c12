"""Shares a window of memory among the remote files that are open and those that come next."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Sequence

from ._download import LEAST_PIECE, Download
from ._file import ListedFile
from ._ranges import RemoteRanges
from ._remote import Remote
from ._requests import Requests

Fetcher = Download | RemoteRanges
Begin = Callable[[Remote, int], Fetcher]  # takes the size of the first request

FILES_AHEAD = 32
_MIB = 1024 * 1024
_WINDOW, _LEAST_WINDOW = 64 * _MIB, 4 * _MIB
_ALL_WINDOWS = 128 * _MIB  # readers share one network, so more of them need no more on the way
_PIECE, _PIECES_AT_ONCE = 4 * _MIB, 12

_readers: "weakref.WeakSet[ReadAhead]" = weakref.WeakSet()


class ReadAhead:
    """All scheduling is in `_fill`, which runs whenever a `with` block on this object ends.

    `allowance(nbytes)` replaces the claim on memory and returns what is granted. However little
    that is, each open file may hold one piece, so that reading always gets on.
    """

    def __init__(
        self,
        requests: Requests,
        remote_for: Callable[[ListedFile], Remote | None],
        allowance: Callable[[int], float],
        lanes: int,
    ) -> None:
        self.requests, self._remote_for = requests, remote_for
        self._allowance, self._lanes = allowance, lanes
        self._lock = threading.RLock()
        self._window = 0
        self._open: list[Fetcher] = []
        self._opened = 0
        self._due: list[
            ListedFile
        ] = []  # about to be opened, or else after those that are, in order
        self._early: dict[ListedFile, Fetcher] = {}
        self._begin: Begin | None = None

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

    def open(self, remote: Remote, begin: Begin, begin_next: Begin | None = None) -> Fetcher:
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

    def forget(self, fetcher: object) -> None:
        with self._lock:
            for each in [each for each in self._open if each is fetcher]:
                self._open.remove(each)
                each.cancel()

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
