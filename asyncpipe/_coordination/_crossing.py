"""Calls that cross between a thread and a loop."""

import inspect
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar

from .._waiting import Stopped, WaitQueue
from ._crew import WorkGroup
from ._functions import is_async
from ._task import AsyncAction, is_unwinding, uncancelled

T = TypeVar("T")


def await_on_loop(awaitable: Awaitable[T], start: Callable[[AsyncAction], object]) -> T:
    """From a thread, await `awaitable` in the task that `start` makes for it.

    Raises `Stopped` if that task is cancelled, or can no longer start.
    """
    outcome: Future[T] = Future()
    try:
        start(partial(_await_into, outcome, awaitable))
    except (RuntimeError, Stopped):
        discard(awaitable)
        raise Stopped from None
    try:
        return outcome.result()
    finally:
        del outcome  # or this frame is in a cycle with the error


async def _await_into(outcome: Future[T], awaitable: Awaitable[T]) -> None:
    try:
        outcome.set_result(await awaitable)
    except BaseException as error:
        if is_unwinding(error):
            outcome.set_exception(Stopped())
            raise
        outcome.set_exception(uncancelled(error))
    finally:
        del outcome


async def call_from_task(crew: WorkGroup, fn: Callable[[], Any], name: str) -> Any:
    """Call a function of either kind from a task: a plain one in a new thread of `crew`."""
    result = fn() if is_async(fn) else await call_in_thread(crew, fn, name)
    return await result if inspect.isawaitable(result) else result


async def call_in_thread(crew: WorkGroup, fn: Callable[[], T], name: str) -> T:
    """If the caller is cancelled, the call goes on as a member, and the crew hears of its error."""
    outcome: Future[T] = Future()
    done = WaitQueue()

    def call() -> None:
        try:
            outcome.set_result(fn())
        except BaseException as error:
            outcome.set_exception(error)
        done.wake_all()

    crew.start_thread(call, name)
    try:
        await done.wait(outcome.done)
    except BaseException:
        outcome.add_done_callback(partial(_disown, crew))
        raise
    return outcome.result()


def _disown(crew: WorkGroup, outcome: Future[Any]) -> None:
    if (error := outcome.exception()) is None:
        discard(outcome.result())
    elif not isinstance(error, Stopped):
        crew.report(error)


def discard(result: object) -> None:
    """Nobody will use a call's result. If it is a coroutine, keep Python from warning of that."""
    if isinstance(result, Coroutine):
        result.close()
