"""Gathers the calls of many callers into batches for one function."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import numbers
import os
import sys
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterable
from concurrent.futures import Executor
from threading import get_ident
from typing import Any, Generic, Literal, Self, TypeVar

import anyio
import anyio.lowlevel

from .. import _checks
from .._coordination import Coordinator, is_async, is_unwinding, members_of
from .._errors import LaggardsError, OverloadedError
from .._waiting import block_on, clock, current_backend, refuse_on_loop, take_turns
from .backlog import Backlog, RunningBatch
from .batcher_call import FAILED, WAITING, AsyncioCall, BatcherCall, CrossThreadCall, TrioCall
from .dispatcher import BatcherStatistics, Dispatcher
from .model import ModelRunner

T = TypeVar("T")
R = TypeVar("R")

logger = logging.getLogger("asyncpipe")

_USUAL_PRIORITY = 0  # compared by identity, which runs none of a bad value's code
_WHEN_FULL = ("raise", "wait")
_CLEANUP_SECONDS = 0.5  # for a cancelled coroutine, as for a thread of the executor

_serving: weakref.WeakSet[Batcher[Any, Any]] = weakref.WeakSet()


class Batcher(Generic[T, R]):
    """Turns `fn`, a function of a list, into an async function of one item.

    `fn` returns one result per item, in a list, tuple, array or tensor; an exception in a result's
    place fails that caller alone. A batch forms when one of `concurrency` workers is free, so a
    lone call waits for nothing, unless `max_wait` lets a batch wait that long to fill.

    Only items of one `key(item)` share a batch, and their `cost(item)` adds up to at most
    `max_cost`. Both run in the caller, so they must be quick. Beyond `max_pending` waiting calls,
    a call raises `OverloadedError` or, with `when_full="wait"`, waits. `isolate_errors` reruns a
    batch that raised in halves, until only the culprits fail.

    A batch that runs for `timeout` seconds fails with `TimeoutError`, and the next one runs. A call
    whose batch will not start within `max_queue_time` seconds raises `OverloadedError`, at once if
    the model's pace foretells it.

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
        timeout: float | None = None,
        max_queue_time: float | None = None,
    ) -> None:
        self._concurrency = _checks.integer("concurrency", concurrency)
        timeout = _checks.optional_seconds("timeout", timeout, zero=False)
        self._model = ModelRunner(fn, executor, self._concurrency, timeout)
        max_batch_size = _checks.integer("max_batch_size", max_batch_size)
        max_wait = _checks.seconds("max_wait", max_wait)
        max_pending = _checks.integer("max_pending", max_pending)
        _checks.one_of("when_full", when_full, _WHEN_FULL)
        max_queue_time = _checks.optional_seconds("max_queue_time", max_queue_time)
        if max_queue_time is not None and max_queue_time < max_wait:
            raise ValueError(
                f"max_queue_time must be at least max_wait ({max_wait:g}), got {max_queue_time!r}"
            )
        self._limits_queue_time = max_queue_time is not None
        self._key = _plain_function("key", key)
        self._cost = _plain_function("cost", cost)
        if (cost is None) != (max_cost is None):
            raise ValueError(f"cost and max_cost go together, got {cost!r} and {max_cost!r}")
        self._max_cost = None if max_cost is None else _number("max_cost", max_cost)
        if self._max_cost is not None and self._max_cost <= 0:
            raise ValueError(f"max_cost must be above 0, got {max_cost!r}")
        self._isolate_errors = isolate_errors
        self._dispatcher = Dispatcher(
            self._model.name,
            Backlog(min(max_batch_size, max_pending), self._max_cost, max_wait),
            workers=self._concurrency,
            max_pending=max_pending,
            refuse=when_full == "raise",
            max_queue_time=max_queue_time,
        )
        self._thread: int | None = None  # the workers', while they run
        self._call_type: type[AsyncioCall | TrioCall]
        self._loop: Any  # what that type of call sleeps on: asyncio's loop, or the trio module
        self._block: contextlib.AbstractAsyncContextManager[None] | None = None

    async def __aenter__(self) -> Self:
        if self._block is not None:
            raise RuntimeError("a Batcher can be entered only once")
        self._block = self._serve()
        await self._block.__aenter__()
        return self

    async def __aexit__(self, *exc_info: Any) -> None:
        assert self._block is not None
        await self._block.__aexit__(*exc_info)

    async def __call__(
        self, item: T, priority: float = 0, *, when_full: Literal["raise", "wait"] | None = None
    ) -> R:
        """Return the result for `item`. The least priority goes first, and ties in order.

        A call that is cancelled before its batch starts frees its place, and `fn` never sees it.
        Any task may call, on any loop.

        `when_full` overrides the batcher's for this call. With `"wait"`, neither `max_pending` nor
        `max_queue_time` refuses the call, so work under way can wait while new work is shed.
        """
        if get_ident() != self._thread:
            await anyio.lowlevel.checkpoint_if_cancelled()
            return await self._call_from_elsewhere(item, priority, when_full, None)
        call = self._call_type()
        if (
            priority is not _USUAL_PRIORITY
            or when_full is not None
            or not self._dispatcher.admit_express(call, item)
        ):
            await self._admit(call, item, priority, when_full)
        try:
            await call.sleep(self._loop)
        except BaseException:
            self._dispatcher.withdraw(call)
            raise
        if call.state is FAILED:
            call.raise_error()
        return call.outcome  # type: ignore[no-any-return]

    def blocking(self, item: T, priority: float = 0, *, timeout: float | None = None) -> R:
        """The same call for a thread. After `timeout` seconds it gives up with `TimeoutError`."""
        refuse_on_loop("await batcher(item)")
        timeout = _checks.optional_seconds("timeout", timeout)
        return block_on(self._call_from_elsewhere(item, priority, None, timeout))

    def statistics(self) -> BatcherStatistics:
        """Take a snapshot of the counts of calls and batches, and their times, from any thread."""
        return self._dispatcher.statistics()

    def __repr__(self) -> str:
        now = self.statistics()
        counts = f"{now.pending} pending, {now.running} running"
        return f"<Batcher of {self._model.name!r}, {self._dispatcher.state}: {counts}>"

    async def _call_from_elsewhere(
        self, item: T, priority: float, when_full: str | None, timeout: float | None
    ) -> R:
        call = CrossThreadCall()
        await self._admit(call, item, priority, when_full)
        try:
            await call.sleep(timeout)
            if call.state is WAITING:
                raise TimeoutError(f"timed out waiting for the batcher of {self._model.name!r}")
        except BaseException:
            self._dispatcher.withdraw(call)
            raise
        if call.state is FAILED:
            call.raise_error()
        return call.outcome  # type: ignore[no-any-return]

    async def _admit(
        self, call: BatcherCall, item: T, priority: float, when_full: str | None
    ) -> None:
        if when_full is not None:
            _checks.one_of("when_full", when_full, _WHEN_FULL)
        call.item = item
        call.priority = priority if type(priority) is int else _number("priority", priority)
        key = None if self._key is None else self._call_in_caller("key", self._key, item)
        if self._cost is not None:
            call.cost = self._checked_cost(self._call_in_caller("cost", self._cost, item))
        try:
            self._dispatcher.admit(call, key, when_full)
        except OverloadedError:
            await take_turns()  # or a caller that retries at once would starve the workers
            raise

    def _call_in_caller(self, name: str, fn: Callable[[Any], Any], item: Any) -> Any:
        """Call `key` or `cost`, whose error fails only this call."""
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
        async with self._model.open(), coord:
            body = anyio.CancelScope()
            try:
                self._start(coord, body)
                with coord.stop_on_exception(), body:
                    yield
                await self._drain()
            finally:
                self._thread = None
                _serving.discard(self)
                self._dispatcher.abort("it was cancelled")
                await members_of(coord).wind_down(_CLEANUP_SECONDS)

    def _start(self, coord: Coordinator, body: anyio.CancelScope) -> None:
        if current_backend() == "asyncio":
            self._call_type, self._loop = AsyncioCall, asyncio.get_running_loop()
            now = clock  # the loop's own may move in steps of 15.6 ms
        else:
            self._call_type, self._loop = TrioCall, sys.modules["trio"]
            now = self._loop.lowlevel.current_clock().current_time
        self._dispatcher.open(now, is_plain=self._key is None and self._cost is None)
        self._thread = get_ident()
        _serving.add(self)
        name = f"batcher of {self._model.name!r}"
        for number in range(self._concurrency):
            worker = _BatchWorker(self._dispatcher, self._model, self._isolate_errors)
            coord.start_soon(self._guard, worker.work, body, name=f"{name}, worker {number}")
        if self._limits_queue_time:
            enforce = self._dispatcher.enforce_queue_time
            coord.start_soon(self._guard, enforce, body, name=f"{name}, timer")

    async def _drain(self) -> None:
        if self._dispatcher.is_forked:
            return
        name = self._model.name
        self._dispatcher.close()
        if not await self._dispatcher.drain(self._patience):
            reason = f"{name!r} served no caller for {self._patience:g} s after the block was left"
            self._dispatcher.abort(reason)
            raise LaggardsError(reason, [name])
        if not await self._dispatcher.settle(self._unwanted_grace):
            logger.warning("gave up on a batch of %r whose callers have all gone", name)

    async def _guard(self, work: Callable[[], Awaitable[None]], body: anyio.CancelScope) -> None:
        """Run one of our tasks. If it ends early, leave no caller waiting for it."""
        try:
            await work()
        except BaseException as error:
            cancelled = is_unwinding(error)
            self._dispatcher.abort("it was cancelled" if cancelled else f"it met {error!r}")
            if not cancelled:  # Ctrl-C or `sys.exit`, which the block must raise now
                body.cancel()
            raise


