"""Telling a user's coroutine functions from plain ones, and calling either from the other side.

A task calls a plain function in a thread, and a thread has a coroutine awaited on the loop.
"""

import inspect
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from types import FunctionType
from typing import Any, TypeVar

from .._waiting import Stopped, WaitQueue
from .member_task import AsyncAction, is_unwinding, uncancelled
from .work_group import WorkGroup

T = TypeVar("T")


def is_async(fn: Any) -> bool:
    """Return whether calling `fn` only makes a coroutine, looking through partial and __call__."""
    if type(fn) is FunctionType and not fn.__dict__:  # the usual case, ten times as quickly
        return fn.__code__.co_flags & inspect.CO_COROUTINE != 0
    if isinstance(fn, partial):
        return is_async(fn.func)
    return inspect.iscoroutinefunction(fn) or inspect.iscoroutinefunction(type(fn).__call__)


def name_of(fn: Any) -> str:
    while isinstance(fn, partial):
        fn = fn.func
    name = getattr(fn, "__name__", None)
    return name if isinstance(name, str) else type(fn).__name__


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


async def call_from_task(group: WorkGroup, fn: Callable[[], Any], name: str) -> Any:
    """Call a function of either kind from a task: a plain one in a new thread of `group`."""
    result = fn() if is_async(fn) else await call_in_thread(group, fn, name)
    return await result if inspect.isawaitable(result) else result


async def call_in_thread(group: WorkGroup, fn: Callable[[], T], name: str) -> T:
    """Call `fn` in a new thread of `group`, and return its result.

    If the caller is cancelled, the call goes on, and an error from it is reported to the group.
    """
    outcome: Future[T] = Future()
    done = WaitQueue()

    def call() -> None:
        try:
            outcome.set_result(fn())
        except BaseException as error:
            outcome.set_exception(error)
        done.wake_all()

    group.start_thread(call, name)
    try:
        await done.wait(outcome.done)
    except BaseException:
        outcome.add_done_callback(partial(_report_unheard, group))
        raise
    return outcome.result()


def _report_unheard(group: WorkGroup, outcome: Future[Any]) -> None:
    if (error := outcome.exception()) is None:
        discard(outcome.result())
    elif not isinstance(error, Stopped):
        group.report(error)


def discard(result: object) -> None:
    """Nobody will use a call's result. If it is a coroutine, keep Python from warning of that."""
    if isinstance(result, Coroutine):
        result.close()
