"""All that may go into one call in this process: pace, timeout, retries and trace."""

from contextvars import copy_context
from inspect import isawaitable
from types import CoroutineType
from typing import Any

from ..._coordination import await_on_loop, is_async, is_unwinding, isolated, this_task
from ..._waiting import clock
from .._lockfree import Attempt, NoOutput
from ..positions import Replay
from ..randomness import Generators
from ._pacing import pace
from ._pool import Pool
from ._retrying import after_failure


class Caller:
    def __init__(self, pool: Pool, key: int | None, replay: Replay) -> None:
        calls = pool.calls
        self.pool = pool
        self.fresh = replay.end  # from this input on, no resume can spare a call
        self.is_coroutine = pool.on_loop and is_async(calls.fn)
        extras = calls.timeout or calls.rate or calls.filters or pool.results.known_skips
        self.is_plain = key is None and not extras and pool.site.trace is None
        self._rngs = None if key is None else Generators(key)
        self._replay = replay

    async def settle(self, index: int, item: Any, attempt: Attempt | None) -> None:
        """Publish an input's outcome. `attempt` is the first try, if that has been made."""
        pool, began = self.pool, clock()
        if attempt is None and (
            index >= pool.results.unwanted or index in pool.results.known_skips
        ):
            outcome = NoOutput()
        elif attempt is None and index < self.fresh and self._replay.spares(index):
            outcome = None
        else:
            outcome = await self._keep_trying(index, item, attempt)
        if (trace := pool.site.trace) is not None:
            lane = trace.lane_of(this_task()) if pool.on_loop else None
            trace.add(pool.site.node.name, began, clock(), lane)
        pool.results.publish(index, outcome)

    async def _keep_trying(self, index: int, item: Any, attempt: Attempt | None) -> Any:
        pool, calls, tries = self.pool, self.pool.calls, 0
        while True:
            if calls.rate is not None:
                await pace(pool.site, calls.rate)
            try:
                if attempt is not None and not tries:
                    result = attempt.replay()
                else:
                    args = (item,) if self._rngs is None else (item, self._rngs.take(index))
                    result = (
                        copy_context().run(calls.fn, *args) if pool.on_loop else calls.fn(*args)
                    )
                if self.is_coroutine or type(result) is CoroutineType:
                    result = await self._await(result)
                if not calls.filters:
                    return result
                while isawaitable(result):
                    result = await self._await(result)
                return item if result else NoOutput()
            except BaseException as error:
                if is_unwinding(error) or (pool.on_loop and isinstance(error, KeyboardInterrupt)):
                    raise
                tries += 1
                if (outcome := await after_failure(pool, error, index, item, tries)) is not None:
                    return outcome
            finally:
                outcome = None  # or this frame is in a cycle with the error

    async def _await(self, awaitable: Any) -> Any:
        if (timeout := self.pool.calls.timeout) is not None:
            awaitable = within(timeout, awaitable)
        if self.pool.on_loop:
            return await isolated(awaitable)
        return await_on_loop(awaitable, self.pool.site.life.start_task)


async def within(timeout: float, call: Any) -> Any:
    return await this_task().within(timeout, call)