class _BatchWorker:
    """A task that takes batches, one after another, and runs the model on them."""

    def __init__(self, dispatcher: Dispatcher, model: ModelRunner, isolate_errors: bool) -> None:
        self._dispatcher = dispatcher
        self._model = model
        self._isolate_errors = isolate_errors
        # anyio delivers a cancellation to an asyncio task in the turn after it began to wait. So
        # a call that was made in a cancelled scope looks like any other until then, and a model on
        # the loop must not start on it.
        self._waits_for_cancellations = current_backend() == "asyncio" and not model.off_loop
        self._last_turn = -math.inf

    async def work(self) -> None:
        """Return once the dispatcher is closed and has no call left."""
        dispatcher, due = self._dispatcher, -math.inf
        while True:
            # Unless a batch is full, the loop gets a turn first, so calls made together share it.
            await (take_turns() if dispatcher.has_full_batch() else self._pass_turn())
            if (batch := dispatcher.begin(due)) is not None:
                if self._waits_for_cancellations and batch.newest >= self._last_turn:
                    await self._pass_turn()
                await self._run(batch)
                batch, due = None, -math.inf  # an idle worker keeps no item alive
            elif dispatcher.state != "open":
                return
            else:
                due = await dispatcher.wait_for_change()

    async def _pass_turn(self) -> None:
        self._last_turn = clock()
        await anyio.lowlevel.checkpoint()

    async def _run(self, batch: RunningBatch) -> None:
        model = self._model
        while batch.parts:
            calls = batch.parts.pop()
            items = [call.item for call in calls if call.state is WAITING]
            if len(items) < len(calls):  # threads may withdraw at any time, so look only once
                calls = [call for call in calls if call.state is WAITING]
                items = [call.item for call in calls]
            returned, error = await model.call(items) if calls else ([], None)
            if error is None:
                outcomes, has_errors = model.outcomes(returned, len(calls))
            elif self._isolate_errors and len(calls) > 1 and not model.is_timeout(error):
                middle = len(calls) // 2
                batch.parts += calls[middle:], calls[:middle]
                await take_turns()
                continue
            else:
                outcomes, has_errors = [error] * len(calls), True
            if (unheard := self._dispatcher.answer(batch, calls, outcomes, has_errors)) is not None:
                logger.warning("%r failed after its caller had gone", model.name, exc_info=unheard)


def _plain_function(name: str, fn: Callable[[Any], Any] | None) -> Callable[[Any], Any] | None:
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


def _disown_after_fork() -> None:
    for batcher in _serving:
        batcher._thread = None
        batcher._dispatcher.disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_after_fork)
