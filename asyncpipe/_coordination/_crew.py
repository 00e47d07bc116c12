"""The tasks and threads of one Coordinator: starting, cancelling and waiting for them."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import anyio
from anyio.abc import TaskGroup

from .._waiting import Signal, Stopped, current_backend
from ._functions import context_for_thread, is_async

T = TypeVar("T")
AsyncAction = Callable[[], Awaitable[object]]


@dataclass(eq=False)
class Task:
    name: str
    cancel_on_stop: bool
    cancelled: bool = False
    scope: anyio.CancelScope | None = None
    id: int | None = None


class Crew:
    """A task group that any thread can use, and the threads that belong with it.

    Make it in the task that owns `group`, and `dismiss` it before leaving the group. A member's
    exception goes to `report`, and never to the group. Without a group it starts nothing, and
    only waits for the threads that it adopts.
    """

    def __init__(
        self,
        group: TaskGroup | None,
        lock: threading.RLock,
        report: Callable[[BaseException], None],
        adopted: Iterable[threading.Thread] = (),
    ) -> None:
        self._group = group
        self._lock = lock
        self._report = report
        self._loop_thread = threading.get_ident()
        self.dismissed = group is None
        self._requests: deque[Callable[[], object]] = deque()
        self._requested = Signal()
        self.changed = Signal()  # woken whenever a member ends
        self.tasks: dict[Task, None] = {}
        # A thread maps to True while it has yet to wake `changed`. The others must be polled.
        self.threads = dict.fromkeys(adopted, False)
        if group is not None:
            group.start_soon(self._serve_requests, name="asyncpipe coordinator")

    def on_loop(self, action: Callable[[], object]) -> None:
        """Call `action` on the group's loop: now if that is where we are, or else soon."""
        if threading.get_ident() == self._loop_thread and current_backend() is not None:
            action()
        elif not self.dismissed:
            self._requests.append(action)
            self._requested.wake_one()

    def start_task(
        self, run: AsyncAction, name: str, *, cancel_on_stop: bool = False, shield: bool = False
    ) -> Task:
        """Start a task. With `shield` only `cancel` reaches it, not a scope around the group."""
        task = Task(name, cancel_on_stop)
        with self._lock:
            self._refuse_if_dismissed()
            assert self._group is not None
            self.tasks[task] = None
            start = self._group.start_soon
            self.on_loop(lambda: start(self._run_task, task, run, shield, name=name))
        return task

    def cancel(self, task: Task) -> None:
        task.cancelled = True
        if task.scope is not None:
            self.on_loop(task.scope.cancel)

    def cancel_tasks(self) -> None:
        for task in tuple(self.tasks):
            self.cancel(task)

    def start_thread(self, run: Callable[[], object], name: str) -> threading.Thread:
        # A daemon, so that one stuck in user code does not hold up the interpreter's exit.
        thread = threading.Thread(
            target=context_for_thread().run, args=(self._run_thread, run), name=name, daemon=True
        )
        with self._lock:
            self._refuse_if_dismissed()
            self._forget_ended_threads()
            thread.start()
            self.threads[thread] = True
        return thread

    def adopt(self, thread: threading.Thread) -> None:
        with self._lock:
            self.threads.setdefault(thread, False)
        self.changed.wake_all()

    def abandon_threads(self) -> list[str]:
        """Stop waiting for the threads that still run, and return their names."""
        with self._lock:
            names = [thread.name for thread in self.threads if thread.is_alive()]
            self.threads.clear()
        return names

    async def wait(self, timeout: float | None, until: Callable[[], bool] = bool) -> bool:
        """Wait for every member to end, for `until()` or the timeout. Return whether all ended."""

        def must_poll() -> bool:
            with self._lock:
                return any(not says and thread.ident for thread, says in self.threads.items())

        pause = 0.0
        with anyio.move_on_after(timeout):
            while not self._is_idle() and not until():
                if must_poll():
                    await anyio.sleep(pause)
                    pause = min(pause + 0.001, 0.02)
                else:
                    await self.changed.wait(lambda: must_poll() or until() or self._is_idle())
        return self._is_idle()

    def dismiss(self) -> None:
        """Refuse new members and cancel every task, so that the group can be left."""
        with self._lock:
            self.dismissed = True
        self._run_requests()
        self.cancel_tasks()
        self._requested.wake_one()

    async def _serve_requests(self) -> None:
        with anyio.CancelScope(shield=True):
            while not self.dismissed:
                # A shutdown handler may cancel every task, and the others still need this one.
                with contextlib.suppress(asyncio.CancelledError):
                    await self._requested.wait(lambda: self._requests or self.dismissed)
                self._run_requests()

    def _run_requests(self) -> None:
        while self._requests:
            self._requests.popleft()()

    async def _run_task(self, task: Task, run: AsyncAction, shield: bool) -> None:
        try:
            with anyio.CancelScope(shield=shield) as task.scope:
                task.id = anyio.get_current_task().id
                if task.cancelled:
                    task.scope.cancel()
                await run()
        except BaseException as error:
            # The task ends here anyway, and anyio answers one `Task.cancel()` by cancelling all.
            if not is_unwinding(error):
                self._report(uncancelled(error))
        finally:
            with self._lock:
                del self.tasks[task]
            self.changed.wake_all()

    def _run_thread(self, run: Callable[[], object]) -> None:
        try:
            run()
        except Stopped:
            pass
        except BaseException as error:
            self._report(uncancelled(error))
        finally:
            with self._lock:
                if (thread := threading.current_thread()) in self.threads:
                    self.threads[thread] = False
            self.changed.wake_all()

    def _is_idle(self) -> bool:
        with self._lock:
            self._forget_ended_threads()
            return not self.tasks and not any(thread.ident for thread in self.threads)

    def _forget_ended_threads(self) -> None:
        for thread, will_say in tuple(self.threads.items()):
            # An adopted thread has no `ident` until its owner starts it.
            if not will_say and thread.ident and not thread.is_alive():
                del self.threads[thread]

    def _refuse_if_dismissed(self) -> None:
        if self.dismissed:
            raise RuntimeError("a Coordinator starts work only inside its `async with` block")


