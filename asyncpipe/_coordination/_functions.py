"""What can be told about a user's function by looking at it."""

import contextvars
import functools
import inspect
import sys
from types import FunctionType
from typing import Any


def is_async(fn: Any) -> bool:
    """Return whether calling `fn` only makes a coroutine, looking through partial and __call__."""
    if type(fn) is FunctionType and not fn.__dict__:  # the usual case, ten times as quickly
        return fn.__code__.co_flags & inspect.CO_COROUTINE != 0
    if isinstance(fn, functools.partial):
        return is_async(fn.func)
    return inspect.iscoroutinefunction(fn) or inspect.iscoroutinefunction(type(fn).__call__)


def name_of(fn: Any) -> str:
    while isinstance(fn, functools.partial):
        fn = fn.func
    name = getattr(fn, "__name__", None)
    return name if isinstance(name, str) else type(fn).__name__


def context_for_thread() -> contextvars.Context:
    """Copy the caller's context variables, but for the one that says a loop runs here."""
    context = contextvars.copy_context()
    if library := getattr(sys.modules.get("sniffio"), "current_async_library_cvar", None):
        context.run(library.set, None)
    return context
