"""The quick way through a grey or colour JPEG. `None` always means: leave it to Pillow."""

from __future__ import annotations

import struct

from ._geometry import Pixels, Shape
from ._libraries import if_installed

_SEGMENT = struct.Struct(">HHBHHB")  # a marker, a length, and what follows them in a frame header
_FRAMES = (0xFFC0, 0xFFC1, 0xFFC2)  # baseline, extended and progressive
_SCAN = 0xFFDA
# Tables, the restart interval, comments, and application data but for APP1: EXIF or XMP.
_PASSED_OVER = frozenset({0xFFC4, 0xFFDB, 0xFFDD, 0xFFFE, 0xFFE0, *range(0xFFE2, 0xFFF0)})

# What libjpeg says when pixels are lost. It would fill them in, and Pillow lets it.
_DAMAGE = ("premature end", "bad huffman code", "bad arithmetic code", "instead of rst")


def shape_if_plain(data: bytes) -> Shape | None:
    """Return the shape of a JPEG that states no orientation.

    Pillow parses all of a header in Python, which is a tenth of the work on a small photograph.
    """
    at, shape = 2, None
    while data.startswith(b"\xff\xd8") and at + _SEGMENT.size <= len(data):
        marker, length, bits, height, width, channels = _SEGMENT.unpack_from(data, at)
        if marker == _SCAN:
            return shape
        if marker in _FRAMES and not shape and bits == 8 and channels in (1, 3) and height * width:
            shape = (height, width)
        elif marker not in _PASSED_OVER:
            break
        at += 2 + length
    return None


def decode(data: bytes, shape: Shape, mode: str, most_shrink: float) -> tuple[Pixels, int] | None:
    """Return the pixels, and the factor by which the decoder has made them smaller."""
    if (simplejpeg := if_installed("simplejpeg")) is None:
        return None
    shrink = 1
    while shrink * 2 <= min(most_shrink, 8):  # libjpeg has vector code for these factors only
        shrink *= 2
    try:
        pixels: Pixels = simplejpeg.decode_jpeg(
            data,
            "GRAY" if mode == "L" else "RGB",
            min_height=-(-shape[0] // shrink),
            min_width=-(-shape[1] // shrink),
        )
    except ValueError as error:
        if any(words in str(error).lower() for words in _DAMAGE):
            raise
        return None  # Pillow bears with harmless departures from the format
    return pixels[..., 0] if mode == "L" else pixels, shrink
