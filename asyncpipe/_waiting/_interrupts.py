"""Where Ctrl-C may be raised on trio, which raises it in the middle of whatever a task does.

asyncio cancels the main task instead. Under `uninterrupted` trio does likewise, at that task's
next wait. A mark also holds for all that the function calls, up to the next mark.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_marks: dict[Callable[..., Any], str] = {}  # of which trio, which may not be imported, is to hear


def uninterrupted(fn: F) -> F:
    """Mark bookkeeping which, if it were left half done, would leave a task waiting for ever."""
    _marks[fn] = "enable_ki_protection"
    return fn


def interruptible(fn: F) -> F:
    """Mark a way from there into the user's code, which may never wait."""
    _marks[fn] = "disable_ki_protection"
    return fn


def tell_trio() -> None:
    """Put the marks into effect. trio keeps them by code object, so they cost a call nothing."""
    for fn, mark in tuple(_marks.items()):
        getattr(sys.modules["trio"].lowlevel, mark)(fn)
        _marks.pop(fn, None)
