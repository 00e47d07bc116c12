"""Content codings, which some servers apply although they are asked not to.

Offsets count the file as a disk would hold it. So a coding is undone, unless it only labels a
file that is stored compressed: `a.gz`, sent as it is with `Content-Encoding: gzip`.
"""

import zlib
from collections.abc import Iterator

from ._failures import DamageError

_CHUNK = 64 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_EXTENSIONS = {"gzip": (".gz", ".gzip", ".tgz"), "zstd": (".zst", ".zstd", ".tzst")}

UNDONE_BY_AIOHTTP = ("br", "zstd")


def coding_in(header: str) -> str | None:
    """Other words, such as `aws-chunked` or `utf-8`, are mistakes in an object's metadata."""
    words = header.lower().replace("x-gzip", "gzip").replace(",", " ").split()
    return next((word for word in words if word in ("gzip", "deflate", *UNDONE_BY_AIOHTTP)), None)


def is_named_for(coding: str, path: str) -> bool:
    return path.lower().endswith(_EXTENSIONS.get(coding, ()))


def holds_gzip(head: bytes) -> bool | None:
    """Whether gzip data expands to gzip again, or None if it takes more of it to tell."""
    inner = zlib.decompressobj(31)
    try:
        start = inner.decompress(head, len(_GZIP_MAGIC))
    except zlib.error:
        return False
    return start == _GZIP_MAGIC if len(start) == len(_GZIP_MAGIC) or inner.eof else None


class Inflater:
    """Undoes gzip or deflate, in pieces that are never huge."""

    def __init__(self, coding: str) -> None:
        self._coding = coding
        self._member: zlib._Decompress | None = None

    def feed(self, data: bytes) -> Iterator[bytes]:
        while data := data if self._member else data.lstrip(b"\0"):  # members may be padded
            # Some servers send deflate without the header that it should have.
            is_bare = self._coding == "deflate" and data[0] & 0x0F != zlib.DEFLATED
            member = self._member = self._member or zlib.decompressobj(-15 if is_bare else 47)
            output = None
            while not member.eof and (data or output):
                try:
                    output = member.decompress(data, _CHUNK)
                except zlib.error as error:
                    raise DamageError(f"the {self._coding} data is corrupt ({error})") from None
                data = member.unconsumed_tail
                yield output
            if member.eof:
                data, self._member = member.unused_data, None

    def finish(self) -> None:
        if self._member is not None:
            raise DamageError(f"the {self._coding} data is cut short")
