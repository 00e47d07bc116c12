"""Images: from a file's bytes to an upright, cropped and resized array."""

from ._decode import decode_image

__all__ = ["decode_image"]
