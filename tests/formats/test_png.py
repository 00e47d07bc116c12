"""A PNG gives all its rows or an error, whatever its header claims and its metadata holds."""

import itertools
import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageFile

from asyncpipe import DataError
from asyncpipe.formats import decode_image

# The pass of an interlaced image in which each pixel of a tile of 8 by 8 comes.
TILE = ["16462646", "7" * 8, "56565656", "7" * 8, "36463646", "7" * 8, "56565656", "7" * 8]
LARGE = b" " * 2_000_000


def chunk(kind, content):
    return len(content).to_bytes(4) + kind + content + zlib.crc32(kind + content).to_bytes(4)


def png(width, height, rows, *, bits=8, colour=0, interlace=0, before=b"", after=b""):
    header = chunk(b"IHDR", struct.pack(">IIBBxxB", width, height, bits, colour, interlace))
    pixels = zlib.compress(b"".join(b"\0" + row for row in rows))
    data = chunk(b"IDAT", pixels[:5]) + chunk(b"IDAT", pixels[5:])
    return b"\x89PNG\r\n\x1a\n" + header + before + data + after + chunk(b"IEND", b"")


@pytest.mark.parametrize("level", [0, 255])
@pytest.mark.parametrize(
    ("bits", "colour", "row_bytes"),
    [(1, 0, 2), (8, 0, 9), (16, 0, 18), (8, 2, 27), (4, 3, 5), (8, 4, 18), (16, 6, 72)],
)
def test_missing_rows_are_an_error_and_black_ones_are_not(bits, colour, row_bytes, level):
    palette = chunk(b"PLTE", bytes(45) + b"\xff" * 3) if colour == 3 else b""
    rows, options = [bytes([level]) * row_bytes], {"bits": bits, "colour": colour}
    assert (decode_image(png(9, 100, rows * 100, **options, before=palette)) == level).all()
    for count in 20, 99:
        with pytest.raises(DataError, match="cut short"):
            decode_image(png(9, 100, rows * count, **options, before=palette))


@pytest.mark.parametrize(("width", "height"), [*itertools.product([2, 5, 16], [1, 3, 9])])
def test_an_interlaced_image_needs_all_its_passes(width, height):
    counts = [
        sum(TILE[y % 8][x % 8] == number for x in range(width))
        for number in "1234567"
        for y in range(height)
    ]
    rows = [b"\xff" * count for count in counts if count]
    assert (decode_image(png(width, height, rows, interlace=1)) == 255).all()
    with pytest.raises(DataError, match=r"cut short|truncated"):
        decode_image(png(width, height, rows[:-1], interlace=1))


def test_a_large_black_image_is_whole():
    assert not decode_image(png(3000, 3000, [bytes(3000)] * 3000), size=8, mode="L").any()


@pytest.mark.parametrize(
    "data",
    [png(1, 190_000_000, [b"\0"]), png(14_000, 14_000, []), b"P5 1 190000000 255 x"],
    ids=["thin", "square", "another format"],
)
def test_a_tiny_file_that_claims_a_huge_image_is_refused_undecoded(data, monkeypatch):
    monkeypatch.setattr(ImageFile.ImageFile, "load", lambda image: pytest.fail("it is decoded"))
    with pytest.raises(DataError, match="cannot hold"):
        decode_image(data)


@pytest.mark.parametrize("place", ["before", "after"])
@pytest.mark.parametrize(
    ("kind", "start"),
    [(b"zTXt", b"workflow\0\0"), (b"iTXt", b"prompt\0\1\0\0\0"), (b"iCCP", b"profile\0\0")],
)
def test_large_metadata_is_no_obstacle(kind, start, place):
    data = png(2, 1, [b"\1\2"], **{place: chunk(kind, start + zlib.compress(LARGE))})
    assert decode_image(data, mode="L").tolist() == [[1, 2]]


def turned_exif():
    exif = Image.Exif()
    exif[0x0112] = 6
    return b"\nexif\n0\n" + exif.tobytes().hex().encode()


XMP = b'<x tiff:Orientation="6"/>'


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        (b"iTXt", b"XML:com.adobe.xmp\0\0\0en\0\0" + XMP),
        (b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(LARGE + XMP)),
        (b"tEXt", b"Raw profile type exif\0" + turned_exif()),
        (b"zTXt", b"Raw profile type exif\0\0" + zlib.compress(turned_exif() + LARGE)),
    ],
    ids=range(4),
)
def test_an_orientation_in_text_is_still_applied(kind, content):
    pixels = decode_image(png(2, 1, [b"\1\2"], before=chunk(kind, content)), mode="L")
    assert np.array_equal(pixels, [[1], [2]])
