"""Tasks and threads that belong together: starting, cancelling and waiting for them."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import logging
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from traceback import StackSummary

import anyio

from .._waiting import FREE_THREADED, Stopped, WaitQueue, asyncio_loop, now, uninterrupted
from .asyncio_tasks import AsyncioGroup
from .member_task import AsyncAction, LoopGroup, MemberTask, TaskOwner, is_unwinding, uncancelled
from .trio_tasks import TrioGroup

logger = logging.getLogger("asyncpipe")

_LONGEST_ANSWER = 1.0  # seconds, after which a loop that was asked for a stack counts as blocked


class WorkGroup:
    """A task group that any thread can use, and the threads that belong with it.

    One task, the owner, must `open` it and `close` it. In between, its tasks are children of an
    `asyncio.TaskGroup` or a trio nursery. At other times it starts nothing, and only waits for the
    threads that it adopts.

    A member's exception goes to `report`, and cancels nobody. A cancellation of the owner does not
    reach the tasks by itself either: the owner passes it on, with `wind_down`.
    """

    _is_loop_blocked = False

    def __init__(self, report: Callable[[BaseException], None], lock: threading.RLock) -> None:
        self.is_open = False
        self.changed = WaitQueue()  # woken whenever a member ends
        self.tasks: dict[MemberTask, TaskOwner | None] = {}
        self.report = report
        # A thread maps to True while it has yet to wake `changed`. The others must be polled.
        self._threads: dict[threading.Thread, bool] = {}
        self._lock = lock
        self._loop_thread: int | None = None

    @uninterrupted
    async def open(self) -> None:
        loop = asyncio_loop()
        self.group: LoopGroup = TrioGroup() if loop is None else AsyncioGroup(loop)
        await self.group.open()
        self._loop_thread, self.is_open = threading.get_ident(), True

    @uninterrupted
    async def close(self) -> None:
        """Refuse new members, and end the tasks. Even if it is cancelled, it waits for those."""
        with self._lock:
            self.is_open = False
        interruption = None
        try:
            while self.tasks:
                try:
                    self.cancel_tasks(for_good=True)
                    with anyio.CancelScope(shield=True):
                        await self.changed.wait(lambda: not self.tasks)
                except (asyncio.CancelledError, KeyboardInterrupt) as error:  # past any shield
                    interruption = error
            self._loop_thread = None
            await self.group.close()
            if interruption is not None:
                raise interruption
        finally:
            del interruption

    def require_open(self) -> None:
        if not self.is_open:
            raise RuntimeError("a Coordinator starts work only inside its `async with` block")

    def on_loop(self, action: Callable[[], object]) -> None:
        """Call `action` on the group's loop: now if that is where we are, or else soon."""
        if self._is_on_loop():
            action()
        else:
            self.call_soon(action)

    def call_soon(self, action: Callable[[], object]) -> None:
        """From any thread, have the loop call `action`, unless the group has been closed."""
        if self._loop_thread is not None:
            self.group.call_soon(action)

    @uninterrupted
    def start_task(self, run: AsyncAction, name: str, owner: TaskOwner | None = None) -> MemberTask:
        """From any thread, start a task. `owner` is told of its end."""
        with self._lock:
            self.require_open()
            task = self.group.new_task(run, name, self)
            self.tasks[task] = owner  # from here on, `close` waits for it
        if self._is_on_loop():
            self.group.spawn(task)
        else:
            self.group.call_soon(partial(self.group.spawn, task))
        return task

    @uninterrupted
    def cancel(self, task: MemberTask) -> None:
        """`task.cancel`, from any thread."""
        task.cancelled = True
        self.on_loop(task.cancel)

    @uninterrupted
    def cancel_tasks(self, *, for_good: bool = False) -> None:
        """On the loop, cancel every task."""
        for task in self.tasks.copy():
            task.cancel_for_good() if for_good else task.cancel()

    @uninterrupted
    def start_thread(self, run: Callable[[], object], name: str) -> threading.Thread:
        # A daemon, so that one stuck in user code does not hold up the interpreter's exit.
        thread = threading.Thread(
            target=context_for_thread().run, args=(self._run_thread, run), name=name, daemon=True
        )
        with self._lock:
            self.require_open()
            self._forget_ended_threads()
            thread.start()
            self._threads[thread] = True
        return thread

    def adopt(self, thread: threading.Thread) -> None:
        """Also wait for a thread that is started elsewhere."""
        with self._lock:
            self._threads.setdefault(thread, False)
        self.changed.wake_all()

    def thread_names(self) -> list[str]:
        with self._lock:
            return [thread.name for thread in self._threads if thread.is_alive()]

    def abandon_threads(self) -> list[str]:
        """Stop waiting for the threads that still run, and return their names."""
        with self._lock:
            names = self.thread_names()
            self._threads.clear()
        return names

    def is_idle(self) -> bool:
        """Return whether every member has ended."""
        with self._lock:
            if self.tasks or not self._threads:
                return not self.tasks
            self._forget_ended_threads()
            return not any(thread.ident for thread in self._threads)

    async def wait(self, timeout: float | None, until: Callable[[], bool] = bool) -> bool:
        """Wait for every member to end, for `until()` or the timeout. Return whether all ended."""

        def must_poll() -> bool:
            with self._lock:
                return any(not wakes and thread.ident for thread, wakes in self._threads.items())

        pause, deadline = 0.0, None if timeout is None else now() + timeout
        while not self.is_idle() and not until():
            if deadline is not None and (timeout := deadline - now()) <= 0:
                return False
            if must_poll():
                await anyio.sleep(pause if timeout is None else min(pause, timeout))
                pause = min(pause + 0.001, 0.02)
            elif not await self.changed.wait(
                lambda: must_poll() or until() or self.is_idle(), timeout
            ):
                return False
        return self.is_idle()

    @uninterrupted
    async def wind_down(self, grace: float) -> None:
        """The owner is interrupted: cancel the tasks, and give every member `grace` seconds."""
        self.cancel_tasks()
        try:
            with contextlib.nullcontext() if self.is_idle() else anyio.CancelScope(shield=True):
                await self.wait(grace)
        finally:
            self.cancel_tasks(for_good=True)
            if names := self.abandon_threads():
                logger.warning("abandoned threads that are still running: %s", ", ".join(names))

    def _is_on_loop(self) -> bool:
        """Return whether a task of our loop calls. A signal handler may find the loop asleep."""
        return threading.get_ident() == self._loop_thread and self.group.is_in_task()

    def on_task_end(self, task: MemberTask, error: BaseException | None) -> None:
        if error is not None and not is_unwinding(error):
            self.report(uncancelled(error))
        with self._lock:
            owner = self.tasks.pop(task)
        if owner is not None:
            owner.on_task_end(task, error)
        self.changed.wake_all()

    def _ask_loop_for_stack(self, task: MemberTask) -> StackSummary:
        """Have the loop read a task's stack. Give up on a blocked loop, until it runs again."""
        if threading.get_ident() == self._loop_thread:
            return task.read_stack()
        if not self._is_loop_blocked and task in self.tasks:
            answer: Future[StackSummary] = Future()
            self.call_soon(lambda: answer.set_result(task.read_stack()))
            try:
                return answer.result(_LONGEST_ANSWER)
            except TimeoutError:
                self._is_loop_blocked = True
                self.call_soon(partial(setattr, self, "_is_loop_blocked", False))
        return StackSummary()

    def _run_thread(self, run: Callable[[], object]) -> None:
        try:
            run()
        except Stopped:
            pass
        except BaseException as error:
            self.report(uncancelled(error))
        finally:
            with self._lock:
                if (thread := threading.current_thread()) in self._threads:
                    self._threads[thread] = False
            self.changed.wake_all()

    def _forget_ended_threads(self) -> None:
        for thread, wakes in tuple(self._threads.items()):
            # An adopted thread has no `ident` until its owner starts it.
            if not wakes and thread.ident and not thread.is_alive():
                del self._threads[thread]


def stack_of(task: MemberTask) -> StackSummary:
    """Return where a task stands, outermost frame first. It is empty before and after its life.

    Any thread or signal handler may call it. For a task that is running, it is the stack of the
    loop's thread from the task downwards, so it also shows a call that blocks the loop.

    Without the GIL, to read the frames of another thread can crash the interpreter. There, another
    thread waits for the loop to read them, and gets an empty stack while the loop is blocked.
    """
    if not FREE_THREADED:
        return task.read_stack()
    group = getattr(task, "_owner", None)  # which the task lets go of at its end
    return group._ask_loop_for_stack(task) if isinstance(group, WorkGroup) else StackSummary()


def context_for_thread() -> contextvars.Context:
    """Copy the caller's context variables, but for the one that says a loop runs here."""
    context = contextvars.copy_context()
    if library := getattr(sys.modules.get("sniffio"), "current_async_library_cvar", None):
        context.run(library.set, None)
    return context
