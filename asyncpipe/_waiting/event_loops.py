"""Whether the caller is an asyncio task, a trio task or a plain thread, and what follows from it.

One difference is Ctrl-C. asyncio cancels the main task, while trio raises `KeyboardInterrupt` in
the middle of whichever task runs. In a function that is marked `uninterrupted`, trio puts it off
until the main task's next wait. A mark also holds for all that the function calls, up to the next
mark.
"""

import asyncio
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from .loop_internals import running_loop

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def asyncio_loop() -> asyncio.AbstractEventLoop | None:
    """Return the loop of the calling asyncio task, if the caller is one."""
    loop = running_loop()
    return loop if loop is not None and asyncio.current_task(loop) is not None else None


def trio_token() -> Any:
    """Return the token of the calling trio task's run, if the caller is one."""
    try:
        lowlevel = sys.modules["trio"].lowlevel
        in_task = getattr(lowlevel, "in_trio_task", lowlevel.current_task)  # the first is quicker
        return lowlevel.current_trio_token() if in_task() else None
    except (KeyError, AttributeError, RuntimeError):  # AttributeError: trio is being imported
        return None


def current_backend() -> str | None:
    """Return "asyncio" or "trio" in a task, and `None` in a plain thread."""
    if asyncio_loop() is not None:
        return "asyncio"
    return "trio" if "trio" in sys.modules and trio_token() is not None else None


def block_on(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run, in a plain thread, a coroutine that waits only through this package."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        result: T = finished.value
        return result
    coroutine.close()
    raise RuntimeError(f"{coroutine!r} tried to suspend, but has no loop")


def refuse_on_loop(instead: str) -> None:
    """Raise if this thread runs a loop, which a blocking call would stall or deadlock."""
    if running_loop() is not None or ("trio" in sys.modules and trio_token()):
        raise RuntimeError(f"a blocking call would stall this thread's event loop: use {instead}")


# trio may be imported later or never, so the marks are kept here until it is in use.
pending_marks: dict[Callable[..., Any], str] = {}


def uninterrupted(fn: F) -> F:
    """Mark bookkeeping which, if Ctrl-C left it half done, would leave a task waiting for ever."""
    pending_marks[fn] = "enable_ki_protection"
    return fn


def interruptible(fn: F) -> F:
    """Mark a way from such bookkeeping into the user's code, which may never wait."""
    pending_marks[fn] = "disable_ki_protection"
    return fn


def apply_trio_marks() -> None:
    """Put the marks into effect. trio keeps them by code object, so they cost a call nothing."""
    trio = sys.modules["trio"]
    for fn, mark in pending_marks.copy().items():
        # Older versions return a marked wrapper, and leave the function itself unprotected.
        if getattr(trio.lowlevel, mark)(fn) is not fn:
            raise RuntimeError(
                f"asyncpipe needs trio 0.28 or later to be safe from Ctrl-C, got {trio.__version__}"
            )
        pending_marks.pop(fn, None)
