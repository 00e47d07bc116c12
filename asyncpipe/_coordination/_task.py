"""What a crew asks of its tasks, on either loop, and how a task calls a user's coroutine."""

from __future__ import annotations

import abc
import asyncio
import logging
import types
from collections.abc import Awaitable, Callable, Coroutine, Generator
from contextvars import ContextVar, copy_context
from typing import Any, Protocol, TypeVar

import anyio

from .._waiting import Stopped, current_backend, interruptible, uninterrupted

T = TypeVar("T")
AsyncAction = Callable[[], Awaitable[object]]

logger = logging.getLogger("asyncpipe")


class Owner(Protocol):
    def on_task_end(self, task: MemberTask, error: BaseException | None) -> None: ...


class MemberTask(abc.ABC):
    """A task that nothing cancels but its own methods, which must be called on its loop.

    It may be cancelled before it starts, which `action` then sees when it first waits. At its end
    it tells its `owner`.
    """

    takes_ctrl_c = False  # whether its loop raises that in whichever task is running

    def __init__(self, action: AsyncAction, name: str, owner: Owner) -> None:
        self.cancelled = False
        self._has_warned = False
        self.name = name
        self._action = action
        self._owner = owner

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

    def new_task(self, action: AsyncAction, name: str, owner: Owner) -> MemberTask: ...

    def spawn(self, task: Any) -> None:
        """On the loop, start one of those."""

    def call_soon(self, action: Callable[[], object]) -> None:
        """From any thread, have the loop call `action`, in the context of the group's maker."""

    def call_later(self, delay: float, action: Callable[[], object]) -> Callable[[], None]:
        """On the loop, set a timer. Return what cancels it, which must be called before `close`."""

    def now(self) -> float: ...

    def is_in_task(self) -> bool:
        """In the loop's thread, return whether one of its tasks is running."""

    def interrupt_owner(self) -> None:
        """Cancel the maker's block."""

    async def close(self) -> None: ...


# Tasks that a user's coroutine starts inherit it, so it may be another's.
trio_task: ContextVar[MemberTask | None] = ContextVar("asyncpipe task", default=None)


def this_task() -> MemberTask:
    """Return the calling task, which must be a crew's."""
    task = _our_task()
    assert task is not None
    return task


def _our_task() -> MemberTask | None:
    loop = asyncio._get_running_loop()
    if loop is None or (host := asyncio.current_task(loop)) is None:
        return trio_task.get()
    driven: object = host.get_coro()
    return driven if MemberTask in type(driven).__mro__ else None  # type: ignore[return-value]


_send, _throw = types.CoroutineType.send, types.CoroutineType.throw


@uninterrupted
@types.coroutine
def isolated(call: Awaitable[T], task: MemberTask | None = None) -> Generator[Any, Any, T]:
    """In a crew's task, await `call` as if in a task of its own, at a tenth of the cost."""
    task = task or this_task()
    task.begin_call()
    context = copy_context()
    is_bare = type(call) is types.CoroutineType and not task.takes_ctrl_c
    steps: Any = call if is_bare else _awaiting(call)
    resume: Any = _send
    value = None
    try:
        while True:
            request = context.run(resume, steps, value)
            try:
                resume, value = _send, (yield request)
            except BaseException as error:
                resume, value = _throw, error
    except StopIteration as finished:
        result: T = finished.value
        return result
    finally:
        value = request = None  # or this frame is in a cycle with the error


def as_coroutine(call: Awaitable[T]) -> Coroutine[Any, Any, T]:
    return call if isinstance(call, types.CoroutineType) else _awaiting(call)


@interruptible
async def _awaiting(awaitable: Awaitable[T]) -> T:
    return await awaitable


def timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"the call took longer than timeout={timeout:g}")


def is_unwinding(error: BaseException) -> bool:
    """Return whether `error` is the calling task or thread being told to end, and no failure."""
    match current_backend():
        case "asyncio" if isinstance(error, asyncio.CancelledError):
            # Awaiting a cancelled future raises this too, in a task that nobody cancelled.
            if (ours := _our_task()) is not None:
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
