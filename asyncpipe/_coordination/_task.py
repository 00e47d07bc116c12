"""What a crew asks of its tasks, on either loop, and how a task calls a user's coroutine."""

from __future__ import annotations

import abc
import asyncio
import logging
import types
from collections.abc import Awaitable, Callable, Generator
from contextvars import Context, ContextVar, copy_context
from typing import Any, Protocol, TypeVar

import anyio

from .._waiting import Stopped, current_backend

T = TypeVar("T")
AsyncAction = Callable[[], Awaitable[object]]

logger = logging.getLogger("asyncpipe")


class Task(abc.ABC):
    """A task that nothing cancels but its own methods, which must be called on its loop."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.cancelled = self._has_warned = False

    @abc.abstractmethod
    async def run(self, action: AsyncAction) -> None:
        """Be the task. It may have been cancelled already, which `action` sees when it waits."""

    @abc.abstractmethod
    def is_current(self) -> bool: ...

    @abc.abstractmethod
    def cancel(self) -> None:
        """Cancel as the loop's own programs expect: once on asyncio, at every wait on trio."""

    @abc.abstractmethod
    def begin_cleanup(self) -> None:
        """From now on, let only `cancel_for_good` interrupt the task."""

    @abc.abstractmethod
    def cancel_for_good(self) -> None:
        """Cancel every wait outside a shield. It logs a warning if that cuts cleanup short."""

    @abc.abstractmethod
    async def within(self, timeout: float, call: Awaitable[T]) -> T:
        """Await `call`, but cancel it after `timeout` seconds and raise `TimeoutError`."""

    def begin_call(self) -> None:  # noqa: B027
        """Forget what the last call has done to the task."""

    def is_cancellation(self, error: asyncio.CancelledError) -> bool:
        """Return whether somebody cancelled the task, rather than a future that it awaited."""
        return False

    def _warn_of_cut(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning("cancelled %r for good, as its cleanup took too long", self.name)


class Group(Protocol):
    """Where a crew's tasks live. The task that makes it must also `close` it."""

    def new_task(self, name: str) -> Task: ...

    def spawn(self, task: Task, live: AsyncAction, on_stillborn: Callable[[], None]) -> None:
        """On the loop, start `live`. If the loop never lets it begin, call `on_stillborn`."""

    def call_soon(self, action: Callable[[], object]) -> None:
        """From any thread, have the loop call `action`, in the context of the group's maker."""

    def now(self) -> float: ...

    def interrupt_owner(self) -> None:
        """Cancel the maker's block."""

    async def close(self) -> None: ...


# Tasks that a user's coroutine starts inherit it, so outside our own code ask `is_current` too.
this_task: ContextVar[Task] = ContextVar("asyncpipe task")


@types.coroutine
def isolated(call: Awaitable[T], context: Context | None = None) -> Generator[Any, Any, T]:
    """In a crew's task, await `call` as if in a task of its own, at a tenth of the cost."""
    this_task.get().begin_call()
    in_context = (copy_context() if context is None else context).run
    steps: Any = call if type(call) is types.CoroutineType else _as_coroutine(call)
    resume, value = steps.send, None
    try:
        while True:
            request = in_context(resume, value)
            try:
                resume, value = steps.send, (yield request)
            except BaseException as error:
                resume, value = steps.throw, error
    except StopIteration as finished:
        result: T = finished.value
        return result
    finally:
        value = request = None  # or this frame is in a cycle with the error


async def _as_coroutine(awaitable: Awaitable[T]) -> T:
    return await awaitable


def timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"the call took longer than timeout={timeout:g}")


def is_unwinding(error: BaseException) -> bool:
    """Return whether `error` is the calling task or thread being told to end, and no failure."""
    match current_backend():
        case "asyncio" if isinstance(error, asyncio.CancelledError):
            # Awaiting a cancelled future raises this too, in a task that nobody cancelled.
            if (ours := this_task.get(None)) is not None and ours.is_current():
                return ours.is_cancellation(error)
            task = asyncio.current_task()
            return task is not None and task.cancelling() > 0
        case "trio" if isinstance(error, BaseExceptionGroup):
            return all(map(is_unwinding, error.exceptions))
        case "trio" if isinstance(error, anyio.get_cancelled_exc_class()):
            return True
    return isinstance(error, Stopped | GeneratorExit)


def uncancelled(error: BaseException) -> BaseException:
    """Wrap a stray `CancelledError`, which would silently end whichever task it was raised in."""
    if not isinstance(error, asyncio.CancelledError):
        return error
    failure = RuntimeError("CancelledError was raised, although nothing cancelled the caller")
    failure.__cause__ = error
    return failure
