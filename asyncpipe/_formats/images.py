"""`decode_image`: from a file's bytes to an upright, cropped and resized array.

Pillow can do all of it. simplejpeg and cykooz-resizer only add speed, and are used if installed,
since they lack wheels for some platforms.
"""

from __future__ import annotations

import functools
import importlib
import io
import math
import os
import struct
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, NoReturn, TypeAlias

from .. import _checks
from .._errors import DataError, show
from .parser_internals import pillow, pillow_readers
from .png import MOST_EXPANSION, PNG_SIGNATURE, check_all_rows, check_claimed_size, without_metadata

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from PIL.Image import Image

# The JPEG decoder shrinks cheaply, but with another filter. It leaves this factor to ours: with
# less, photographs still come within 2 levels of Pillow, but print and line drawings do not.
_LEFT_TO_THE_FILTER = 4
_LEAST_SIDE = 64  # below this, the pixels that the decoder pads at the edges weigh too much

Pixels: TypeAlias = "NDArray[np.uint8]"
Shape: TypeAlias = tuple[int, int]  # height and width
Colour: TypeAlias = tuple[int, ...]  # red, green and blue

_LEAST_AREA = 0.08
_WIDEST = 4 / 3
_CROP_ATTEMPTS = 10

_ORIENTATION_TAG = 0x0112
_HARMLESS_ROWS = 1 << 20

_JPEG_SEGMENT = struct.Struct(
    ">HHBHHB"
)  # a marker, a length, and what follows them in a frame header
_JPEG_FRAMES = (0xFFC0, 0xFFC1, 0xFFC2)  # baseline, extended and progressive
_JPEG_SCAN = 0xFFDA
# Tables, the restart interval, comments, and application data but for APP1: EXIF or XMP.
_JPEG_IGNORED = frozenset({0xFFC4, 0xFFDB, 0xFFDD, 0xFFFE, 0xFFE0, *range(0xFFE2, 0xFFF0)})

# What libjpeg says when pixels are lost. It would fill them in, and Pillow lets it.
_JPEG_DAMAGE = ("premature end", "bad huffman code", "bad arithmetic code", "instead of rst")


def decode_image(
    data: bytes | bytearray | memoryview | str | os.PathLike[str],
    *,
    size: int | tuple[int, int] | None = None,
    crop: Literal["center", "random"] | None = None,
    rng: np.random.Generator | None = None,
    mode: Literal["RGB", "L"] = "RGB",
    background: str | tuple[int, int, int] | None = None,
    max_pixels: int = 200_000_000,
) -> Pixels:
    """Decode an image, from its bytes or a local path, and turn it upright as its EXIF says.

    The result is a new `uint8` array of height, width and 3 channels, or with `mode="L"` of height
    and width. The GIL is released meanwhile, so threads run in parallel.

    `size` is a side or `(height, width)`. The whole image is stretched to it, unless `crop` is
    `"center"`, for the largest centred box of that shape, or `"random"`, for a box of 8% to 100% of
    the area and an aspect of 3/4 to 4/3. That is drawn from `rng`, or else unseeded.

    A transparent image is laid over the colour `background`, such as `"white"` or
    `(255, 255, 255)`. Without it, the alpha channel is dropped.

    Bad or cut data is a `DataError`. So are more than `max_pixels`, before they are decoded.
    """
    import numpy as np

    wanted = None if size is None else _check_size(size)
    _checks.one_of("mode", mode, ("RGB", "L"))
    if crop is not None:
        _checks.one_of("crop", crop, ("center", "random"))
        if wanted is None:
            raise ValueError(f"size must be given with crop={crop!r}, got None")
    if rng is not None and not hasattr(rng, "random"):
        raise TypeError(f"rng must be a numpy Generator, got {rng!r}")
    max_pixels = _checks.integer("max_pixels", max_pixels)
    colour = None if background is None else _check_colour(background)

    image = _EncodedImage(*_bytes_and_path(data), max_pixels, colour)
    orientation = image.orientation
    if wanted is None:
        pixels, _ = image.pixels(mode)
    else:
        upright = orientation.turn(image.shape)
        if crop == "random":
            box = _random_box(upright, rng or np.random.default_rng())
        elif crop == "center":
            box = _centred_box(upright, wanted[1] / wanted[0])
        else:
            box = _CropBox(0, 0, *upright)
        # Turning comes last, when there are few pixels left to turn.
        pixels = _decode_and_resize(
            image, mode, orientation.stored_box(box, upright), orientation.turn(wanted)
        )
    pixels = orientation.upright(pixels)
    return pixels if pixels.flags.c_contiguous and pixels.flags.writeable else pixels.copy()


