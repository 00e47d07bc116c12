"""The way in: from patterns to entries, and from an entry to a file that can be read."""

import contextlib
import errno
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import IO, Self

from ._blocking import AT_HAND, Filesystems
from ._braces import expand_braces, has_braces
from ._clients import Clients
from ._failures import RETRIES, Options
from ._file import File, ListedFile, Span
from ._filesystems import locate, require_packages
from ._folders import Folders
from ._local import LocalFile, glob_locally, local_file
from ._names import is_glob, is_url, protocols, without_secrets
from ._read_ahead import ReadAhead
from ._requests import Requests
from ._url_file import UrlFile

_PROBES_AT_ONCE = 32


class Storage:
    """The connections and the read-ahead of one reader. Any thread may use it; close it after.

    `allowance(nbytes)` replaces its claim on memory and returns what is granted. `lanes` is how
    many files it will have open at once.
    """

    def __init__(
        self,
        options: Options = None,
        retries: int = RETRIES,
        *,
        allowance: Callable[[int], float] = lambda nbytes: nbytes,
        lanes: int = 1,
    ) -> None:
        self._requests = Requests(options, retries)
        self._filesystems = Filesystems(self._requests)
        self._clients = Clients(self._requests)
        self._ahead = ReadAhead(self._requests, self._clients.remote, allowance, lanes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def find(self, patterns: Iterable[str], *, folders: bool = False) -> list[ListedFile]:
        """List the files, sorted within each glob. No server is asked about a plain name.

        With `folders`, a name may be a folder's, and so a store is asked about the first.
        """
        named = Folders(self.entry, self.probed, self._glob).files if folders else self._one
        return [entry for pattern in patterns for entry in self._find(pattern, named)]

    def entry(self, path: str) -> ListedFile:
        """Describe the one file at `path`, which is not a pattern."""
        if not is_url(path):
            return ListedFile(*local_file(path)[:2])
        require_packages(path)
        entry = ListedFile(path)
        if protocols(path)[0] in AT_HAND:
            return ListedFile(path, self._filesystems.size(entry))
        return entry

    def probed(
        self, entries: Iterable[ListedFile], *, matches_too: bool = True
    ) -> Iterator[ListedFile]:
        """Yield each entry once it is known to exist, with its size. Many are asked at once."""

        def ask(entry: ListedFile) -> tuple[ListedFile, Callable[[], object] | None]:
            is_known = entry.size is not None or (entry.is_matched and not matches_too)
            return entry, None if is_known or not entry.is_remote else self._probe(entry)

        rest = map(ask, entries)
        asked = deque(islice(rest, _PROBES_AT_ONCE))
        while asked:
            entry, wait = asked.popleft()
            if wait is not None:
                wait()
            yield entry
            asked.extend(islice(rest, 1))

    def file(
        self, entry: ListedFile, upcoming: Sequence[ListedFile] = (), span: Span | None = None
    ) -> File:
        """Once the file is open, those in `upcoming` are begun too. Each must get its turn."""
        if not entry.is_remote:
            return LocalFile(entry.url, entry.size, span, entry.depth)
        self._ahead.foresee(entry, upcoming)
        return UrlFile(entry, self._clients, self._filesystems, self._ahead, span)

    def stop(self) -> None:
        """Make every call that waits for a server raise `StoppedError`. This one does not block."""
        self._requests.stop()

    def close(self) -> None:
        self._requests.stop()
        self._ahead.close()
        self._filesystems.close()
        self._requests.close()

    def _one(self, name: str) -> list[ListedFile]:
        return [self.entry(name)]

    def _find(
        self, pattern: str, named: Callable[[str], list[ListedFile]], *, is_expanded: bool = False
    ) -> list[ListedFile]:
        """A name that exists is not a glob, and braces are the last resort."""
        may_expand = not is_expanded and has_braces(pattern)
        if not (may_expand or is_glob(pattern)):
            return named(pattern)
        # Not only a missing file: Windows and some servers refuse a star in a name.
        with contextlib.suppress(OSError):
            return list(self.probed(named(pattern)))
        if is_glob(pattern):
            try:
                if found := self._glob(pattern):
                    return found
            except OSError:
                if not may_expand:
                    raise
        if not may_expand:
            raise FileNotFoundError(errno.ENOENT, "No file matches", without_secrets(pattern))
        names = expand_braces(pattern)
        return [entry for name in names for entry in self._find(name, named, is_expanded=True)]

    def _glob(self, pattern: str) -> list[ListedFile]:
        if not is_url(pattern):
            return glob_locally(pattern)
        if (store := self._clients.store(pattern)) is None:
            return self._filesystems.glob(pattern)
        return store.glob(pattern).entries(pattern)

    def _probe(self, entry: ListedFile) -> Callable[[], object]:
        """Start to ask for a file's size, and return a function that waits for the answer."""
        if (remote := self._clients.remote(entry)) is None:
            return partial(self._filesystems.size, entry)
        persist = partial(self._requests.attempts(entry.url).persist, remote.probe)
        return partial(self._requests.result, self._requests.start(persist))


def create(path: str, options: Options) -> IO[bytes]:
    """Open a path or URL for writing."""
    if not is_url(path):
        return open(os.path.expanduser(path), "wb")
    require_packages(path)
    filesystem, name = locate(path, options)
    file: IO[bytes] = filesystem.open(name, "wb")
    return file
