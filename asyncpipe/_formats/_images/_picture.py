"""An encoded image. Pillow reads every header, and all pixels but those of a common JPEG."""

from __future__ import annotations

import contextlib
import io
import struct
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ..._errors import DataError
from ._geometry import ORIENTATIONS, Orientation, Pixels, Shape
from ._libraries import if_installed, pillow

if TYPE_CHECKING:
    from PIL.Image import Image

_ORIENTATION_TAG = 0x0112

# What libjpeg says when pixels are lost. It would fill them in, and Pillow lets it.
_DAMAGE = ("premature end", "bad huffman code", "bad arithmetic code", "instead of rst")


class Picture:
    """`shape` is that of the pixels as they are stored, before `orientation` is applied."""

    def __init__(self, data: bytes, path: str | None, max_pixels: int) -> None:
        self._data, self._path = data, path
        pillow()  # that it is missing is no fault of the data
        with self._blaming_the_data():
            self._image = image = _identify(data)
            if image.width * image.height > max_pixels:
                raise ValueError(
                    f"it has {image.width}x{image.height} pixels, and max_pixels is {max_pixels}"
                )
            self._is_common_jpeg = image.format in ("JPEG", "MPO") and image.mode in ("RGB", "L")
            if not self._is_common_jpeg:
                # Only then are these final: a TIFF turns itself, and a PNG's EXIF may come last.
                image.load()
        self.shape: Shape = (image.height, image.width)
        self.orientation = _orientation(image)

    def pixels(self, mode: str, most_shrink: float = 1) -> tuple[Pixels, int]:
        """Return the pixels, and the factor by which the decoder has made them smaller."""
        with self._blaming_the_data():
            if self._is_common_jpeg:
                # libjpeg has vector code for these factors only.
                shrink = next((factor for factor in (8, 4, 2) if factor <= most_shrink), 1)
                if (pixels := _with_simplejpeg(self._data, self.shape, mode, shrink)) is not None:
                    return pixels, shrink
            return _with_pillow(self._image, mode), 1

    @contextlib.contextmanager
    def _blaming_the_data(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Pillow's readers raise errors of every kind
            what = self._path or f"an image of {len(self._data)} bytes"
            raise DataError(f"cannot decode {what}: {error}", self._path) from error


def _identify(data: bytes) -> Image:
    """Read the header. `Image.open` would apply a global limit in place of `max_pixels`."""
    if not data:
        raise ValueError("it is empty")
    start, problem = data[:16], ""
    for name in pillow().ID:
        reader, accepts = pillow().OPEN[name]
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


def _orientation(image: Image) -> Orientation:
    try:
        return ORIENTATIONS[image.getexif().get(_ORIENTATION_TAG, 1)]
    except Exception:  # cameras and editors write broken EXIF beside sound pixels
        return Orientation()


def _with_simplejpeg(data: bytes, shape: Shape, mode: str, shrink: int) -> Pixels | None:
    """Return `None` to leave it to Pillow, which bears with harmless departures from the format."""
    if (simplejpeg := if_installed("simplejpeg")) is None:
        return None
    height, width = (-(-side // shrink) for side in shape)
    try:
        pixels: Pixels = simplejpeg.decode_jpeg(
            data, "GRAY" if mode == "L" else "RGB", min_height=height, min_width=width
        )
    except ValueError as error:
        if any(words in str(error).lower() for words in _DAMAGE):
            raise
        return None
    return pixels[..., 0] if mode == "L" else pixels


def _with_pillow(image: Image, mode: str) -> Pixels:
    import numpy as np

    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        # `convert` would clip at 255, and leave nearly all of it white.
        image = pillow().fromarray((np.asarray(image) >> 8).astype(np.uint8))
    image.info.pop("transparency", None)  # or `convert` warns that it is lost
    if image.mode == "LAB":
        image = image.convert("RGB")  # its only conversion
    return np.asarray(image if image.mode == mode else image.convert(mode))