def _decode_and_resize(image: _EncodedImage, mode: str, box: _CropBox, size: Shape) -> Pixels:
    height = max(size[0] * _LEFT_TO_THE_FILTER, _LEAST_SIDE)
    width = max(size[1] * _LEFT_TO_THE_FILTER, _LEAST_SIDE)
    pixels, shrink = image.pixels(mode, min(box.height / height, box.width / width))
    if shrink > 1:
        box = _CropBox(*(measure / shrink for measure in box))
    return _resize_box(pixels, box, size)


def _check_size(size: Any) -> Shape:
    sides = size if isinstance(size, (tuple, list)) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"size must be an integer or (height, width), got {size!r}")
    return _checks.integer("size", sides[0]), _checks.integer("size", sides[1])


def _check_colour(background: Any) -> Colour:
    rule = "a colour such as 'white', '#ffffff' or (255, 255, 255)"
    if not isinstance(background, str | tuple | list):
        raise TypeError(f"background must be {rule}, got {background!r}")
    levels: Any = background
    if isinstance(background, str):
        pillow()  # says what to install
        from PIL.ImageColor import getrgb

        try:
            levels = getrgb(background)
        except ValueError:
            levels = ()
    colour = tuple(_checks.integer("a level in background", level, least=0) for level in levels)
    if len(colour) != 3 or max(colour) > 255:
        raise ValueError(f"background must be {rule}, got {background!r}")
    return colour


def _bytes_and_path(data: object) -> tuple[bytes, str | None]:
    if isinstance(data, (bytes, bytearray, memoryview)):
        return bytes(data), None
    if not isinstance(data, str | os.PathLike):
        raise TypeError(f"data must be bytes or a local path, got {show(data)}")
    if "://" in (path := os.fspath(data)) and not os.path.exists(path):
        # The rest of a URL may hold a secret.
        scheme = path.partition("://")[0]
        raise ValueError(f"data must be bytes or a local path, got a URL ({scheme}://...)")
    return Path(path).read_bytes(), path


class _CropBox(NamedTuple):
    """The part of an image that is wanted, in pixels. Its edges may lie inside pixels."""

    top: float
    left: float
    height: float
    width: float


def _centred_box(image: Shape, aspect: float) -> _CropBox:
    """Return the largest centred box that is `aspect` times as wide as high."""
    height, width = min(image[0], image[1] / aspect), min(image[1], image[0] * aspect)
    return _CropBox((image[0] - height) / 2, (image[1] - width) / 2, height, width)


def _random_box(image: Shape, rng: np.random.Generator) -> _CropBox:
    for _ in range(_CROP_ATTEMPTS):
        area = image[0] * image[1] * (1 - (1 - _LEAST_AREA) * rng.random())
        aspect = _WIDEST ** (2 * rng.random() - 1)
        height, width = math.sqrt(area / aspect), math.sqrt(area * aspect)
        if height <= image[0] and width <= image[1]:
            break
    else:  # few draws fit a long, thin image, and maybe none
        aspect = min(max(image[1] / image[0], 1 / _WIDEST), _WIDEST)
        _, _, height, width = _centred_box(image, aspect)
    return _CropBox(
        (image[0] - height) * rng.random(), (image[1] - width) * rng.random(), height, width
    )


class _Orientation(NamedTuple):
    """The steps that turn stored pixels upright, in their order."""

    transposes: bool = False
    flips_rows: bool = False
    flips_columns: bool = False

    def turn(self, shape: Shape) -> Shape:
        """Give the upright shape for a stored one, or the other way round."""
        return (shape[1], shape[0]) if self.transposes else shape

    def stored_box(self, box: _CropBox, upright: Shape) -> _CropBox:
        """Say where a box of the upright image lies in the pixels as they are stored."""
        top, left, height, width = box
        if self.flips_rows:
            top = max(0.0, upright[0] - top - height)
        if self.flips_columns:
            left = max(0.0, upright[1] - left - width)
        return (
            _CropBox(left, top, width, height)
            if self.transposes
            else _CropBox(top, left, height, width)
        )

    def upright(self, pixels: Pixels) -> Pixels:
        if self.transposes:
            pixels = pixels.swapaxes(0, 1)
        return pixels[:: -1 if self.flips_rows else 1, :: -1 if self.flips_columns else 1]


