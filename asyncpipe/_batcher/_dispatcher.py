"""Where callers and workers meet: every change of a call's state happens here, under one lock."""

import dataclasses
import math
import threading
from asyncio import Future
from collections.abc import Hashable, Iterable
from typing import Any

import anyio.lowlevel

from .._errors import QueueClosedError
from .._waiting import Signal, clock, current_backend, take_turns
from ._backlog import Backlog, Call
from ._statistics import BatcherStatistics


class Worker:
    """When one worker task gives the loop a turn."""

    def __init__(self, on_loop: bool) -> None:
        self._on_loop = on_loop  # whether the function runs there
        self._on_trio = current_backend() == "trio"
        self._last_turn = -math.inf

    def owes_turn(self, newest: float) -> bool:
        """Return whether a batch, whose newest call came at this time, must let a turn pass."""
        # On trio a cancelled caller needs one to withdraw. On asyncio its future shows it at once,
        # but anyio cannot cancel a task that is about to resume, so a caller that was always
        # answered in the turn in which it called could never be cancelled.
        return self._on_trio or (self._on_loop and newest >= self._last_turn)

    async def pass_turn(self) -> None:
        self._last_turn = clock()
        await anyio.lowlevel.checkpoint()


class Dispatcher:
    """Callers `admit` and `withdraw` from any thread. Workers share one loop.

    A call has exactly one outcome because `answer` and `withdraw` each take its waiter, and only
    the first of them finds one.
    """

    def __init__(self, name: str, backlog: Backlog, max_pending: int, refuse: bool) -> None:
        self.state = "new"  # then "open", then "closed"
        self._name = name
        self._backlog = backlog
        self._max_pending = max_pending
        # A caller that waits for room holds its item either way, so it may as well hold its place.
        self._limit = max_pending if refuse else math.inf
        self._lock = threading.RLock()
        self._running: dict[int, list[Call]] = {}
        self._counts = BatcherStatistics()
        self._nudges = 0
        self._changed = Signal()  # idle workers wait here
        self._progress = Signal()  # `drain` waits here

    def admit(self, call: Call, key: Hashable) -> bool:
        """Add a call to the backlog, or return false if that is full."""
        with self._lock:
            if self.state != "open":
                if self.state == "new":
                    raise RuntimeError("use a Batcher inside `async with Batcher(fn) as batcher:`")
                raise QueueClosedError(f"the batcher of {self._name!r} is closed")
            if self._backlog.size >= self._limit:
                self._counts.refused += 1
                return False
            self._backlog.add(call, key)
            self._counts.accepted += 1
        if self._changed.waiters:
            self._changed.wake_one()
        return True

    def withdraw(self, call: Call) -> None:
        """Forget a call whose caller has gone, at whatever point it has reached."""
        with self._lock:
            if call.lane is not None:
                self._backlog.remove(call, call.lane)
                self._counts.dropped += 1
            elif call.waiter is not None:
                self._counts.abandoned += 1
            call.waiter = call.error = None
        self._progress.wake_all()

    async def next_batch(self, worker: Worker) -> list[Call]:
        """Wait for a batch, or return an empty one at the end. Give it back to `finish`.

        Unless the batch is full, the loop gets a turn first, so calls made together share it.
        """
        now = -math.inf
        while True:
            if self._backlog.size >= self._backlog.max_batch_size:
                await take_turns()
            else:
                await worker.pass_turn()
            with self._lock:
                now = max(now, clock())
                more_may_come = self.state == "open" and self._backlog.size < self._max_pending
                if batch := self._backlog.take(now if more_may_come else math.inf):
                    newest = self._begin(batch)
                    break
                if self.state != "open":
                    return []
                due, seen = self._backlog.next_due(), self._changes()
            if not await self._wait_for_change(seen, due - now):
                now = due  # the loop's clock decides: it may be coarse, or a test's
        if worker.owes_turn(newest):
            await worker.pass_turn()
        return batch

    def answer(self, calls: Iterable[Call], outcomes: Iterable[Any]) -> BaseException | None:
        """Give each call its result or exception. Return an exception that nobody was left for."""
        unheard = None
        heard = failed = 0
        with self._lock:
            for call, outcome in zip(calls, outcomes, strict=True):
                waiter = call.waiter
                if waiter is None or (isinstance(waiter, Future) and waiter.done()):
                    if isinstance(outcome, BaseException):
                        unheard = outcome
                    continue
                call.waiter = None
                heard += 1
                if isinstance(outcome, BaseException):
                    call.error = outcome, outcome.__traceback__
                    failed += 1
                else:
                    call.result = outcome
                if isinstance(waiter, Future):
                    waiter.set_result(None)
                else:
                    waiter.wake()
            self._counts.succeeded += heard - failed
            self._counts.failed += failed
        return unheard

    def finish(self, batch: list[Call]) -> None:
        with self._lock:
            self._running.pop(id(batch), None)
        self._progress.wake_all()

    def close(self) -> None:
        """Refuse new calls, and let the workers end once the backlog is empty."""
        with self._lock:
            self.state = "closed"
            self._nudges += 1
        self._changed.wake_all()

    async def drain(self, patience: float) -> bool:
        """Wait until no caller waits. Return false if none is served for `patience` seconds."""
        while left := self._callers_left():
            if not await self._progress.wait(lambda: self._callers_left() < left, patience):
                return False
        return True

    async def settle(self, timeout: float) -> bool:
        """Wait until no batch runs. Return false if `timeout` seconds pass first."""
        return await self._progress.wait(lambda: not self._running, timeout)

    def abort(self, reason: str) -> None:
        """Close, and fail every call that has no outcome yet."""
        with self._lock:
            self.close()
            calls = self._backlog.clear() + self._unanswered()
            self._running.clear()
            message = f"the batcher of {self._name!r} closed before this call finished: {reason}"
            self.answer(calls, [QueueClosedError(message) for _ in calls])
        self._progress.wake_all()

    def statistics(self) -> BatcherStatistics:
        with self._lock:
            pending = min(self._backlog.size, self._max_pending)
            return dataclasses.replace(
                self._counts,
                waiting_for_room=self._backlog.size - pending,
                pending=pending,
                running=len(self._unanswered()),
                batch_sizes=self._counts.batch_sizes.copy(),
            )

    def _begin(self, batch: list[Call]) -> float:
        """Count a batch as running, and return when its newest call arrived."""
        self._running[id(batch)] = batch
        now = clock()
        arrivals = [call.arrived for call in batch]
        self._counts.batch_sizes[len(batch)] += 1
        self._counts.total_wait += now * len(batch) - sum(arrivals)
        self._counts.longest_wait = max(self._counts.longest_wait, now - min(arrivals))
        if self._backlog.size:  # another worker takes the rest, or watches the clock for it
            self._nudges += 1
            self._changed.wake_one()
        return max(arrivals)

    async def _wait_for_change(self, seen: int, timeout: float) -> bool:
        limit = None if timeout == math.inf else timeout
        return await self._changed.wait(lambda: self._changes() != seen, limit)

    def _changes(self) -> int:
        return self._counts.accepted + self._nudges

    def _unanswered(self) -> list[Call]:
        return [
            call for batch in self._running.values() for call in batch if call.waiter is not None
        ]

    def _callers_left(self) -> int:
        with self._lock:
            return self._backlog.size + len(self._unanswered())
