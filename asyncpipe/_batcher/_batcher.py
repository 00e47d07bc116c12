"""Gathers the calls of many callers into batches for one function."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import numbers
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable
from concurrent.futures import Executor
from typing import Any, Generic, Literal, NoReturn, Self, TypeVar

import anyio
import anyio.lowlevel

from .. import _checks
from .._coordination import Coordinator, crew_of, is_async, is_unwinding
from .._errors import LaggardsError, OverloadedError
from .._waiting import (
    Waiter,
    block_on,
    current_backend,
    new_waiter,
    refuse_on_loop,
    take_turns,
)
from ._backlog import Backlog, Call, still_wanted
from ._dispatcher import Dispatcher, Worker
from ._model import Model
from ._statistics import BatcherStatistics

T = TypeVar("T")
R = TypeVar("R")

logger = logging.getLogger("asyncpipe")

_CLEANUP_SECONDS = 0.5  # for a cancelled coroutine, as for a thread of the executor


class Batcher(Generic[T, R]):
    """Turns `fn`, a function of a list, into an async function of one item.

    `fn` returns one result per item, in a list, tuple, array or tensor; an exception in a result's
    place fails that caller alone. A batch forms when one of `concurrency` workers is free, so a
    lone call waits for nothing, unless `max_wait` lets a batch wait that long to fill.

    Only items of one `key(item)` share a batch, and their `cost(item)` adds up to at most
    `max_cost`. Both run in the caller, so they must be quick. Beyond `max_pending` waiting calls,
    a call raises `OverloadedError` or, with `when_full="wait"`, waits. `isolate_errors` reruns a
    batch that raised in halves, until only the culprits fail.

    Every accepted call gets exactly one outcome. Leaving the block finishes those calls; cancelling
    it fails them with `QueueClosedError`, which later calls raise too.
    """

    _patience = 120.0  # how long leaving the block waits while no caller at all is served
    _unwanted_grace = 3.0  # and how long for a batch whose callers have all gone

    def __init__(
        self,
        fn: Callable[[list[T]], Awaitable[Iterable[R | Exception]] | Iterable[R | Exception]],
        *,
        max_batch_size: int = 32,
        max_wait: float = 0.0,
        max_pending: int = 1024,
        when_full: Literal["raise", "wait"] = "raise",
        concurrency: int = 1,
        executor: Literal["inline", "process"] | Executor | None = None,
        key: Callable[[T], Hashable] | None = None,
        cost: Callable[[T], float] | None = None,
        max_cost: float | None = None,
        isolate_errors: bool = False,
    ) -> None:
        self._model = Model(fn, executor)
        max_batch_size = _checks.integer("max_batch_size", max_batch_size)
        max_wait = _checks.seconds("max_wait", max_wait)
        self._max_pending = _checks.integer("max_pending", max_pending)
        _checks.one_of("when_full", when_full, ("raise", "wait"))
        self._concurrency = _checks.integer("concurrency", concurrency)
        self._key = _plain_function("key", key)
        self._cost = _plain_function("cost", cost)
        if (cost is None) != (max_cost is None):
            raise ValueError(f"cost and max_cost go together, got {cost!r} and {max_cost!r}")
        self._max_cost = None if max_cost is None else _number("max_cost", max_cost)
        if self._max_cost is not None and self._max_cost <= 0:
            raise ValueError(f"max_cost must be above 0, got {max_cost!r}")
        self._isolate_errors = isolate_errors
        backlog = Backlog(min(max_batch_size, self._max_pending), self._max_cost, max_wait)
        self._dispatcher = Dispatcher(
            self._model.name, backlog, self._max_pending, refuse=when_full == "raise"
        )
        self._loop: asyncio.AbstractEventLoop | None = None
        self._block: contextlib.AbstractAsyncContextManager[None] | None = None

    async def __aenter__(self) -> Self:
        if self._block is not None:
            raise RuntimeError("a Batcher can be entered only once")
        self._loop = asyncio.get_running_loop() if current_backend() == "asyncio" else None
        self._block = self._serve()
        await self._block.__aenter__()
        return self

    async def __aexit__(self, *exc_info: Any) -> None:
        assert self._block is not None
        await self._block.__aexit__(*exc_info)

    async def __call__(self, item: T, priority: float = 0) -> R:
        """Return the result for `item`. The least priority goes first, and ties in order.

        A call that is cancelled before its batch starts frees its place, and `fn` never sees it.
        Any task may call, on any loop.
        """
        if (loop := asyncio._get_running_loop()) is not self._loop or loop is None:
            await anyio.lowlevel.checkpoint_if_cancelled()
            return await self._call_from_anywhere(item, priority, None)
        # The usual case. On the workers' own loop a bare future does, and is much quicker.
        woken: asyncio.Future[None] = asyncio.Future(loop=loop)
        if (call := self._admit(item, priority, woken)) is None:
            await self._refuse()
        try:
            await woken
        except BaseException:
            self._dispatcher.withdraw(call)
            raise
        if call.error is not None:
            _raise_error(call)
        result: R = call.result
        return result

    def blocking(self, item: T, priority: float = 0, *, timeout: float | None = None) -> R:
        """The same call for a thread. After `timeout` seconds it gives up with `TimeoutError`."""
        refuse_on_loop("await batcher(item)")
        timeout = _checks.optional_seconds("timeout", timeout)
        return block_on(self._call_from_anywhere(item, priority, timeout))

    def statistics(self) -> BatcherStatistics:
        return self._dispatcher.statistics()

    def __repr__(self) -> str:
        now = self.statistics()
        counts = f"{now.pending} pending, {now.running} running"
        return f"<Batcher of {self._model.name!r}, {self._dispatcher.state}: {counts}>"

    async def _call_from_anywhere(self, item: T, priority: float, timeout: float | None) -> R:
        waiter = new_waiter()
        if (call := self._admit(item, priority, waiter)) is None:
            await self._refuse()
        try:
            await waiter.sleep(timeout)
            if call.waiter is not None:
                raise TimeoutError(f"timed out waiting for the batcher of {self._model.name!r}")
        except BaseException:
            self._dispatcher.withdraw(call)
            raise
        if call.error is not None:
            _raise_error(call)
        result: R = call.result
        return result

    def _admit(
        self, item: T, priority: float, waiter: Waiter | asyncio.Future[None]
    ) -> Call | None:
        if type(priority) is not int:
            priority = _number("priority", priority)
        key = None if self._key is None else self._ask("key", self._key, item)
        cost = 0 if self._cost is None else self._checked_cost(self._ask("cost", self._cost, item))
        call = Call(item, priority, cost, waiter)
        return call if self._dispatcher.admit(call, key) else None

    async def _refuse(self) -> NoReturn:
        await take_turns()  # or a caller that retries at once would starve the workers
        raise OverloadedError(
            f"the batcher of {self._model.name!r} already has {self._max_pending} calls waiting"
        )

    def _ask(self, name: str, fn: Callable[[T], Any], item: T) -> Any:
        try:
            answer = fn(item)
            if name == "key":
                hash(answer)  # here, so that an unhashable one gets the note
        except Exception as error:
            failure = self._model.failure(error, name)
            if failure is error:
                raise
            raise failure from failure.__cause__
        return answer

    def _checked_cost(self, value: object) -> float:
        cost = _number("an item's cost", value)
        assert self._max_cost is not None
        if not 0 <= cost <= self._max_cost:
            raise ValueError(
                f"an item's cost must be from 0 to max_cost ({self._max_cost}), got {value!r}"
            )
        return cost

    @contextlib.asynccontextmanager
    async def _serve(self) -> AsyncIterator[None]:
        # No error is a clean stop, and `_drain` decides how long to wait.
        coord = Coordinator((), stop_grace_period_secs=math.inf)
        async with self._model.open(self._concurrency), coord:
            body = anyio.CancelScope()
            try:
                self._dispatcher.state = "open"
                for number in range(self._concurrency):
                    name = f"batcher of {self._model.name!r}, worker {number}"
                    coord.start_soon(self._work, body, name=name)
                with coord.stop_on_exception(), body:
                    yield
                await self._drain()
            finally:
                self._dispatcher.abort("it was cancelled")
                await crew_of(coord).wind_down(_CLEANUP_SECONDS)

    async def _drain(self) -> None:
        name = self._model.name
        self._dispatcher.close()
        if not await self._dispatcher.drain(self._patience):
            reason = f"{name!r} served no caller for {self._patience:g} s after the block was left"
            self._dispatcher.abort(reason)
            raise LaggardsError(reason, [name])
        if not await self._dispatcher.settle(self._unwanted_grace):
            logger.warning("gave up on a batch of %r whose callers have all gone", name)

    async def _work(self, body: anyio.CancelScope) -> None:
        worker = Worker(on_loop=not self._model.off_loop)
        try:
            while batch := await self._dispatcher.next_batch(worker):
                await self._run(batch)
                self._dispatcher.finish(batch)
                del batch  # an idle worker keeps no item alive
        except BaseException as error:
            cancelled = is_unwinding(error)
            self._dispatcher.abort("it was cancelled" if cancelled else f"it met {error!r}")
            if not cancelled:  # Ctrl-C or `sys.exit`, which the block must raise now
                body.cancel()
            raise

    async def _run(self, calls: list[Call]) -> None:
        if not (calls := still_wanted(calls)):
            return
        returned, error = await self._model.call([call.item for call in calls])
        if error is None:
            outcomes = self._model.outcomes(returned, len(calls))
        elif self._isolate_errors and len(calls) > 1:
            middle = len(calls) // 2
            for half in calls[:middle], calls[middle:]:
                await take_turns()
                await self._run(half)
            return
        else:
            outcomes = [error] * len(calls)
        if (unheard := self._dispatcher.answer(calls, outcomes)) is not None:
            logger.warning(
                "%r failed after its caller had gone", self._model.name, exc_info=unheard
            )


def _raise_error(call: Call) -> NoReturn:
    # A batch's callers share its error. Each starts from the function's own traceback.
    assert call.error is not None
    try:
        raise call.error[0].with_traceback(call.error[1])
    finally:
        call.error = None  # or it is in a cycle with the caller's frames


def _plain_function(name: str, fn: Callable[[T], R] | None) -> Callable[[T], R] | None:
    if fn is not None:
        _checks.function(name, fn)
        if is_async(fn):
            raise TypeError(f"{name} must be a plain function, got {fn!r}")
    return fn


def _number(name: str, value: Any) -> float:
    """Return a built-in number, whose sums and comparisons cannot fail in a worker."""
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = int(value) if isinstance(value, numbers.Integral) else float(value)
    if number != number:
        raise ValueError(f"{name} must not be NaN")
    return number
