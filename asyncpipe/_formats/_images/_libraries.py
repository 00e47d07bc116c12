"""Pillow is needed. The libraries that only add speed lack wheels for some platforms."""

import functools
import importlib
from types import ModuleType

from ..._checks import require


@functools.cache
def pillow() -> ModuleType:
    module = require("PIL.Image", needed_for="decode_image", package="pillow", extra="images")
    module.preinit()  # the common formats come first, and are tried first
    module.init()
    return module


@functools.cache
def if_installed(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return None
