"""`decode_image`, held against Pillow, with and without the libraries that make it fast."""

import functools
import importlib.util
import io
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

import asyncpipe
from asyncpipe import DataError
from asyncpipe._formats import images
from asyncpipe.formats import decode_image

BILINEAR = Image.Resampling.BILINEAR


@pytest.fixture(params=["", "cykooz_resizer", "cykooz_resizer simplejpeg"])
def any_libraries(request, monkeypatch):
    for missing in request.param.split():
        monkeypatch.setitem(sys.modules, missing, None)
    images.if_installed.cache_clear()
    yield
    images.if_installed.cache_clear()


@functools.cache
def photo():
    folder = Path(importlib.util.find_spec("sklearn").origin).parent / "datasets" / "images"
    with Image.open(folder / "china.jpg") as image:
        return image.crop((100, 120, 261, 237))


def encoded(image, format="JPEG", **options):
    image.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def by_pillow(data, mode="RGB"):
    with Image.open(io.BytesIO(data)) as image:
        return ImageOps.exif_transpose(image).convert("RGBA").convert(mode)


def assert_close(pixels, expected, levels=2):
    expected = np.asarray(expected)
    assert (pixels.dtype, pixels.shape) == (np.uint8, expected.shape)
    assert pixels.flags.c_contiguous and pixels.flags.writeable
    assert np.abs(pixels.astype(int) - expected).mean() <= levels


def assert_as_pillow(data, mode="RGB"):
    image = by_pillow(data, mode)
    assert_close(decode_image(data, mode=mode), image, 0.5)
    for height, width in (40, 56), (150, 31):
        decode = functools.partial(decode_image, data, size=(height, width), mode=mode)
        assert_close(decode(), image.resize((width, height), BILINEAR))
        assert_close(decode(crop="center"), ImageOps.fit(image, (width, height), BILINEAR))


@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize(
    ("format", "stored", "options"),
    [
        ("JPEG", "RGB", {}),
        ("JPEG", "RGB", {"subsampling": "4:4:4"}),
        ("JPEG", "RGB", {"subsampling": "4:2:2"}),
        ("JPEG", "RGB", {"progressive": True}),
        ("JPEG", "RGB", {"keep_rgb": True}),
        ("JPEG", "L", {}),
        ("JPEG", "CMYK", {}),
        *[("PNG", stored, {}) for stored in ("RGB", "RGBA", "L", "LA", "P", "1")],
        ("PNG", "P", {"transparency": bytes(range(200))}),
        ("WEBP", "RGB", {}),
        ("WEBP", "RGBA", {"lossless": True, "method": 0}),
        ("GIF", "P", {"transparency": 3}),
        ("BMP", "RGB", {}),
        ("TGA", "RGB", {}),
        ("TIFF", "CMYK", {}),
        ("TIFF", "F", {}),
    ],
)
def test_every_format_agrees_with_pillow(any_libraries, format, stored, options, mode):
    image = photo().convert(stored)
    if "A" in stored:
        image.putalpha(Image.linear_gradient("L").resize(image.size))
    assert_as_pillow(encoded(image, format, **options), mode)


@pytest.mark.parametrize(("format", "dtype"), [("PNG", "<u2"), ("TIFF", ">u2"), ("PPM", "<u2")])
def test_sixteen_bits_are_scaled_and_not_clipped(format, dtype):
    grey = photo().convert("L")
    data = encoded(Image.fromarray((np.asarray(grey, int) * 257).astype(dtype)), format)
    assert_close(decode_image(data, mode="L"), grey, 0)
    assert_close(decode_image(data), grey.convert("RGB"), 0)


def test_lab_gives_grey_too():
    data = encoded(photo().convert("LAB"), "TIFF")
    assert_close(decode_image(data, mode="L"), photo().convert("L"))


def tagged(orientation, format="JPEG"):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return encoded(photo(), format, exif=exif)


@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_image_is_turned_upright_before_it_is_cropped(any_libraries, orientation, format):
    data = tagged(orientation, format)
    assert decode_image(data).shape == ((117, 161, 3) if orientation < 5 else (161, 117, 3))
    assert_as_pillow(data)
    turned, upright = (
        decode_image(each, size=(40, 56), crop="random", rng=np.random.default_rng(orientation))
        for each in (data, encoded(by_pillow(data), "BMP"))
    )
    assert_close(turned, upright, 0.5)


@pytest.mark.filterwarnings("ignore:.*EXIF")
def test_broken_exif_is_passed_over():
    expected = by_pillow(encoded(photo()))
    for data in tagged(0), tagged(9), encoded(photo(), exif=b"Exif\0\0nonsense"):
        assert_close(decode_image(data), expected, 0.5)


@pytest.mark.parametrize("reduction", [2, 4, 6, 8, 16, 32, 100])
def test_fine_print_stays_within_the_tolerance_at_every_reduction(any_libraries, reduction):
    dots = np.random.default_rng(0).integers(0, 2, (167, 215), np.uint8) * 255
    data = encoded(Image.fromarray(dots.repeat(3, 0).repeat(3, 1)))
    side = 501 // reduction
    expected = ImageOps.fit(by_pillow(data), (side, side), BILINEAR)
    assert_close(decode_image(data, size=side, crop="center"), expected)


