"""Runs a function again and again, on a timer, until a Coordinator stops."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Self

import anyio

from .. import _checks
from .._waiting import WaitQueue, block_on, now, take_turns
from .coordinator import Coordinator
from .member_task import isolated
from .user_functions import call_from_task, is_async, name_of


class Looper:
    """Calls `target(*args, **kwargs)`, or a subclass's `run_loop`, until `coord` stops.

    The first call is immediate. Later ones keep to multiples of `timer_interval_secs` from it,
    skipping those already missed; `None` runs them back to back. A call under way at the stop
    may finish. Coroutine functions run on the loop and plain ones in a thread, and an exception
    from either goes to `coord`.
    """

    def __init__(
        self,
        coord: Coordinator,
        timer_interval_secs: float | None,
        target: Callable[..., object] | None = None,
        args: Iterable[Any] | None = None,
        kwargs: Mapping[str, Any] | None = None,
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(coord, Coordinator):
            raise ValueError(f"coord must be a Coordinator, got {coord!r}")
        if target is not None:
            _checks.function("target", target)
        elif args or kwargs:
            raise ValueError("args and kwargs need a target")
        elif type(self).run_loop is Looper.run_loop:
            raise ValueError("a Looper needs a target, or a subclass that overrides run_loop")
        self.name = name or (type(self).__name__ if target is None else name_of(target))
        self._coord = coord
        self._interval = _checks.optional_seconds("timer_interval_secs", timer_interval_secs)
        self._target = None if target is None else partial(target, *(args or ()), **(kwargs or {}))
        self._started = False
        self._alive = False
        self._task_id: int | None = None
        self._ended = WaitQueue()

    @classmethod
    def loop(
        cls,
        coord: Coordinator,
        timer_interval_secs: float | None,
        target: Callable[..., object],
        args: Iterable[Any] | None = None,
        kwargs: Mapping[str, Any] | None = None,
        *,
        name: str | None = None,
    ) -> Self:
        """Make a looper and start it."""
        looper = cls(coord, timer_interval_secs, target, args, kwargs, name=name)
        looper.start()
        return looper

    def start(self) -> None:
        """Start the calls, as a member of the Coordinator."""
        if self._started:
            raise RuntimeError(f"looper {self.name!r} can be started only once")
        self._coord._members.require_open()
        self._started = self._alive = True
        overridden = type(self).run_loop is not Looper.run_loop
        if is_async(self.run_loop if overridden else self._target):
            self._coord.start_soon(self._run, True, name=self.name)
        else:
            self._coord.start_thread(lambda: block_on(self._run(False)), name=self.name)

    async def join(self, timeout: float | None = None) -> None:
        """Wait for the looper to end. After a timeout, `is_alive` is still true."""
        timeout = _checks.optional_seconds("timeout", timeout)
        if not self._started:
            raise RuntimeError(f"looper {self.name!r} cannot be joined before it is started")
        if self._alive and self._task_id == anyio.get_current_task().id:
            raise RuntimeError(f"looper {self.name!r} cannot join itself")
        await take_turns()
        await self._ended.wait(lambda: not self._alive, timeout)

    def is_alive(self) -> bool:
        """Return whether the looper has been started and has not ended."""
        return self._alive

    def start_loop(self) -> Any:
        """Override this, plain or async, to run something before the first call."""

    def run_loop(self) -> Any:
        """Override this, plain or async, in place of passing a target."""
        return None if self._target is None else self._target()

    def stop_loop(self) -> Any:
        """Override this, plain or async, to run something after a stop ends the calls."""

    def __repr__(self) -> str:
        state = "running" if self._alive else "ended" if self._started else "not started"
        return f"<Looper {self.name!r}, {state}>"

    async def _run(self, in_task: bool) -> None:
        """Make all the calls, in a task or in a thread, where the same waits block."""
        coord = self._coord
        self._task_id = anyio.get_current_task().id if in_task else None
        try:
            with coord.stop_on_exception():
                await self._call_hook("start_loop", in_task)
                first, ticks = now(), 0
                while not coord.should_stop():
                    if in_task:
                        await isolated(self.run_loop())
                    else:
                        coord._call_in_thread(self.run_loop, self.name)
                    pause = 0.0
                    if self._interval:
                        ticks = max(ticks + 1, math.ceil((now() - first) / self._interval))
                        pause = max(0.0, first + ticks * self._interval - now())
                    await coord.wait_for_stop(pause)
                await self._call_hook("stop_loop", in_task)
        finally:
            self._alive = False
            self._ended.wake_all()

    async def _call_hook(self, name: str, in_task: bool) -> None:
        hook = getattr(self, name)
        if getattr(hook, "__func__", None) is getattr(Looper, name):
            return
        if in_task:
            await call_from_task(self._coord._members, hook, self.name)
        else:
            self._coord._call_in_thread(hook, self.name)
