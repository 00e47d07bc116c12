"""A `WorkGroup`'s tasks on trio: the children of a nursery, each with its own cancel scope."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Awaitable, Callable
from contextvars import copy_context
from typing import Any, TypeVar

from .._waiting import apply_trio_marks, current_backend, interruptible, uninterrupted
from .member_task import AsyncAction, MemberTask, TaskOwner, timed_out, trio_member

T = TypeVar("T")


@interruptible
async def _act(action: AsyncAction) -> None:
    await action()


class TrioTask(MemberTask):
    """A trio task in two scopes: `cancel` cancels the outer, and `cancel_for_good` the inner."""

    takes_ctrl_c = True

    def __init__(self, action: AsyncAction, name: str, owner: TaskOwner, trio: Any) -> None:
        super().__init__(action, name, owner)
        self._trio = trio
        self._host = None
        self._scope = trio.CancelScope(shield=True)
        self._cleanup = trio.CancelScope()  # entered now, as a generator's scopes may lie between

    @uninterrupted
    async def run(self) -> None:
        trio_member.set(self)
        self._host = self._trio.lowlevel.current_task()
        try:
            with self._scope, self._cleanup:
                self._work = _act(self._action)
                await self._work
        except BaseException as error:
            self._owner.on_task_end(self, error)
        else:
            self._owner.on_task_end(self, None)
        finally:
            self._host = self._work = None
            del self._action, self._owner

    def is_current(self) -> bool:
        return self._host is self._trio.lowlevel.current_task()

    def cancel(self) -> None:
        self.cancelled = True
        self._scope.cancel()

    def begin_cleanup(self) -> None:
        self._cleanup.shield = True

    def cancel_for_good(self) -> None:
        if self._host is not None and self._cleanup.shield:
            self._warn_of_cut()
        self.cancelled = True
        self._cleanup.cancel()

    async def within(self, timeout: float, call: Awaitable[T]) -> T:
        cancellation = None
        try:
            with self._trio.move_on_after(timeout):
                try:
                    return await call
                except BaseException as error:
                    cancellation = error
                    raise
            raise timed_out(timeout) from cancellation
        finally:
            del cancellation  # or this frame is in a cycle with it


class TrioGroup:
    """A `LoopGroup` on trio."""

    def __init__(self) -> None:
        apply_trio_marks()
        self._trio = trio = sys.modules["trio"]
        self._token = trio.lowlevel.current_trio_token()
        self._context = copy_context()
        self._manager = trio.open_nursery()

    async def open(self) -> None:
        self._nursery = await self._manager.__aenter__()

    def new_task(self, action: AsyncAction, name: str, owner: TaskOwner) -> MemberTask:
        return TrioTask(action, name, owner, self._trio)

    def spawn(self, task: TrioTask) -> None:
        self._nursery.start_soon(task.run, name=task.name)

    def call_soon(self, action: Callable[[], object]) -> None:
        with contextlib.suppress(self._trio.RunFinishedError):
            self._token.run_sync_soon(self._context.run, action)

    @uninterrupted
    def call_later(self, delay: float, action: Callable[[], object]) -> Callable[[], None]:
        scope = self._trio.CancelScope()

        @uninterrupted
        async def wait_and_call() -> None:
            with scope:
                await self._trio.sleep(delay)
                action()

        self._nursery.start_soon(wait_and_call, name="asyncpipe timer")
        return scope.cancel  # type: ignore[no-any-return]

    def now(self) -> float:
        return float(self._trio.current_time())

    def is_in_task(self) -> bool:
        return current_backend() is not None

    def interrupt_owner(self) -> None:
        self._nursery.cancel_scope.cancel()

    async def close(self) -> None:
        try:
            # No exception is let into the nursery, which would wrap it in a group.
            await self._manager.__aexit__(None, None, None)
        except BaseExceptionGroup as group:  # a cancellation, or Ctrl-C
            raise group.exceptions[0] from None
