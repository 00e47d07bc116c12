"""The tasks and threads of one Coordinator: starting, cancelling and waiting for them."""

from __future__ import annotations

import asyncio
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar

import anyio
from anyio.abc import TaskGroup

from .._queues._waiting import Signal, current_backend
from ._functions import context_for_thread

T = TypeVar("T")
AsyncAction = Callable[[], Awaitable[object]]


class Stopped(BaseException):
    """Unwinds a thread whose work is no longer wanted, as cancellation does a task."""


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
    exception goes to `report`, and never to the group.
    """

    def __init__(
        self, group: TaskGroup, lock: threading.RLock, report: Callable[[BaseException], None]
    ) -> None:
        self._group = group
        self._lock = lock
        self._report = report
        self._loop_thread = threading.get_ident()
        self._dismissed = False
        self._requests: deque[Callable[[], object]] = deque()
        self._requested = Signal()
        self.changed = Signal()  # woken whenever a member ends
        self.tasks: dict[Task, None] = {}
        # A thread maps to True while it has yet to wake `changed`. The others must be polled.
        self._threads: dict[threading.Thread, bool] = {}
        group.start_soon(self._serve_requests, name="asyncpipe coordinator")

    def on_loop(self, action: Callable[[], object]) -> None:
        """Call `action` on the group's loop: now if that is where we are, or else soon."""
        if threading.get_ident() == self._loop_thread and current_backend() is not None:
            action()
        else:
            self._requests.append(action)
            self._requested.wake_one()

    def start_task(
        self, run: AsyncAction, name: str, *, cancel_on_stop: bool = False, shield: bool = False
    ) -> Task:
        """Start a task. With `shield` only `cancel` reaches it, not a scope around the group."""
        task = Task(name, cancel_on_stop)
        with self._lock:
            self._refuse_if_dismissed()
            self.tasks[task] = None
            self.on_loop(
                lambda: self._group.start_soon(self._run_task, task, run, shield, name=name)
            )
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
            self._threads[thread] = True
        return thread

    def adopt(self, thread: threading.Thread) -> None:
        with self._lock:
            self._threads.setdefault(thread, False)
        self.changed.wake_all()

    def abandon_threads(self) -> list[str]:
        """Stop waiting for the threads that still run, and return their names."""
        with self._lock:
            self._forget_ended_threads()
            names = [thread.name for thread in self._threads]
            self._threads.clear()
        return names

    async def wait(self, timeout: float | None, until: Callable[[], bool] = bool) -> bool:
        """Wait for every member to end, for `until()` or the timeout. Return whether all ended."""

        def must_poll() -> bool:
            return not all(tuple(self._threads.values()))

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
            self._dismissed = True
        self._run_requests()
        self.cancel_tasks()
        self._requested.wake_one()

    async def _serve_requests(self) -> None:
        with anyio.CancelScope(shield=True):
            while not self._dismissed:
                await self._requested.wait(lambda: self._requests or self._dismissed)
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
            if is_unwinding(error):
                raise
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
                if (thread := threading.current_thread()) in self._threads:
                    self._threads[thread] = False
            self.changed.wake_all()

    def _is_idle(self) -> bool:
        with self._lock:
            self._forget_ended_threads()
            return not self.tasks and not self._threads

    def _forget_ended_threads(self) -> None:
        for thread, will_say in tuple(self._threads.items()):
            if not will_say and not thread.is_alive():
                del self._threads[thread]

    def _refuse_if_dismissed(self) -> None:
        if self._dismissed:
            raise RuntimeError("the Coordinator's `async with` block has been left")


def await_on_loop(coroutine: Coroutine[Any, Any, T], start: Callable[[AsyncAction], object]) -> T:
    """From a thread, await `coroutine` in the task that `start` makes for it.

    Raises `Stopped` if that task is cancelled, or can no longer start.
    """
    outcome: Future[T] = Future()

    async def run() -> None:
        try:
            outcome.set_result(await coroutine)
        except BaseException as error:
            if is_unwinding(error):
                outcome.set_exception(Stopped())
                raise
            outcome.set_exception(uncancelled(error))

    try:
        start(run)
    except RuntimeError:
        coroutine.close()
        raise Stopped from None
    return outcome.result()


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
