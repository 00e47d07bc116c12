"""Recognising compressed data, and expanding it a little at a time.

The file classes of the standard library will not do: those for bz2 and xz take a damaged second
member for the end of the file, and their errors cannot be told from those of the disk.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .._checks import require
from .._storage import DamageError

CHUNK = 64 * 1024


class _Zlib:
    """Gives zlib's decompressor the interface of those for bz2 and xz."""

    def __init__(self, wbits: int) -> None:
        self._inner = zlib.decompressobj(wbits)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        inner = self._inner
        output = inner.decompress(inner.unconsumed_tail + data, max_length)
        self.needs_input = len(output) < max_length
        self.eof, self.unused_data = inner.eof, inner.unused_data
        return output


class _Zstd:
    """The same for zstandard, which cannot limit its output, so its input is rationed."""

    _RATION = 512  # expands to 16 MiB at the very most

    def __init__(self) -> None:
        zstandard = require("zstandard", needed_for="reading zstd", extra="zstd")
        self._inner = zstandard.ZstdDecompressor().decompressobj()
        self._input = memoryview(b"")
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        rest, output = self._input or memoryview(data), b""
        while rest and not output and not self._inner.eof:
            output, rest = self._inner.decompress(rest[: self._RATION]), rest[self._RATION :]
        self._input, self.needs_input, self.eof = rest, not rest, self._inner.eof
        if self.eof:
            self.unused_data = self._inner.unused_data + rest
        return output


def _bz2() -> Any:
    import bz2

    return bz2.BZ2Decompressor()


def _xz() -> Any:
    import lzma

    return lzma.LZMADecompressor(lzma.FORMAT_XZ)


class Codec(NamedTuple):
    name: str
    extensions: tuple[str, ...]
    magics: tuple[bytes, ...]
    decompressor: Callable[[], Any]


_BZ2_MAGICS = tuple(
    b"BZh%d%b" % (level, block) for level in range(1, 10) for block in (b"1AY&SY", b"\x17rE8P\x90")
)
CODECS = (
    Codec("gzip", (".gz", ".gzip", ".tgz"), (b"\x1f\x8b\x08",), lambda: _Zlib(31)),
    Codec("bz2", (".bz2", ".tbz2"), _BZ2_MAGICS, _bz2),
    Codec("xz", (".xz", ".txz"), (b"\xfd7zXZ\x00",), _xz),
    # The second is a skippable frame, with which pzstd starts.
    Codec("zstd", (".zst", ".zstd", ".tzst"), (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), _Zstd),
)
# TensorFlow writes this too. Its magic number is too weak to look for in other formats.
ZLIB = Codec("zlib", (), (b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda"), lambda: _Zlib(15))


def codec_named_by(path: str) -> Codec | None:
    return next((codec for codec in CODECS if path.lower().endswith(codec.extensions)), None)


def expand(codec: Codec, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the data of every member in turn, in pieces that are never empty and never huge."""
    data = b""
    while data := data or next(chunks, b""):
        if not (data := data.lstrip(b"\0")):  # members may be padded
            continue
        member = codec.decompressor()
        while not member.eof:
            if member.needs_input and not (data := data or next(chunks, b"")):
                raise DamageError(f"the {codec.name} data is cut short")
            try:
                output = member.decompress(data, CHUNK)
            except Exception as error:  # each library has its own type, and none does I/O
                raise DamageError(f"the {codec.name} data is corrupt ({error})") from error
            data = b""
            if output:
                yield output
        data = member.unused_data


def may_be_compressed(path: str, head: bytes = b"") -> bool:
    return bool(codec_named_by(path)) or any(head.startswith(codec.magics) for codec in CODECS)
