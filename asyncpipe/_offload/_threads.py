"""A pool of threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import ParamSpec, TypeVar

from .. import _checks
from .._coordination import context_for_thread
from ._pool import Pool

P = ParamSpec("P")
T = TypeVar("T")


class ThreadExecutor(Pool):
    """Runs calls in up to `max_workers` threads, each in the context that submitted it.

    Leaving `async with` waits for the submitted calls without blocking the loop. If the block is
    cancelled, calls that have not begun are cancelled and stuck threads are abandoned.
    """

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        """Schedule `fn(*args, **kwargs)`, and return its `concurrent.futures.Future`."""
        _checks.function("fn", fn)
        return self._enqueue(partial(context_for_thread().run, fn, *args, **kwargs))
