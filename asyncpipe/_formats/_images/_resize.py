"""Antialiased bilinear resizing of a box of an image."""

from __future__ import annotations

import math

from ._geometry import Box, Pixels, Shape
from ._libraries import if_installed, pillow


def resize(pixels: Pixels, box: Box, size: Shape) -> Pixels:
    import numpy as np

    # Both libraries copy their input, so they get no more than the filter reads.
    rows, top, height = _reach(box.top, box.height, size[0], pixels.shape[0])
    columns, left, width = _reach(box.left, box.width, size[1], pixels.shape[1])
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


def _reach(start: float, length: float, wanted: int, limit: int) -> tuple[slice, float, float]:
    """Along one axis: the pixels that the filter reads, and the start and length within those."""
    radius = max(1, length / wanted)
    first = max(0, math.floor(start - radius))
    end = min(limit, math.ceil(start + length + radius))
    start -= first
    return slice(first, end), start, min(length, end - first - start)  # rounding may overshoot
