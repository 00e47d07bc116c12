"""A task of a `WorkGroup` on either loop: cancelling it, calling a user's code in it, its stack."""

from __future__ import annotations

import abc
import asyncio
import gc
import inspect
import logging
import types
from collections.abc import Awaitable, Callable, Generator
from contextvars import ContextVar, copy_context
from traceback import FrameSummary, StackSummary
from typing import Any, Protocol, TypeVar

import anyio

from .._waiting import (
    Stopped,
    current_backend,
    current_frames,
    interruptible,
    running_loop,
    uninterrupted,
)

T = TypeVar("T")
AsyncAction = Callable[[], Awaitable[object]]

logger = logging.getLogger("asyncpipe")


class TaskOwner(Protocol):
    """Whoever is told that a task has ended, and with which exception."""

    def on_task_end(self, task: MemberTask, error: BaseException | None) -> None: ...


class MemberTask(abc.ABC):
    """A child of a task group that is cancelled on its own, and whose failure cancels nobody.

    Its methods must be called on its loop. It always runs `action`: if it is cancelled before it
    starts, `action` sees that when it first waits. At its end it tells its `owner`.
    """

    takes_ctrl_c = False  # whether its loop raises that in whichever task is running
    _has_warned = False

    def __init__(self, action: AsyncAction, name: str, owner: TaskOwner) -> None:
        self.name = name
        self.cancelled = False
        self._action = action
        self._owner = owner
        self._work: Any = None  # the coroutine of `action`, from its start to its end

    @abc.abstractmethod
    def is_current(self) -> bool:
        """Return whether this is the calling task."""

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
        """Await `call`, but cancel it after `timeout` seconds and raise `TimeoutError`.

        The error's cause is the cancellation, whose traceback shows where the call stood.
        """

    def begin_call(self) -> None:  # noqa: B027
        """Forget the cancellations that the last call of a user's function has survived."""

    def is_cancellation(self, error: asyncio.CancelledError) -> bool:
        """Return whether somebody cancelled the task, rather than a future that it awaited."""
        return False

    def read_stack(self) -> StackSummary:
        """Return where the task stands. Without the GIL, only its loop's thread may call this."""
        frames: list[types.FrameType] = []
        for _ in range(5):  # seen from another thread, it may begin or cease to run at any time
            if (work := self._work) is None:
                break
            if not work.cr_running:
                frames = awaiting_frames(work)
                if not work.cr_running:
                    break
            elif running := _running_frames(work.cr_frame):
                frames = running
                break
        places = [(each.f_code.co_filename, each.f_lineno, each.f_code.co_name) for each in frames]
        return StackSummary(FrameSummary(*place, lookup_line=False) for place in places)

    def _warn_of_cut(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning("cancelled %r for good, as its cleanup took too long", self.name)


class LoopGroup(Protocol):
    """The loop's own task group under a `WorkGroup`. One task must `open` and `close` it."""

    def open(self) -> Awaitable[object]: ...

    def new_task(self, action: AsyncAction, name: str, owner: TaskOwner) -> MemberTask:
        """From any thread, make a task that has yet to be spawned."""

    def spawn(self, task: Any) -> None:
        """On the loop, start such a task. None of its action runs before this returns."""

    def call_soon(self, action: Callable[[], object]) -> None:
        """From any thread, have the loop call `action`, in the context of the group's opener."""

    def call_later(self, delay: float, action: Callable[[], object]) -> Callable[[], None]:
        """On the loop, set a timer. Return what cancels it, which must be called before `close`."""

    def now(self) -> float:
        """Read the loop's clock."""

    def is_in_task(self) -> bool:
        """In the loop's thread, return whether one of its tasks is running."""

    def interrupt_owner(self) -> None:
        """Cancel the block of the task that opened the group."""

    async def close(self) -> None:
        """Leave the task group, whose tasks must have told their owner of their end."""


# Where a member notes itself. On asyncio that is an attribute of the `asyncio.Task`, and not a
# context variable, as a task factory may give all its tasks one context.
MEMBER_ATTRIBUTE = "asyncpipe_member"
trio_member: ContextVar[MemberTask] = ContextVar("asyncpipe task")


def this_task() -> MemberTask:
    """Return the calling task, which must be a member of a `WorkGroup`."""
    if (loop := running_loop()) is None or (host := asyncio.current_task(loop)) is None:
        return trio_member.get()
    member: MemberTask = getattr(host, MEMBER_ATTRIBUTE)
    return member


_send, _throw = types.CoroutineType.send, types.CoroutineType.throw


@uninterrupted
@types.coroutine
def isolated(call: Awaitable[T], task: MemberTask | None = None) -> Generator[Any, Any, T]:
    """In a member task, await `call` as if in a task of its own, at a tenth of the cost.

    The call gets a copy of the context variables, and no cancellations left from earlier calls.
    """
    task = task or this_task()
    task.begin_call()
    context = copy_context()
    if type(call) is not types.CoroutineType or task.takes_ctrl_c:
        call = as_coroutine(call)  # no second name: `_held_by` looks for the one coroutine
    resume: Any = _send
    value = None
    try:
        while True:
            request = context.run(resume, call, value)
            try:
                resume, value = _send, (yield request)
            except BaseException as error:
                resume, value = _throw, error
    except StopIteration as finished:
        result: T = finished.value
        return result
    finally:
        value = request = None  # or this frame is in a cycle with the error


@interruptible
async def as_coroutine(awaitable: Awaitable[T]) -> T:
    return await awaitable


def timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"the call took longer than timeout={timeout:g}")


