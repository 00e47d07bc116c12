"""Whether the caller is an asyncio task, a trio task or a plain thread."""

import asyncio
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def asyncio_loop() -> asyncio.AbstractEventLoop | None:
    """Return the loop of the calling asyncio task, if the caller is one."""
    loop = asyncio._get_running_loop()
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
    """Run, in a plain thread, a coroutine that waits only through this module."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        result: T = finished.value
        return result
    coroutine.close()
    raise RuntimeError(f"{coroutine!r} tried to suspend, but has no loop")


def refuse_on_loop(instead: str) -> None:
    """Raise if this thread runs a loop, which a blocking call would stall or deadlock."""
    if asyncio._get_running_loop() is not None or ("trio" in sys.modules and trio_token()):
        raise RuntimeError(f"a blocking call would stall this thread's event loop: use {instead}")


def in_anyio_scope(task: asyncio.Task[Any], flag: str) -> bool:
    """Return whether a scope around an asyncio task has `flag` set. anyio has no public way."""
    # No scope has been made until this is imported, which another thread may be in the middle of.
    states = getattr(sys.modules.get("anyio._backends._asyncio"), "_task_states", None)
    state = None if states is None else states.get(task)
    scope = state and state.cancel_scope
    while scope is not None and not getattr(scope, flag):
        scope = scope._parent_scope
    return scope is not None