def test_images_and_sizes_of_any_shape(any_libraries):
    rng = np.random.default_rng(0)
    for _ in range(150):
        width, height, *size = rng.choice([1, 2, 3, 7, 16, 33, 161], 4).tolist()
        data = encoded(photo().resize((width, height)))
        image = by_pillow(data)
        assert_close(decode_image(data), image, 0.5)
        assert_close(decode_image(data, size=size), image.resize(size[::-1], BILINEAR))
        fitted = ImageOps.fit(image, size[::-1], BILINEAR)
        assert_close(decode_image(data, size=size, crop="center"), fitted)
        assert decode_image(data, size=size, crop="random", rng=rng).shape == (*size, 3)


def random_boxes(height, width, count):
    """Read each box off an image whose pixels hold their own row and column."""
    places = np.stack([*np.indices((height, width)), np.zeros((height, width))], axis=-1)
    data, rng = encoded(Image.fromarray(places.astype(np.uint8)), "BMP"), np.random.default_rng(0)
    crops = [decode_image(data, size=128, crop="random", rng=rng) for _ in range(count)]
    corners = np.array([[*crop[0, 0, :2], *crop[-1, -1, :2]] for crop in crops], float)
    return *corners[:, :2].T, *(corners[:, 2:] - corners[:, :2] + 1).T


def test_random_boxes_cover_their_range_and_stay_in_it():
    top, left, height, width = random_boxes(200, 250, 300)
    area, aspect = height * width / (200 * 250), width / height
    assert 0.075 < area.min() < 0.1 and 0.9 < area.max() <= 1
    assert 0.73 < aspect.min() < 0.78 and 1.29 < aspect.max() < 1.37
    assert max(top.min(), left.min()) < 2 and top.max() > 100 and left.max() > 140


def test_a_thin_image_gives_its_largest_box_anywhere():
    _, left, height, width = random_boxes(12, 250, 30)
    assert set(height) == {12} and set(width) <= {16, 17} and np.ptp(left) > 150


def test_crops_follow_the_seed_at_any_concurrency():
    def crops(seed, concurrency):
        pipe = asyncpipe.source([encoded(photo())] * 12).random_map(
            lambda data, rng: decode_image(data, size=8, crop="random", rng=rng).tobytes(),
            seed=seed,
            concurrency=concurrency,
        )
        return list(pipe)

    assert crops(0, 1) == crops(0, 3)
    assert len({*crops(0, 1), *crops(1, 1)}) == 24
    assert len({decode_image(encoded(photo()), size=8, crop="random").tobytes() for _ in "abc"}) > 1


def test_the_content_counts_and_not_the_name_or_the_type(tmp_path):
    (path := tmp_path / "misnamed.jpg").write_bytes(data := encoded(photo(), "PNG"))
    for each in path, str(path), bytearray(data), memoryview(data):
        assert_close(decode_image(each), photo(), 0)


