"""A file's content as one forward stream of bytes, whether it is stored plain or compressed."""

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from .._errors import DataError
from .._storage import DamageError, File
from .compression import (
    CHUNK_BYTES,
    CODECS,
    CompressionCodec,
    codec_named_by,
    decompress_chunks,
    decompress_with_isal,
)
from .file_format import data_error, file_changed_error

_CHECKED_BYTES = 1024
_HEAD_BYTES = 4096
# bz2 gives nothing before it has a whole block, which is under a megabyte.
_TRIAL_BYTES = 1024 * 1024


class ContentStream:
    """A buffered, forward-only reader of a file's content, which it can decompress on the way.

    Reads return what is ready. Failures of I/O are raised. Damaged compression instead ends the
    stream early and sets `damage`, so that the records before it are not lost; a format must look
    at `damage` when it reaches the end.

    The stream ends where the file's span does, but starts at byte 0, since a format needs the head
    of the file. The format then goes on to `span_start`.
    """

    def __init__(self, file: File, cursor: dict[str, Any] | None = None) -> None:
        self.file = file
        self.offset = 0
        self.damage: str | None = None
        self.span_start = file.span[0] if file.span else 0
        self._stop = file.span[1] if file.span else None
        # The start of the file is always looked at, but what follows it may be of no use.
        head = _HEAD_BYTES if file.span else CHUNK_BYTES
        self._raw = file.open(head if cursor or self.span_start > head else self._stop)
        self._raw_offset = 0
        self._chunks: Iterator[bytes] = iter(self._read_raw, b"")
        self._is_as_stored = True
        self._buffer, self._start = b"", 0
        try:
            self._check = self._check_head(cursor)
        except BaseException:
            self._raw.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._raw.close()

    def read(self, size: int = CHUNK_BYTES) -> bytes:
        """Return up to `size` bytes, waiting only for the first. Empty at the end."""
        if self._start == len(self._buffer):
            self._buffer, self._start = self._next_chunk(), 0
        data = self._buffer[self._start : self._start + size]
        self._start += len(data)
        self.offset += len(data)
        return data

    def read_fully(self, size: int) -> bytes:
        """Return `size` bytes, or fewer at the end."""
        parts = []
        while size > 0 and (data := self.read(size)):
            parts.append(data)
            size -= len(data)
        return b"".join(parts)

    def peek(self, size: int = 1) -> bytes:
        """Return all that is ready without taking it: at least `size` bytes, if there are any."""
        parts, missing = [self._buffer[self._start :]], size - self.ready
        while missing > 0 and (data := self._next_chunk()):
            parts.append(data)
            missing -= len(data)
        self._buffer, self._start = b"".join(filter(None, parts)), 0
        return self._buffer

    @property
    def ready(self) -> int:
        """How many bytes can be read without waiting."""
        return len(self._buffer) - self._start

    def starts_with(self, marks: Sequence[bytes]) -> bool:
        """Test what comes next, waiting for no more bytes than it takes to tell."""
        head = self.peek()
        while not head.startswith(tuple(marks)):
            if not any(mark.startswith(head) for mark in marks):
                return False
            if head == (head := self.peek(len(head) + 1)):
                return False
        return True

    def skip_to(self, offset: int) -> bool:
        """Go forward, by seeking if the file allows it. False if it ends before `offset`."""
        is_far = offset - self.offset > self.ready + (0 if self.file.span else CHUNK_BYTES)
        can_jump = self._is_as_stored and offset <= (self.file.size or 0)
        if is_far and can_jump and self._raw.jump(offset, self._stop):
            self._buffer, self._start, self.offset, self._raw_offset = b"", 0, offset, offset
        while self.offset < offset and (self.ready or self.peek()):
            step = min(offset - self.offset, self.ready)
            self._start += step
            self.offset += step
        return self.offset == offset

    def resume_at(self, offset: int) -> None:
        """Go forward to an offset from a cursor. A file that ends before it has changed."""
        if not self.skip_to(offset):
            raise file_changed_error(self.file)

    def convert(self, converter: Callable[[Iterator[bytes]], Iterator[bytes]]) -> None:
        """Pass all that is left through `converter`. Offsets then count its output."""
        self._chunks = converter(_prepend(self._buffer[self._start :], self._chunks))
        self._buffer, self._start, self.offset, self._is_as_stored = b"", 0, 0, False

    def decompress(
        self, *, may_be_misnamed: bool, codecs: Sequence[CompressionCodec] = CODECS
    ) -> None:
        """Decompress the content from here on, if it is compressed.

        Raw data can start like a compressed file by chance, so unless the file's name agrees the
        start must also decompress. `may_be_misnamed` lets a file with a compressed name be plain,
        as downloads often are.
        """
        named = codec_named_by(self.file.path)
        found = next((codec for codec in codecs if self.starts_with(codec.magics)), None)
        if found and (named or self._decompresses(found)):
            again = functools.partial(self._reopen, self.ready)
            quickly = functools.partial(decompress_with_isal, again=again)
            self.convert(
                functools.partial(decompress_chunks if self.file.is_pipe else quickly, found)
            )
        elif named and not may_be_misnamed and self.peek():
            self.refuse(f"the file is named as {named.name} data, but does not start as such")

    def refuse(self, cause: str) -> None:
        """End the stream here, as damaged."""
        self.convert(lambda chunks: iter(()))
        self.damage = cause

    def cursor(self, **place: int) -> dict[str, Any]:
        """Make a cursor of `place`, with a checksum by which a resume recognises the file."""
        return {"check": self._check, **place}

    def error(self, unit: str, position: int, cause: str) -> DataError:
        return data_error(self.file, unit, position, cause)

    def _read_raw(self) -> bytes:
        size = (
            CHUNK_BYTES if self._stop is None else min(CHUNK_BYTES, self._stop - self._raw_offset)
        )
        data = self._raw.read(size) if size else b""
        self._raw_offset += len(data)
        return data

    def _reopen(self, peeked: int) -> Iterator[bytes]:
        """Read the file again in the same chunks, since damage loses its whole chunk's output."""
        self._raw.close()
        self._raw, self._raw_offset = self.file.open(self._stop), 0
        head = b""
        while len(head) < peeked and (data := self._read_raw()):
            head += data
        return _prepend(head, iter(self._read_raw, b""))

    def _next_chunk(self) -> bytes:
        try:
            return next(self._chunks, b"")
        except DamageError as error:
            self.damage = str(error)
            return b""

    def _decompresses(self, codec: CompressionCodec) -> bool:
        """Whether the start of the stream decompresses with `codec`."""

        def chunks() -> Iterator[bytes]:
            seen = 0
            while seen < _TRIAL_BYTES and (data := self.peek(seen + 1)[seen:]):
                seen += len(data)
                yield data

        try:
            next(decompress_chunks(codec, chunks()), None)
        except DamageError:
            # Chance does not explain a long magic number: that file is damaged.
            return len(codec.magics[0]) > 4
        return True

    def _check_head(self, cursor: dict[str, Any] | None) -> list[int]:
        """Return the length and checksum of the file's start, and compare them with `cursor`."""
        # A pipe may have less than a kilobyte ready, so the length is part of the check.
        size = cursor["check"][0] if cursor else min(len(self.peek()), _CHECKED_BYTES)
        check = [size, zlib.crc32(self.peek(size)[:size])]
        if (
            cursor
            and check != list(cursor["check"])
            and not self._matches_decompressed(*cursor["check"])
        ):
            raise file_changed_error(self.file)
        return check

    def _matches_decompressed(self, size: int, crc: int) -> bool:
        """Older states check a `.gz` file that came with `Content-Encoding` decompressed."""
        try:
            return (
                zlib.crc32(zlib.decompressobj(31).decompress(self.peek(CHUNK_BYTES), size)) == crc
            )
        except zlib.error:
            return False


def _prepend(first: bytes, rest: Iterator[bytes]) -> Iterator[bytes]:
    if first:
        yield first
    yield from rest
