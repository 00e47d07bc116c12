"""One call of a `Batcher`, and how its caller sleeps until there is an outcome.

Suspending and waking the caller is most of what a call costs. So a task of the workers' own loop
sleeps on the call itself, with no future or waiter beside it.
"""

from __future__ import annotations

import asyncio
import sys
import types
from collections.abc import Awaitable, Callable, Generator, Iterator
from contextvars import Context
from typing import Any, Final, NoReturn

from .._waiting import new_waiter

# A call's states. They are no enum, since looking up a member takes as long as answering a call.
WAITING: Final = "waiting"
LEAVING: Final = "leaving"  # the caller is cancelled, and has yet to withdraw
SUCCEEDED: Final = "succeeded"
FAILED: Final = "failed"
WITHDRAWN: Final = "withdrawn"


class BatcherCall:
    """One item on its way from a caller to the function, and its outcome on the way back."""

    __slots__ = (
        "arrived",
        "cost",
        "is_patient",
        "item",
        "key_queue",
        "outcome",
        "priority",
        "state",
    )

    item: Any
    priority: float
    cost: float
    arrived: float
    is_patient: bool  # exempt from `max_queue_time`. An express call, which has none, lacks this
    key_queue: Any
    state: str
    outcome: Any  # the result, or else the error and the traceback that it came with

    def wake(self) -> None:
        """On the workers' loop, end the caller's sleep."""
        raise NotImplementedError

    def raise_error(self) -> NoReturn:
        """In the caller, raise the error of a call that has `FAILED`."""
        # A batch's callers share its error. Each starts from the function's own traceback.
        try:
            raise self.outcome[0].with_traceback(self.outcome[1])
        finally:
            self.forget()

    def forget(self) -> None:
        """Let go of what would be in a cycle with the exception that the caller is raising."""
        self.outcome = None


class CrossThreadCall(BatcherCall):
    """The call of a thread, or of a task on another loop."""

    __slots__ = ("_waiter",)

    def __init__(self) -> None:
        self._waiter = new_waiter()

    def sleep(self, timeout: float | None = None) -> Awaitable[None]:
        return self._waiter.sleep(timeout)

    def wake(self) -> None:
        self._waiter.wake()


class TrioCall(BatcherCall):
    """The call of a trio task on the workers' own loop."""

    __slots__ = ("_task",)

    def sleep(self, trio: Any) -> Awaitable[None]:
        self._task = trio.lowlevel.current_task()
        return trio.lowlevel.wait_task_rescheduled(self._abort)  # type: ignore[no-any-return]

    def wake(self) -> None:
        sys.modules["trio"].lowlevel.reschedule(self._task)

    def _abort(self, _raise_cancel: object) -> Any:
        self.state = LEAVING
        return sys.modules["trio"].lowlevel.Abort.SUCCEEDED


class AsyncioCall(BatcherCall):
    """The call of an asyncio task on the workers' own loop. The task awaits it like a future.

    A real future would schedule a callback for each caller, where `resume_soon` needs one for a
    whole batch. This class has two private names of asyncio, the only ones in the package:
    `_asyncio_future_blocking` marks a future, as `asyncio.isfuture` documents, and a task reads
    `_loop` more quickly than it calls `get_loop`. If asyncio looked for other names, the caller's
    task would raise an error at its first call.
    """

    __slots__ = ("_asyncio_future_blocking", "_context", "_loop", "_resume")

    @types.coroutine
    def sleep(self, loop: asyncio.AbstractEventLoop) -> Generator[Any, None, None]:
        self._loop = loop
        self._asyncio_future_blocking = True
        yield self

    def add_done_callback(self, resume: Callable[[Any], None], *, context: Context) -> None:
        self._resume: Any = resume
        self._context = context

    def done(self) -> bool:
        return self.state is not WAITING

    def cancel(self, msg: object = None) -> bool:
        if self.done():
            return False
        self.state = LEAVING
        cancelled = self._loop.create_future()
        cancelled.add_done_callback(self._resume, context=self._context)
        return cancelled.cancel(msg)

    def forget(self) -> None:
        self.outcome = self._resume = None

    @staticmethod
    def resume_soon(calls: list[AsyncioCall]) -> None:
        loop = calls[0]._loop
        finished = loop.create_future()  # a task reads the outcome of its wait from this
        finished.set_result(None)
        loop.call_soon(AsyncioCall._resume_all, iter(calls), finished)

    @staticmethod
    def _resume_all(calls: Iterator[AsyncioCall], finished: asyncio.Future[None]) -> None:
        try:
            for call in calls:
                call._context.run(call._resume, finished)
        except BaseException:  # Ctrl-C or `sys.exit` in a caller, which the others must outlive
            finished.get_loop().call_soon(AsyncioCall._resume_all, calls, finished)
            raise


def deliver(calls: list[BatcherCall], outcomes: list[Any], state: str) -> int:
    """Give an outcome to each call whose caller still waits. Return how many those were."""
    resumable, woken = [], 0
    for call, outcome in zip(calls, outcomes, strict=True):
        if call.state is WAITING:
            call.outcome = outcome
            call.state = state
            if type(call) is AsyncioCall:
                resumable.append(call)
            else:
                call.wake()
                woken += 1
    if resumable:
        AsyncioCall.resume_soon(resumable)
    return woken + len(resumable)


def fail(call: BatcherCall, error: BaseException) -> int:
    """Give an error to a call. Return 1 if its caller still waited, and else 0."""
    return deliver([call], [(error, error.__traceback__)], FAILED)