@pytest.mark.parametrize(
    ("format", "options"),
    [("JPEG", {}), ("JPEG", {"progressive": True}), ("PNG", {}), ("WEBP", {}), ("GIF", {})],
)
def test_cut_data_is_an_error_wherever_the_crop_lies(any_libraries, format, options):
    data, rng = encoded(photo(), format, **options), np.random.default_rng(0)
    for end in [*range(40), *range(40, len(data) - 30, len(data) // 25)]:
        with pytest.raises(DataError, match=f"an image of {end} bytes"):
            decode_image(data[:end], size=4, crop="random", rng=rng)


def test_a_jpeg_with_a_hole_is_an_error():
    pytest.importorskip("simplejpeg")
    data = encoded(photo())
    with pytest.raises(DataError, match="premature end"):
        decode_image(data[: len(data) // 2] + data[-200:])


def test_harmless_bytes_in_and_after_a_jpeg_are_borne(any_libraries):
    data = encoded(photo())
    for odd in data + b"trailer", data.replace(b"\xff\xdb", b"\0\0\xff\xdb", 1):
        assert_close(decode_image(odd), by_pillow(data), 0.5)


@pytest.mark.filterwarnings("ignore:::PIL")
@pytest.mark.parametrize("format", ["JPEG", "PNG", "WEBP", "GIF", "BMP"])
def test_damage_gives_an_image_or_a_data_error(format):
    data, rng = encoded(photo().resize((24, 16)), format), np.random.default_rng(0)
    outcomes = set()
    for _ in range(150):
        damaged = bytearray(data)
        damaged[int(len(data) * rng.random() ** 3)] = rng.integers(256)
        try:
            outcomes.add(decode_image(damaged, size=8, max_pixels=10_000).shape)
        except DataError:
            outcomes.add("refused")
    assert "refused" in outcomes and outcomes <= {"refused", (8, 8, 3)}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "it is empty"),
        (b"<html>Not Found</html>", "no image format starts with b'<html>"),
        (b"\xff\xd8\xff", "its JPEG header is cut"),
    ],
)
def test_an_error_names_the_file_and_the_cause(tmp_path, content, words):
    (path := tmp_path / "a.jpg").write_bytes(content)
    with pytest.raises(DataError, match=f"a.jpg: {words}") as caught:
        decode_image(path)
    assert caught.value.path == str(path)


@pytest.mark.parametrize(
    ("mode", "format", "options"),
    [
        ("RGBA", "PNG", {}),
        ("LA", "PNG", {}),
        ("RGBA", "WEBP", {"lossless": True}),
        ("RGBA", "TIFF", {}),
        ("P", "PNG", {"transparency": 1}),
        ("P", "GIF", {"transparency": 1}),
        ("L", "PNG", {"transparency": 1}),
        ("I;16", "PNG", {"transparency": 1}),
        ("RGB", "PNG", {"transparency": (1, 0, 0)}),
    ],
)
def test_a_black_drawing_is_laid_over_the_background(mode, format, options):
    image = Image.new(mode, (2, 1), 1 if options.get("transparency") else 0)
    image.putpixel((0, 0), {"RGBA": (0, 0, 0, 255), "LA": (0, 255)}.get(mode, 0))
    if mode == "P":
        image.putpalette([0, 0, 0, 1, 0, 0])
    data = encoded(image, format, **options)
    assert decode_image(data).max() <= 1
    assert decode_image(data, background=(9, 99, 199)).tolist() == [[[0, 0, 0], [9, 99, 199]]]
    assert decode_image(data, background="white", mode="L").tolist() == [[0, 255]]


def test_the_background_shows_through_before_resizing(any_libraries):
    data = encoded(Image.new("RGBA", (9, 9), (0, 0, 0, 51)), "PNG")
    assert_close(decode_image(data, size=4, background="#fff"), np.full((4, 4, 3), 204), 0)


@pytest.mark.parametrize("format", ["JPEG", "PNG"])
def test_a_background_leaves_an_opaque_image_alone(format):
    data = encoded(photo(), format)
    assert_close(decode_image(data, background="red"), decode_image(data), 0)


def test_a_tiff_that_lacks_strips_is_not_padded():
    heights = (struct.pack("<HHII", 257, 4, 1, rows) for rows in (20, 100))
    with pytest.raises(DataError, match="it has 600 of 30x100 pixels"):
        decode_image(encoded(Image.new("L", (30, 20)), "TIFF").replace(*heights))


def test_a_missing_file_is_no_data_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        decode_image(tmp_path / "a.jpg")


def test_an_oversized_image_is_refused_by_its_header():
    jpeg, png = bytearray(encoded(photo())), bytearray(encoded(photo(), "PNG"))
    struct.pack_into(">HH", jpeg, jpeg.index(b"\xff\xc0") + 5, 60_000, 60_000)
    struct.pack_into(">II", png, 16, 60_000, 60_000)
    struct.pack_into(">I", png, 29, zlib.crc32(png[12:29]))
    for data in jpeg, png:
        with pytest.raises(DataError, match="60000x60000 pixels, and max_pixels is 200000000"):
            decode_image(data, size=8)


@pytest.mark.parametrize("format", ["JPEG", "PNG"])
def test_max_pixels_stands_in_for_the_limit_of_pillow(any_libraries, format, monkeypatch):
    data = encoded(photo(), format)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert decode_image(data, size=100, max_pixels=161 * 117).shape == (100, 100, 3)
    with pytest.raises(DataError, match="max_pixels"):
        decode_image(data, max_pixels=161 * 117 - 1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"size": 0}, ValueError, "size must be at least 1"),
        ({"size": 2.5}, TypeError, "size must be an integer"),
        ({"size": (8, 8, 3)}, ValueError, r"\(height, width\)"),
        ({"crop": "center"}, ValueError, "size must be given"),
        ({"crop": "centre", "size": 8}, ValueError, "crop must be one of"),
        ({"mode": "RGBA"}, ValueError, "mode must be one of"),
        ({"background": 255}, TypeError, "background must be a colour"),
        ({"background": "whit"}, ValueError, "background must be a colour"),
        ({"background": "#ffffff80"}, ValueError, "background must be a colour"),
        ({"background": (0, 0, 256)}, ValueError, "background must be a colour"),
        ({"background": (1.0, 1.0, 1.0)}, TypeError, "background must be an integer"),
        ({"rng": 0}, TypeError, "rng must be a numpy Generator"),
        ({"max_pixels": 0}, ValueError, "max_pixels must be at least 1"),
        ({"data": {"jpg": b""}}, TypeError, "bytes or a local path"),
        ({"data": "s3://bucket/a.jpg?secret"}, ValueError, r"got a URL \(s3://...\)$"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words) as caught:
        decode_image(**{"data": encoded(photo()), **options})
    assert not isinstance(caught.value, DataError)


def test_without_pillow_the_error_names_the_extra():
    script = "import sys, asyncpipe; sys.modules['PIL'] = None; asyncpipe.formats.decode_image(b'')"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    last = ended.stderr.splitlines()[-1]
    assert last.startswith("ModuleNotFoundError") and "asyncpipe[images]" in last
