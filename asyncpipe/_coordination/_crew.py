"""Tasks and threads that belong together: starting, cancelling and waiting for them."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable
from functools import partial

import anyio

from .._waiting import Stopped, WaitQueue, asyncio_loop, now, uninterrupted
from ._functions import context_for_thread
from ._on_asyncio import AsyncioGroup
from ._on_trio import TrioGroup
from ._task import AsyncAction, Group, MemberTask, Owner, is_unwinding, uncancelled

logger = logging.getLogger("asyncpipe")


class WorkGroup:
    """A task group that any thread can use, and the threads that belong with it.

    One task must `open` it and `close` it. At other times it starts nothing, and only waits for
    the threads that it adopts. A member's exception goes to `report`, and cancels nobody. A scope
    around the owner does not reach the tasks either: the owner passes its cancellation on.
    """

    def __init__(self, report: Callable[[BaseException], None], lock: threading.RLock) -> None:
        self.is_open = False
        self.changed = WaitQueue()  # woken whenever a member ends
        self.tasks: dict[MemberTask, Owner | None] = {}
        self.report = report
        # A thread maps to True while it has yet to wake `changed`. The others must be polled.
        self._threads: dict[threading.Thread, bool] = {}
        self._lock = lock
        self._loop_thread: int | None = None

    @uninterrupted
    async def open(self) -> None:
        loop = asyncio_loop()
        self.group: Group = await TrioGroup().open() if loop is None else AsyncioGroup(loop)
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
        """Call `action` on the crew's loop: now if that is where we are, or else soon."""
        if self._is_on_loop():
            action()
        else:
            self.call_soon(action)

    def call_soon(self, action: Callable[[], object]) -> None:
        if self._loop_thread is not None:
            self.group.call_soon(action)

    @uninterrupted
    def start_task(self, run: AsyncAction, name: str, owner: Owner | None = None) -> MemberTask:
        with self._lock:
            self.require_open()
            task = self.group.new_task(run, name, self)
            self.tasks[task] = owner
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
        for task in tuple(self.tasks):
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
        with self._lock:
            if self.tasks or not self._threads:
                return not self.tasks
            self._forget_ended_threads()
            return not any(thread.ident for thread in self._threads)

    async def wait(self, timeout: float | None, until: Callable[[], bool] = bool) -> bool:
        """Wait for every member to end, for `until()` or the timeout. Return whether all ended."""

        def must_poll() -> bool:
            with self._lock:
                return any(not says and thread.ident for thread, says in self._threads.items())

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
        """Not in a signal handler that has found the loop asleep, for one."""
        return threading.get_ident() == self._loop_thread and self.group.is_in_task()

    def on_task_end(self, task: MemberTask, error: BaseException | None) -> None:
        if error is not None and not is_unwinding(error):
            self.report(uncancelled(error))
        with self._lock:
            owner = self.tasks.pop(task)
        if owner is not None:
            owner.on_task_end(task, error)
        self.changed.wake_all()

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
        for thread, will_say in tuple(self._threads.items()):
            # An adopted thread has no `ident` until its owner starts it.
            if not will_say and thread.ident and not thread.is_alive():
                del self._threads[thread]
