"""Which part of an image is wanted, and where that part lies in the pixels as they are stored."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Pixels: TypeAlias = "NDArray[np.uint8]"
Shape: TypeAlias = tuple[int, int]  # height and width

_LEAST_AREA = 0.08
_WIDEST = 4 / 3
_ATTEMPTS = 10


class Box(NamedTuple):
    """Its edges may lie inside pixels."""

    top: float
    left: float
    height: float
    width: float


def centred_box(image: Shape, aspect: float) -> Box:
    """Return the largest centred box that is `aspect` times as wide as high."""
    height, width = min(image[0], image[1] / aspect), min(image[1], image[0] * aspect)
    return Box((image[0] - height) / 2, (image[1] - width) / 2, height, width)


def random_box(image: Shape, rng: np.random.Generator) -> Box:
    for _ in range(_ATTEMPTS):
        area = image[0] * image[1] * (1 - (1 - _LEAST_AREA) * rng.random())
        aspect = _WIDEST ** (2 * rng.random() - 1)
        height, width = math.sqrt(area / aspect), math.sqrt(area * aspect)
        if height <= image[0] and width <= image[1]:
            break
    else:  # few draws fit a long, thin image, and maybe none
        aspect = min(max(image[1] / image[0], 1 / _WIDEST), _WIDEST)
        _, _, height, width = centred_box(image, aspect)
    return Box((image[0] - height) * rng.random(), (image[1] - width) * rng.random(), height, width)


class Orientation(NamedTuple):
    """The steps that turn stored pixels upright, in their order."""

    transposes: bool = False
    flips_rows: bool = False
    flips_columns: bool = False

    def turn(self, shape: Shape) -> Shape:
        """Give the upright shape for a stored one, or the other way round."""
        return (shape[1], shape[0]) if self.transposes else shape

    def stored(self, box: Box, upright: Shape) -> Box:
        top, left, height, width = box
        if self.flips_rows:
            top = max(0.0, upright[0] - top - height)
        if self.flips_columns:
            left = max(0.0, upright[1] - left - width)
        return Box(left, top, width, height) if self.transposes else Box(top, left, height, width)

    def upright(self, pixels: Pixels) -> Pixels:
        if self.transposes:
            pixels = pixels.swapaxes(0, 1)
        return pixels[:: -1 if self.flips_rows else 1, :: -1 if self.flips_columns else 1]


# By the value of the EXIF tag.
ORIENTATIONS = {
    1: Orientation(),
    2: Orientation(flips_columns=True),
    3: Orientation(flips_rows=True, flips_columns=True),
    4: Orientation(flips_rows=True),
    5: Orientation(transposes=True),
    6: Orientation(transposes=True, flips_columns=True),
    7: Orientation(transposes=True, flips_rows=True, flips_columns=True),
    8: Orientation(transposes=True, flips_rows=True),
}
