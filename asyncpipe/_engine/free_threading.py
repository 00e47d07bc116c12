"""Locks that only a Python without the GIL pays for.

A lock for each item would halve a fast pipeline's speed. With the GIL none is needed where a method
only adds to a number or makes one call into C, since no other thread runs in between.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._waiting import FREE_THREADED

F = TypeVar("F", bound=Callable[..., Any])


# Objects share these by their address, which spares each one the cost of making its own.
_locks: list[threading.RLock] = []


def _make_locks() -> None:
    _locks[:] = [threading.RLock() for _ in range(61)]


def atomic(method: F) -> F:
    """Mark a short method that counts on the GIL. It must call no such method of another object."""
    if not FREE_THREADED:
        return method

    @functools.wraps(method)
    def locked(self: object, *args: Any) -> Any:
        with _locks[id(self) % len(_locks)]:
            return method(self, *args)

    return cast(F, locked)


if FREE_THREADED:
    _make_locks()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_make_locks)