def is_unwinding(error: BaseException) -> bool:
    """Return whether `error` is the calling task or thread being told to end, and no failure."""
    match current_backend():
        case "asyncio" if isinstance(error, asyncio.CancelledError):
            # Awaiting a cancelled future raises this too, in a task that nobody cancelled.
            task = asyncio.current_task()
            member: MemberTask | None = getattr(task, MEMBER_ATTRIBUTE, None)
            if member is not None:
                return member.is_cancellation(error)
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


def _running_frames(outermost: types.FrameType | None) -> list[types.FrameType]:
    """Return the frames from `outermost` down, in whichever thread is running it."""
    frame: types.FrameType | None
    for frame in current_frames().values():
        frames = []
        while frame is not None:
            frames.append(frame)
            if frame is outermost:
                return frames[::-1]
            frame = frame.f_back
    return []


def awaiting_frames(awaitable: Any) -> list[types.FrameType]:
    """Return the frames of a suspended coroutine and of all that it awaits, outermost first."""
    frames = []
    while awaitable is not None:
        frame, awaitable = _frame_and_awaited(awaitable)
        if frame is not None:
            frames.append(frame)
    return frames


def _frame_and_awaited(link: Any) -> tuple[types.FrameType | None, Any]:
    """Take one step down a chain of awaits."""
    if inspect.iscoroutine(link):
        return link.cr_frame, link.cr_await
    if inspect.isasyncgen(link):
        return link.ag_frame, link.ag_await
    if inspect.isgenerator(link):
        drives_by_hand = link.gi_code is isolated.__code__
        return link.gi_frame, _held_by(link) if drives_by_hand else link.gi_yieldfrom
    # The awaitables of `anext`, `aclose` and `__await__` do not say what they are for.
    return None, _held_by(link) if type(link).__name__ in _WRAPPERS else None


_WRAPPERS = {
    "anext_awaitable",
    "async_generator_asend",
    "async_generator_athrow",
    "coroutine_wrapper",
}


def _held_by(holder: object) -> Any:
    """Return the coroutine or async generator that `holder` drives, as the collector sees it."""
    for held in gc.get_referents(holder):
        kind = type(held)
        if kind in (types.CoroutineType, types.AsyncGeneratorType) or kind.__name__ in _WRAPPERS:
            return held
    return None
