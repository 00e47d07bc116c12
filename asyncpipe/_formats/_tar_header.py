"""The 512 bytes before each member of a tar archive.

`tarfile` converts every field in Python. That was most of the time that a reader of images held
the GIL, and so kept the decoding threads waiting.
"""

import struct
import tarfile
import zlib
from typing import NamedTuple

_FIELDS = struct.Struct("100s24x12s12x8sc188x155s")
_BLANK_CHECKSUM = 8 * ord(" ")  # what its own field counts as


class Header(NamedTuple):
    name: str
    size: int
    type: bytes


def parse_header(block: bytes) -> Header:
    """Raise `ValueError` if it is none."""
    name, size, checksum, kind, prefix = _FIELDS.unpack_from(block)
    if not _adds_up_to(_number(checksum) - _BLANK_CHECKSUM, block[:148] + block[156:]):
        raise ValueError("bad checksum")
    name = _text(name)
    if kind == tarfile.AREGTYPE and name.endswith("/"):  # how the oldest format marks a folder
        kind = tarfile.DIRTYPE
    if prefix[0] and kind not in tarfile.GNU_TYPES:
        name = f"{_text(prefix)}/{name}"
    return Header(name, _number(size), kind)


def _adds_up_to(total: int, data: bytes) -> bool:
    # Adler-32's low half is the sum of the bytes, for as many as these without wrapping.
    unsigned = sum(zlib.adler32(half, 0) & 0xFFFF for half in (data[:256], data[256:]))
    return total == unsigned or total == sum(memoryview(data).cast("b"))  # as old Sun tars add


def _number(field: bytes) -> int:
    """Octal digits, or GNU's base 256 after a mark for its sign."""
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    if field[0] == 0xFF:
        return int.from_bytes(field, signed=True)
    try:
        return int(field.partition(b"\0")[0].strip() or b"0", 8)
    except ValueError:
        raise ValueError("invalid header") from None


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode(errors="surrogateescape")