# By the value of the EXIF tag.
_ORIENTATIONS = {
    1: _Orientation(),
    2: _Orientation(flips_columns=True),
    3: _Orientation(flips_rows=True, flips_columns=True),
    4: _Orientation(flips_rows=True),
    5: _Orientation(transposes=True),
    6: _Orientation(transposes=True, flips_columns=True),
    7: _Orientation(transposes=True, flips_rows=True, flips_columns=True),
    8: _Orientation(transposes=True, flips_rows=True),
}


class _EncodedImage:
    """An image file whose header has been read, and whose pixels can be decoded.

    `shape` is that of the pixels as they are stored, before `orientation` is applied.
    """

    def __init__(
        self, data: bytes, path: str | None, max_pixels: int, background: Colour | None
    ) -> None:
        pillow()  # raises here, since a missing Pillow is no fault of the data
        self._data, self._path, self._max_pixels = data, path, max_pixels
        self._background = background
        self._image: Image | None = None
        self._is_common_jpeg = True
        self.orientation = _ORIENTATIONS[1]
        try:
            if shape := _shape_of_plain_jpeg(data):
                self._check_pixels(*shape)
            self.shape = shape or self._open()
        except Exception as error:
            self._refuse(error)

    def pixels(self, mode: str, most_shrink: float = 1) -> tuple[Pixels, int]:
        """Return the pixels, and the factor by which the decoder has made them smaller."""
        try:
            decoded = self._is_common_jpeg and _decode_jpeg(
                self._data, self.shape, mode, most_shrink
            )
            if decoded:
                return decoded
            image = self._image or _identify(self._data)
            return _convert_with_pillow(image, mode, self._background), 1
        except Exception as error:
            self._refuse(error)

    def _open(self) -> Shape:
        is_png = self._data.startswith(PNG_SIGNATURE)
        self._image = image = _identify(without_metadata(self._data) if is_png else self._data)
        self._check_pixels(image.height, image.width)
        if is_png:
            check_claimed_size(self._data)
        elif image.format == "TIFF":
            _check_all_strips(image)
        self._is_common_jpeg = image.format in ("JPEG", "MPO") and image.mode in ("RGB", "L")
        if not self._is_common_jpeg:
            # Only then are these final: a TIFF turns itself, and a PNG's EXIF may come last.
            image.load()
        if is_png and _may_lack_rows(image):
            check_all_rows(self._data)
        self.orientation = _orientation(image)
        return image.height, image.width

    def _check_pixels(self, height: int, width: int) -> None:
        if height * width > self._max_pixels:
            raise ValueError(
                f"it has {width}x{height} pixels, and max_pixels is {self._max_pixels}"
            )
        # Pillow sets memory aside for each row, so a thin image costs far more than its pixels.
        if height > max(MOST_EXPANSION * len(self._data), _HARMLESS_ROWS):
            raise ValueError(f"it is cut short: it claims {height} rows, which it cannot hold")

    def _refuse(self, error: Exception) -> NoReturn:
        """Raise `error` as a `DataError`: Pillow's readers report bad data with any type."""
        if isinstance(error, MemoryError):
            raise error
        what = self._path or f"an image of {len(self._data)} bytes"
        raise DataError(f"cannot decode {what}: {error}", self._path) from error


def _identify(data: bytes) -> Image:
    """Find the format, and read the header with Pillow."""
    if not data:
        raise ValueError("it is empty")
    start, problem = data[:16], ""
    for name, reader, accepts in pillow_readers():
        verdict = accepts is None or accepts(start.ljust(16, b"\0"))  # some fail on less
        if isinstance(verdict, str):
            problem = verdict  # Pillow was built without this format
        elif verdict:
            try:
                image: Image = reader(io.BytesIO(data), "")
                return image
            except (SyntaxError, IndexError, TypeError, struct.error):  # a reader's "not mine"
                if accepts is not None:
                    problem = problem or f"its {name} header is cut or damaged"
    raise ValueError(problem or f"no image format starts with {start!r}")


def _check_all_strips(tiff: Any) -> None:
    """Pillow decodes the strips or tiles that a TIFF lists, and leaves the rest of it black."""
    boxes = [box for _, box, *_ in tiff.tile]
    covered = sum((right - left) * (bottom - top) for left, top, right, bottom in boxes)
    if covered < tiff.width * tiff.height:
        raise ValueError(f"it is cut short: it has {covered} of {tiff.width}x{tiff.height} pixels")


