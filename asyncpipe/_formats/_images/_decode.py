"""`decode_image`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ... import _checks
from ..._errors import show
from ._geometry import Box, Pixels, Shape, centred_box, random_box
from ._picture import Picture
from ._resize import resize

if TYPE_CHECKING:
    import numpy as np

# The JPEG decoder shrinks cheaply, but with another filter. It leaves this much to ours: with
# less, photographs still come within 2 levels of Pillow, but print and line drawings do not.
_LEFT_TO_THE_FILTER = 4
_LEAST_SIDE = 64  # below which the pixels that it pads at the edges weigh too much


def decode_image(
    data: bytes | bytearray | memoryview | str | os.PathLike[str],
    *,
    size: int | tuple[int, int] | None = None,
    crop: Literal["center", "random"] | None = None,
    rng: np.random.Generator | None = None,
    mode: Literal["RGB", "L"] = "RGB",
    max_pixels: int = 200_000_000,
) -> Pixels:
    """Decode an image, from its bytes or a local path, and turn it upright as its EXIF says.

    The result is a new `uint8` array of height, width and 3 channels, or with `mode="L"` of height
    and width. The GIL is released meanwhile, so threads run in parallel.

    `size` is a side or `(height, width)`. The whole image is stretched to it, unless `crop` is
    `"center"`, for the largest centred box of that shape, or `"random"`, for a box of 8% to 100% of
    the area and an aspect of 3/4 to 4/3. That is drawn from `rng`, or else unseeded.

    Bad or cut data is a `DataError`. So are more than `max_pixels`, before they are decoded.
    """
    import numpy as np

    wanted = None if size is None else _shape(size)
    _checks.one_of("mode", mode, ("RGB", "L"))
    if crop is not None:
        _checks.one_of("crop", crop, ("center", "random"))
        if wanted is None:
            raise ValueError(f"size must be given with crop={crop!r}, got None")
    if rng is not None and not hasattr(rng, "random"):
        raise TypeError(f"rng must be a numpy Generator, got {rng!r}")
    max_pixels = _checks.integer("max_pixels", max_pixels)

    picture = Picture(*_read(data), max_pixels)
    orientation = picture.orientation
    if wanted is None:
        pixels, _ = picture.pixels(mode)
    else:
        upright = orientation.turn(picture.shape)
        if crop == "random":
            box = random_box(upright, rng or np.random.default_rng())
        elif crop == "center":
            box = centred_box(upright, wanted[1] / wanted[0])
        else:
            box = Box(0, 0, *upright)
        # Turning comes last, when there are few pixels left to turn.
        pixels = _resized(picture, mode, orientation.stored(box, upright), orientation.turn(wanted))
    pixels = orientation.upright(pixels)
    return pixels if pixels.flags.c_contiguous and pixels.flags.writeable else pixels.copy()


def _resized(picture: Picture, mode: str, box: Box, size: Shape) -> Pixels:
    height = max(size[0] * _LEFT_TO_THE_FILTER, _LEAST_SIDE)
    width = max(size[1] * _LEFT_TO_THE_FILTER, _LEAST_SIDE)
    pixels, shrink = picture.pixels(mode, min(box.height / height, box.width / width))
    if shrink > 1:
        box = Box(*(measure / shrink for measure in box))
    return resize(pixels, box, size)


def _shape(size: Any) -> Shape:
    sides = size if isinstance(size, (tuple, list)) else (size, size)
    if len(sides) != 2:
        raise ValueError(f"size must be an integer or (height, width), got {size!r}")
    return _checks.integer("size", sides[0]), _checks.integer("size", sides[1])


def _read(data: object) -> tuple[bytes, str | None]:
    if isinstance(data, (bytes, bytearray, memoryview)):
        return bytes(data), None
    if not isinstance(data, str | os.PathLike):
        raise TypeError(f"data must be bytes or a local path, got {show(data)}")
    if "://" in (path := os.fspath(data)) and not os.path.exists(path):
        # The rest of a URL may hold a secret.
        scheme = path.partition("://")[0]
        raise ValueError(f"data must be bytes or a local path, got a URL ({scheme}://...)")
    return Path(path).read_bytes(), path
