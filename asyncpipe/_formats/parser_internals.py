"""All that this package uses of other libraries beyond their documented interfaces.

Each use has its reason here. If a library drops what we use, reading fails with a `RuntimeError`
that says so, which cannot be taken for bad data and skipped.
"""

import functools
import importlib.util
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .._checks import require

# The parser has one type of error, so only this message says that a quoted field is still open.
CSV_UNFINISHED = "unexpected end of data"


@functools.cache
def unlimited_csv() -> Any:
    """Return a copy of `_csv`, the parser behind `csv`, that takes fields of any size.

    `csv.field_size_limit` would lift the limit for the whole program. A second copy of the module
    has a limit of its own.
    """
    spec = importlib.util.find_spec("_csv")
    if spec is None or spec.loader is None:
        raise _unsupported("read_csv", "Python's module _csv")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(2**31 - 1)
    try:
        next(module.reader(['"'], strict=True))
    except module.Error as error:
        if str(error) == CSV_UNFINISHED:
            return module
    raise _unsupported("read_csv", f"the message {CSV_UNFINISHED!r} of Python's module _csv")


@functools.cache
def pillow() -> ModuleType:
    """Return `PIL.Image` with all its formats loaded, and with what `pillow_readers` needs."""
    module = require("PIL.Image", needed_for="decode_image", package="pillow", extra="images")
    for name in ("ID", "OPEN"):
        if not hasattr(module, name):
            raise _unsupported("decode_image", f"PIL.Image.{name}")
    module.preinit()  # the common formats come first, and are tried first
    module.init()
    return module


def pillow_readers() -> list[tuple[str, Callable[..., Any], Callable[[bytes], Any] | None]]:
    """List Pillow's formats, each as its name, its reader, and its test of a file's first bytes.

    `Image.open` picks a reader too, but it applies a global limit in place of `max_pixels`.
    """
    module = pillow()
    return [(name, *module.OPEN[name]) for name in module.ID]


def _unsupported(feature: str, name: str) -> RuntimeError:
    return RuntimeError(f"{feature} relies on {name}, which the installed version does not have")
