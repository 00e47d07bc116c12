"""An encoded image. Pillow reads all that the quick way for JPEG leaves to it."""

from __future__ import annotations

import io
import struct
from typing import TYPE_CHECKING, NoReturn

from ..._errors import DataError
from . import _jpeg
from ._geometry import ORIENTATIONS, Orientation, Pixels, Shape
from ._libraries import pillow

if TYPE_CHECKING:
    from PIL.Image import Image

_ORIENTATION_TAG = 0x0112


class Picture:
    """`shape` is that of the pixels as they are stored, before `orientation` is applied."""

    def __init__(self, data: bytes, path: str | None, max_pixels: int) -> None:
        pillow()  # that it is missing is no fault of the data
        self._data, self._path, self._max_pixels = data, path, max_pixels
        self._image: Image | None = None
        self._is_common_jpeg = True
        self.orientation = ORIENTATIONS[1]
        try:
            if shape := _jpeg.shape_if_plain(data):
                self._check_size(*shape)
            self.shape = shape or self._open()
        except Exception as error:
            self._refuse(error)

    def pixels(self, mode: str, most_shrink: float = 1) -> tuple[Pixels, int]:
        """Return the pixels, and the factor by which the decoder has made them smaller."""
        try:
            decoded = self._is_common_jpeg and _jpeg.decode(
                self._data, self.shape, mode, most_shrink
            )
            return decoded or (_with_pillow(self._image or _identify(self._data), mode), 1)
        except Exception as error:
            self._refuse(error)

    def _open(self) -> Shape:
        self._image = image = _identify(self._data)
        self._check_size(image.height, image.width)
        self._is_common_jpeg = image.format in ("JPEG", "MPO") and image.mode in ("RGB", "L")
        if not self._is_common_jpeg:
            # Only then are these final: a TIFF turns itself, and a PNG's EXIF may come last.
            image.load()
        self.orientation = _orientation(image)
        return image.height, image.width

    def _check_size(self, height: int, width: int) -> None:
        if height * width > self._max_pixels:
            raise ValueError(
                f"it has {width}x{height} pixels, and max_pixels is {self._max_pixels}"
            )

    def _refuse(self, error: Exception) -> NoReturn:
        """Pillow's readers raise errors of every kind, and all but one speak of the data."""
        if isinstance(error, MemoryError):
            raise error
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


def _with_pillow(image: Image, mode: str) -> Pixels:
    import numpy as np

    if image.mode.startswith("I;16") or (image.mode == "I" and image.format == "PPM"):
        # `convert` would clip at 255, and leave nearly all of it white.
        image = pillow().fromarray((np.asarray(image) >> 8).astype(np.uint8))
    image.info.pop("transparency", None)  # or `convert` warns that it is lost
    if image.mode == "LAB":
        image = image.convert("RGB")  # its only conversion
    return np.asarray(image if image.mode == mode else image.convert(mode))