def _may_lack_rows(png: Image) -> bool:
    """Pillow leaves missing rows at zero. Only then is it worth decompressing a second time."""
    last_row = pillow().new(png.mode, (png.width, 1))
    last_row.paste(png, (0, 1 - png.height))  # `crop` would apply Pillow's own limit of pixels
    return bool(png.info.get("interlace")) or not last_row.tobytes().strip(b"\0")


def _orientation(image: Image) -> _Orientation:
    try:
        return _ORIENTATIONS[image.getexif().get(_ORIENTATION_TAG, 1)]
    except Exception:  # cameras and editors write broken EXIF beside sound pixels
        return _Orientation()


def _convert_with_pillow(image: Image, mode: str, background: Colour | None) -> Pixels:
    import numpy as np

    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        levels, transparent = np.asarray(image), image.info.get("transparency")
        # `convert` would clip at 255, and leave nearly all of it white.
        image = pillow().fromarray((levels >> 8).astype(np.uint8))
        if background and transparent is not None:
            image.putalpha(pillow().fromarray((levels != transparent).astype(np.uint8) * 255))
    if background and image.has_transparency_data:
        ground = pillow().new("RGBA", image.size, background)
        image = pillow().alpha_composite(ground, image.convert("RGBA"))
    image.info.pop("transparency", None)  # or `convert` warns that it is lost
    if image.mode == "LAB":
        image = image.convert("RGB")  # its only conversion
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _shape_of_plain_jpeg(data: bytes) -> Shape | None:
    """Return the shape of a JPEG that states no orientation.

    Pillow parses all of a header in Python, which is a tenth of the work on a small photograph.
    """
    at, shape = 2, None
    while data.startswith(b"\xff\xd8") and at + _JPEG_SEGMENT.size <= len(data):
        marker, length, bits, height, width, channels = _JPEG_SEGMENT.unpack_from(data, at)
        if marker == _JPEG_SCAN:
            return shape
        if (
            marker in _JPEG_FRAMES
            and not shape
            and bits == 8
            and channels in (1, 3)
            and height * width
        ):
            shape = (height, width)
        elif marker not in _JPEG_IGNORED:
            break
        at += 2 + length
    return None


def _decode_jpeg(
    data: bytes, shape: Shape, mode: str, most_shrink: float
) -> tuple[Pixels, int] | None:
    """Decode with simplejpeg, and return the pixels and the factor by which it has shrunk them.

    None leaves the image to Pillow.
    """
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
        if any(words in str(error).lower() for words in _JPEG_DAMAGE):
            raise
        return None  # Pillow bears with harmless departures from the format
    return pixels[..., 0] if mode == "L" else pixels, shrink


def _resize_box(pixels: Pixels, box: _CropBox, size: Shape) -> Pixels:
    """Resize a box of the image to `size`, with an antialiased bilinear filter."""
    import numpy as np

    # Both libraries copy their input, so they get no more than the filter reads.
    rows, top, height = _filter_reach(box.top, box.height, size[0], pixels.shape[0])
    columns, left, width = _filter_reach(box.left, box.width, size[1], pixels.shape[1])
    pixels = pixels[rows, columns]

    if (fast := if_installed("cykooz_resizer")) is None:
        edges = (left, top, left + width, top + height)
        image = pillow().fromarray(pixels)
        return np.asarray(image.resize(size[::-1], pillow().Resampling.BILINEAR, edges))

    kind = fast.PixelType.U8 if pixels.ndim == 2 else fast.PixelType.U8x3
    source = fast.ImageData(pixels.shape[1], pixels.shape[0], kind, pixels.tobytes())
    target = fast.ImageData(size[1], size[0], kind)
    options = fast.ResizeOptions(
        fast.ResizeAlg.convolution(fast.FilterType.bilinear),
        crop_box=fast.CropBox(left, top, width, height),
    )
    fast.Resizer().resize(source, target, options)
    return np.frombuffer(target.get_buffer(), np.uint8).reshape(size + pixels.shape[2:])


def _filter_reach(
    start: float, length: float, wanted: int, limit: int
) -> tuple[slice, float, float]:
    """Along one axis: the pixels that the filter reads, and the start and length within those."""
    radius = max(1, length / wanted)
    first = max(0, math.floor(start - radius))
    end = min(limit, math.ceil(start + length + radius))
    start -= first
    return slice(first, end), start, min(length, end - first - start)  # rounding may overshoot


@functools.cache
def if_installed(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return None
