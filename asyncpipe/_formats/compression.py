"""Recognising compressed data, and decompressing and compressing it a little at a time.

The file classes of the standard library will not do: those for bz2 and xz take a damaged second
member for the end of the file, their errors cannot be told from those of the disk, and none can go
on with a file that another process began.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .._checks import require
from .._storage import DamageError

try:
    from isal import isal_zlib
except ImportError:  # it has no wheel for this platform
    isal_zlib = None  # type: ignore[assignment]

CHUNK_BYTES = 64 * 1024


class _ZlibDecompressor:
    """Decompresses one gzip or zlib member, with the interface of `bz2.BZ2Decompressor`."""

    def __init__(self, wbits: int) -> None:
        self._inner = zlib.decompressobj(wbits)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        inner = self._inner
        output = inner.decompress(inner.unconsumed_tail + data, max_length)
        self.needs_input = len(output) < max_length
        self.eof, self.unused_data = inner.eof, inner.unused_data
        return output


class _IsalDecompressor(_ZlibDecompressor):
    """Decompresses one gzip member with ISA-L, which is faster than zlib.

    ISA-L misreads a header that comes in pieces, and ignores unknown flags. So input is held back
    until zlib has got past the header.
    """

    _MOST_HELD = 1024 * 1024

    def __init__(self) -> None:
        super().__init__(31)
        self._probe, self._inner = self._inner, isal_zlib.decompressobj(31)  # type: ignore[assignment]
        self._held: bytearray | None = bytearray()

    def decompress(self, data: bytes, max_length: int) -> bytes:
        if self._held is not None:
            self._held += data
            if not (self._probe.decompress(data, 1) or self._probe.eof):
                if len(self._held) > self._MOST_HELD:
                    raise ValueError("the header is too long")
                return b""
            data, self._held = bytes(self._held), None
        return super().decompress(data, max_length)


class _ZstdDecompressor:
    """Decompresses one zstd frame, with the interface of `bz2.BZ2Decompressor`.

    zstandard cannot limit its output, so it gets its input in small pieces.
    """

    _INPUT_BYTES = 512  # expands to 16 MiB at the very most
    _LARGEST_WINDOW = 2**31  # as `--long=31` writes; only what has been expanded takes memory

    def __init__(self) -> None:
        zstandard = require("zstandard", needed_for="reading zstd", extra="zstd")
        window = min(self._LARGEST_WINDOW, 2**zstandard.WINDOWLOG_MAX)
        self._inner = zstandard.ZstdDecompressor(max_window_size=window).decompressobj()
        self._input = memoryview(b"")
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        rest, output = self._input or memoryview(data), b""
        while rest and not output and not self._inner.eof:
            output, rest = (
                self._inner.decompress(rest[: self._INPUT_BYTES]),
                rest[self._INPUT_BYTES :],
            )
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


class CompressionCodec(NamedTuple):
    """A kind of compression: how its files are named and start, and how to decompress them."""

    name: str
    extensions: tuple[str, ...]
    magics: tuple[bytes, ...]
    decompressor: Callable[[], Any]


_BZ2_MAGICS = tuple(
    b"BZh%d%b" % (level, block) for level in range(1, 10) for block in (b"1AY&SY", b"\x17rE8P\x90")
)
# A frame of data, or one of the sixteen kinds of skippable frame, in which tools keep metadata.
_ZSTD_MAGICS = (b"\x28\xb5\x2f\xfd", *(b"%c\x2a\x4d\x18" % kind for kind in range(0x50, 0x60)))
_GZIP = CompressionCodec(
    "gzip", (".gz", ".gzip", ".tgz"), (b"\x1f\x8b\x08",), lambda: _ZlibDecompressor(31)
)
CODECS = (
    _GZIP,
    CompressionCodec("bz2", (".bz2", ".tbz2"), _BZ2_MAGICS, _bz2),
    CompressionCodec("xz", (".xz", ".txz"), (b"\xfd7zXZ\x00",), _xz),
    CompressionCodec(
        "zstd",
        (".zst", ".zstd", ".tzst"),
        _ZSTD_MAGICS,
        _ZstdDecompressor,
    ),
)
# TensorFlow writes this too. Its magic number is too weak to look for in other formats.
ZLIB = CompressionCodec(
    "zlib", (), (b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda"), lambda: _ZlibDecompressor(15)
)


def codec_named_by(path: str) -> CompressionCodec | None:
    return next((codec for codec in CODECS if path.lower().endswith(codec.extensions)), None)


def decompress_chunks(codec: CompressionCodec, chunks: Iterator[bytes]) -> Iterator[bytes]:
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
                output = member.decompress(data, CHUNK_BYTES)
            except Exception as error:  # each library has its own type, and none does I/O
                raise DamageError(f"the {codec.name} data is corrupt ({error})") from error
            data = b""
            if output:
                yield output
        data = member.unused_data


def decompress_with_isal(
    codec: CompressionCodec, chunks: Iterator[bytes], again: Callable[[], Iterator[bytes]]
) -> Iterator[bytes]:
    """Like `decompress_chunks`, but faster for gzip. `again` must give the same chunks anew.

    ISA-L gives up on damaged gzip a little sooner than zlib does. So zlib then reads the file from
    its start, and decides what more comes out and what is wrong.
    """
    if codec is not _GZIP or isal_zlib is None:
        yield from decompress_chunks(codec, chunks)
        return
    given = given_crc = 0
    try:
        for data in decompress_chunks(codec._replace(decompressor=_IsalDecompressor), chunks):
            given, given_crc = given + len(data), isal_zlib.crc32(data, given_crc)
            yield data
        return
    except DamageError as error:
        damage = str(error)
    crc = 0
    for data in decompress_chunks(codec, again()):
        old, new = data[:given], data[given:]
        given, crc = given - len(old), isal_zlib.crc32(old, crc)
        if new and crc != given_crc:
            break
        if new:
            yield new
    if given or crc != given_crc:  # it is no longer the same file
        raise DamageError(damage)


def may_be_compressed(path: str, head: bytes = b"") -> bool:
    return bool(codec_named_by(path)) or any(head.startswith(codec.magics) for codec in CODECS)


class Compressor:
    """Compresses one file, in a way that another process can continue. This base only copies.

    After `flush`, the output so far and `state`, which is JSON, are all that it takes to go on.
    """

    # Less than this is better held back: a file of few records then needs no compressor's memory.
    least_input = 0

    def __init__(self, state: Any = None) -> None:
        self.state = state

    @staticmethod
    def check_installed() -> None:
        """Raise if a package is missing."""

    @property
    def memory(self) -> int:
        """About how many bytes it holds until the next flush."""
        return 0

    def compress(self, data: bytes) -> bytes:
        return data

    def flush(self) -> bytes:
        return b""

    def finish(self) -> bytes:
        return b""


class _GzipCompressor(Compressor):
    """Writes a single gzip member, whose checksum and length so far are the state.

    A member for each flush would be simpler, but `tarfile` reads only the first member of a stream,
    and so does webdataset. Instead a flush ends a block of deflate on a whole byte, where the
    blocks of a new compressor can follow.
    """

    _HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # deflate, with no name, time or system
    _LAST_BLOCK = b"\x03\0"  # an empty one
    least_input = 128 * 1024
    _deflater: Any = None

    @property
    def memory(self) -> int:
        return 512 * 1024 if self._deflater else 0

    def compress(self, data: bytes) -> bytes:
        library: Any = isal_zlib or zlib
        self._deflater = self._deflater or library.compressobj(wbits=-15)
        header, (crc, size) = b"" if self.state else self._HEADER, self.state or (0, 0)
        self.state = [library.crc32(data, crc), (size + len(data)) % 2**32]
        return header + bytes(self._deflater.compress(data))

    def flush(self) -> bytes:
        deflater, self._deflater = self._deflater, None
        return deflater.flush((isal_zlib or zlib).Z_SYNC_FLUSH) if deflater else b""

    def finish(self) -> bytes:
        start = self.flush() if self.state else self._HEADER
        return start + self._LAST_BLOCK + struct.pack("<II", *self.state or (0, 0))


class _ZstdCompressor(Compressor):
    """Writes a zstd frame for each flush. The state says whether there is one yet."""

    least_input = 128 * 1024
    _frame: Any = None

    @staticmethod
    def check_installed() -> None:
        require("zstandard", needed_for="writing zstd", extra="zstd")

    @property
    def memory(self) -> int:
        return 4 * 1024 * 1024 if self._frame else 0

    def compress(self, data: bytes) -> bytes:
        import zstandard

        self._frame = self._frame or zstandard.ZstdCompressor(write_checksum=True).compressobj()
        self.state = True
        return bytes(self._frame.compress(data))

    def flush(self) -> bytes:
        frame, self._frame = self._frame, None
        return frame.flush() if frame else b""

    def finish(self) -> bytes:
        # An empty file is not valid zstd, so it gets an empty frame.
        return (b"" if self.state else self.compress(b"")) + self.flush()


COMPRESSORS = {"": Compressor, ".gz": _GzipCompressor, ".zst": _ZstdCompressor}  # by a name's end