def await_on_loop(coroutine: Awaitable[T], start: Callable[[AsyncAction], object]) -> T:
    """From a thread, await `coroutine` in the task that `start` makes for it.

    Raises `Stopped` if that task is cancelled, or can no longer start.
    """
    outcome: Future[T] = Future()
    try:
        start(partial(_await_into, outcome, coroutine))
    except RuntimeError:
        if isinstance(coroutine, Coroutine):
            coroutine.close()
        raise Stopped from None
    try:
        return outcome.result()
    finally:
        del outcome  # or this frame is in a cycle with the error


async def _await_into(outcome: Future[T], coroutine: Awaitable[T]) -> None:
    try:
        outcome.set_result(await coroutine)
    except BaseException as error:
        if is_unwinding(error):
            outcome.set_exception(Stopped())
            raise
        outcome.set_exception(uncancelled(error))
    finally:
        del outcome


async def call_from_task(crew: Crew, fn: Callable[[], Any], name: str) -> Any:
    """Call a function of either kind from a task: a plain one in a new thread of `crew`."""
    if is_async(fn):
        return await fn()
    outcome: Future[Any] = Future()

    def call() -> None:
        try:
            outcome.set_result(fn())
        except BaseException as error:
            outcome.set_exception(error)

    crew.start_thread(call, name)
    try:
        await crew.changed.wait(outcome.done)
    except BaseException:
        outcome.add_done_callback(partial(_disown, crew))
        raise
    result = outcome.result()
    return await result if inspect.isawaitable(result) else result


def _disown(crew: Crew, outcome: Future[Any]) -> None:
    """Deal with the outcome of a call whose caller was cancelled."""
    if (error := outcome.exception()) is not None:
        crew._report(error)
    elif isinstance(result := outcome.result(), Coroutine):
        result.close()


def is_unwinding(error: BaseException) -> bool:
    """Return whether `error` is the calling task or thread being told to end, and no failure."""
    match current_backend():
        case "asyncio" if isinstance(error, asyncio.CancelledError):
            # Awaiting a cancelled future raises this too, in a task that nobody cancelled.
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
