"""Runs an engine on an event loop of its own, in a thread."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable
from typing import Any

import anyio

from .._coordination import context_for_thread
from .._waiting import ThreadWaiter, Waiter, WaitQueue, current_backend, uninterrupted
from .engine import GRACE, Engine

logger = logging.getLogger("asyncpipe")


class LoopThread:
    """A thread with an event loop that runs an `Engine`, for callers without a loop to spare.

    It is entered and left in the engine's place. With `ThreadWaiter`, that simply blocks.
    """

    def __init__(self, engine: Engine, waiter_type: Callable[[], Waiter]) -> None:
        self._engine = engine
        self._waiter_type = waiter_type
        self._changed = WaitQueue()
        self._started = self._leaving = self._interrupted = self._ended = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(
            target=context_for_thread().run,
            args=(self._run_loop, current_backend() or "asyncio"),
            name="asyncpipe loop",
            daemon=True,
        )

    async def __aenter__(self) -> None:
        try:
            self._thread.start()
            await self._changed.wait(lambda: self._started or self._ended, None, self._waiter_type)
        except BaseException:
            await self._leave(interrupted=True)
            raise
        if not self._started:
            await self._leave(interrupted=False)

    async def __aexit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        interrupted = not isinstance(error, Exception | GeneratorExit | None)
        try:
            await self._leave(interrupted=interrupted)
        except (asyncio.CancelledError, KeyboardInterrupt):  # which no shield keeps out
            if not interrupted:  # a second interruption waits no longer
                await self._leave(interrupted=True)
            raise

    @uninterrupted
    async def _leave(self, interrupted: bool) -> None:
        if self._engine.is_forked():
            return
        self._interrupted, self._leaving = interrupted, True
        self._changed.wake_all()
        blocks = self._waiter_type is ThreadWaiter
        with contextlib.nullcontext() if blocks else anyio.CancelScope(shield=True):
            if await self._changed.wait(lambda: self._ended, GRACE + 1, self._waiter_type):
                self._thread.join()  # it has only to exit
            else:
                logger.warning("abandoned %r, which a coroutine is holding up", self._thread.name)
        error, self._error = self._error, None
        if error is not None:
            raise error

    def _run_loop(self, backend: str) -> None:
        try:
            anyio.run(self._host, backend=backend)
        except BaseException as error:
            self._error = error
        finally:
            self._ended = True
            self._changed.wake_all()

    async def _host(self) -> None:
        async with anyio.create_task_group() as group:
            group.start_soon(self._cancel_if_interrupted, group.cancel_scope)
            try:
                async with self._engine:
                    self._started = True
                    self._changed.wake_all()
                    await self._changed.wait(lambda: self._leaving and not self._interrupted)
            except Exception as error:
                self._error = error
            group.cancel_scope.cancel()

    async def _cancel_if_interrupted(self, scope: anyio.CancelScope) -> None:
        await self._changed.wait(lambda: self._interrupted)
        scope.cancel()
