"""What we check and mend in a PNG ourselves, because Pillow gets it wrong for our purposes.

Pillow fills in the rows that a PNG lacks, and it refuses a sound image that has large metadata.
"""

import struct
import zlib
from collections.abc import Iterator

from .compression import CHUNK_BYTES

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
MOST_EXPANSION = 1032  # deflate cannot make more bytes than this out of one

_CHUNK_START = struct.Struct(">I4s")  # the length of its content, and its type
_IMAGE_HEADER = struct.Struct(">IIBB2xB")  # width, height, bits, colour type and interlacing
_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
# Each pass of an interlaced image: its first column and row, and the steps to the next ones.
_PASSES = (
    *((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4)),
    *((0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2)),
)
_METADATA = (b"tEXt", b"zTXt", b"iTXt", b"iCCP")
_ORIENTATION_KEYWORDS = (b"exif", b"Raw profile type exif", b"XML:com.adobe.xmp")
_MOST_ORIENTATION_BYTES = 16 * 1024 * 1024


def without_metadata(data: bytes) -> bytes:
    """Drop the texts and the colour profile, of which Pillow takes at most a megabyte compressed.

    Texts that may state the orientation stay, and are stored uncompressed.
    """
    pieces, kept_from, room = [], 0, _MOST_ORIENTATION_BYTES
    for kind, start, end in _chunks(data):
        if kind in _METADATA:
            pieces.append(data[kept_from : start - _CHUNK_START.size])
            kept_from = end + 4
            if room > 0 and kind != b"iCCP":
                pieces.append(_orientation_chunk(kind, data[start:end], room))
                room -= len(pieces[-1])
    return b"".join([*pieces, data[kept_from:]])


def _orientation_chunk(kind: bytes, content: bytes, most_bytes: int) -> bytes:
    keyword, _, text = content.partition(b"\0")
    if keyword not in _ORIENTATION_KEYWORDS:
        return b""
    fields = b""
    if kind == b"iTXt":  # a flag and a method of compression, a language and a translated keyword
        is_compressed, text, fields = any(text[:1]), text[2:].split(b"\0", 2)[-1], bytes(4)
    elif is_compressed := kind == b"zTXt":
        kind, text = b"tEXt", text[1:]
    try:
        text = zlib.decompressobj().decompress(text, most_bytes) if is_compressed else text
    except zlib.error:
        return b""
    body = b"".join((kind, keyword, b"\0", fields, text[:most_bytes]))
    return (len(body) - len(kind)).to_bytes(4) + body + zlib.crc32(body).to_bytes(4)


def check_claimed_size(data: bytes) -> None:
    """Raise `ValueError` if the file is too small to hold the pixels that its header claims."""
    if (needed := _pixel_bytes(data)) > MOST_EXPANSION * len(data):
        raise ValueError(f"it is cut short: its pixels take {needed} bytes, which it cannot hold")


def check_all_rows(data: bytes) -> None:
    """Raise `ValueError` if the compressed pixels end before the image does."""
    inflater, needed, found = zlib.decompressobj(), _pixel_bytes(data), 0
    for kind, start, end in _chunks(data):
        for at in range(start, end, CHUNK_BYTES) if kind == b"IDAT" else ():
            piece = data[at : min(at + CHUNK_BYTES, end)]
            while found < needed and (rows := inflater.decompress(piece, CHUNK_BYTES)):
                found, piece = found + len(rows), inflater.unconsumed_tail
    if found < needed:
        raise ValueError(f"it is cut short: it has {found} of the {needed} bytes of its pixels")


def _pixel_bytes(data: bytes) -> int:
    """The size of the pixels before compression. Each row starts with a byte for its filter."""
    start = next(start for kind, start, _ in _chunks(data) if kind == b"IHDR")
    width, height, bits, colour, is_interlaced = _IMAGE_HEADER.unpack_from(data, start)
    total = 0
    for left, top, across, down in _PASSES if is_interlaced else [(0, 0, 1, 1)]:
        if columns := len(range(left, width, across)):
            row_bytes = 1 + (columns * bits * _CHANNELS[colour] + 7) // 8
            total += len(range(top, height, down)) * row_bytes
    return total


def _chunks(data: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Yield each chunk's type, and where its content starts and ends."""
    at, kind = len(PNG_SIGNATURE), b""
    while kind != b"IEND" and at + _CHUNK_START.size <= len(data):
        length, kind = _CHUNK_START.unpack_from(data, at)
        start = at + _CHUNK_START.size
        yield kind, start, min(start + length, len(data))
        at = start + length + 4  # past its checksum
