"""The `File` for a URL."""

import contextlib
import functools
import tempfile
from typing import cast

from ._blocking import BlockingFile, Filesystems
from ._clients import Clients
from ._download import Download
from ._file import ByteRanges, ByteStream, ListedFile, Span
from ._local import LocalRanges
from ._ranges import RemoteRanges
from ._read_ahead import ReadAhead
from ._remote import Remote

_FOOTER_BYTES = 4096
_COPY_BYTES = 1024 * 1024


class UrlFile:
    is_pipe = False

    def __init__(
        self,
        entry: ListedFile,
        clients: Clients,
        filesystems: Filesystems,
        ahead: ReadAhead,
        span: Span | None,
    ) -> None:
        self.span, self.depth = span, entry.depth
        self._entry, self._clients = entry, clients
        self._filesystems, self._ahead = filesystems, ahead

    @property
    def path(self) -> str:
        return self._entry.path

    @property
    def size(self) -> int | None:
        return self._entry.size

    def open(self, stop: int | None = None) -> ByteStream:
        if (remote := self._clients.remote(self._entry)) is None:
            return BlockingFile(self._filesystems, self._entry, in_order=True)
        whole = functools.partial(Download, self._ahead)
        return cast(Download, self._ahead.open(remote, functools.partial(whole, stop=stop), whole))

    def open_ranges(self, *, wants_all: bool) -> ByteRanges:
        if (remote := self._clients.remote(self._entry)) is None:
            return BlockingFile(self._filesystems, self._entry, in_order=False)

        def begin(remote: Remote, first_bytes: int) -> RemoteRanges:
            return RemoteRanges(self._ahead, remote, first_bytes if wants_all else _FOOTER_BYTES)

        ranges = cast(RemoteRanges, self._ahead.open(remote, begin, begin))
        with contextlib.ExitStack() as stack:
            stack.callback(ranges.close)
            if ranges.wait_for_tail():
                stack.pop_all()
                return ranges
        return self._copy(remote)

    def __repr__(self) -> str:
        return repr(self._entry)

    def _copy(self, remote: Remote) -> ByteRanges:
        """Let a temporary file give the ranges that the server does not."""
        download = cast(
            Download, self._ahead.open(remote, functools.partial(Download, self._ahead))
        )
        with contextlib.closing(download), contextlib.ExitStack() as stack:
            copy = stack.enter_context(tempfile.TemporaryFile())
            while data := download.read(_COPY_BYTES):
                copy.write(data)
            stack.pop_all()
        return LocalRanges(copy, self.path)
