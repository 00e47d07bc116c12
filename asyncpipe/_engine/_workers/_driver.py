"""The worker that sends a map's items to an executor, a chunk at a time, and waits for them."""

from __future__ import annotations

import logging
import math
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from inspect import isawaitable
from types import CoroutineType
from typing import Any

from ..._coordination import await_on_loop, discard, timed_out
from ..._errors import WorkerDiedError, add_note
from ..._waiting import Stopped, WaitQueue, clock, stoppable
from .._lockfree import NoOutput
from ..positions import Replay
from ..stage import FusedFailure
from ._caller import within
from ._job import Follower, Spared
from ._pacing import pace
from ._pool import Pool, Work
from ._remote import Remote
from ._retrying import after_failure

logger = logging.getLogger("asyncpipe")

_PIECES = 16  # into which a chunk is cut to find the item that made all of it fail


def submit_chunks(
    pool: Pool, key: int | None, followers: tuple[Follower, ...], replay: Replay
) -> Work:
    remote = pool.site.node.keep(Remote, lambda: Remote(pool, followers))
    keys = [key, *(step.key for _, step in followers if step.batch_size is None)]
    pool.site.life.at_stop(remote.freed.wake_all)
    pool.resize(pool.limit, remote.chunk.items)

    async def work() -> None:
        # It runs no user code, and has calls to look after at a stop.
        with stoppable(None), pool.site.node.calls:
            await _Driver(pool, remote, keys, replay).work()

    return work


class _Jammed(Exception):
    """Calls that have timed out hold every slot, and show no sign of returning."""


class _Driver:
    def __init__(self, pool: Pool, remote: Remote, keys: list[int | None], replay: Replay) -> None:
        self._pool = pool
        self._remote = remote
        self._timeout = remote.patience
        self._arrived = WaitQueue()
        self._is_warm = False
        self._keys = keys
        self._replay = replay
        pool.site.life.at_stop(self._arrived.wake_all)

    async def work(self) -> None:
        pool = self._pool
        while (claim := await pool.claim_chunk(self._remote.job.batch_size)) is not None:
            first, items = claim
            if not items:  # a drain has taken them back
                continue
            if first < self._replay.end or pool.results.known_skips:
                items = [Spared if self._spares(n) else item for n, item in enumerate(items, first)]
            try:
                # Batches are cut by the inputs' indices, which a skip would put out of step.
                await self._settle(first, items, tries=1, collate=not pool.results.known_skips)
            except _Jammed:
                error = TimeoutError(
                    f"all {pool.limit} of the stage's workers are stuck in calls that timed out"
                )
                pool.outlet.close(pool.site.blame.fail(error, first))
            del claim, items

    def _spares(self, index: int) -> bool:
        return self._replay.spares(index) or index in self._pool.results.known_skips

    async def _settle(self, first: int, items: list[Any], tries: int, collate: bool) -> bool:
        """Publish the items' outcomes, whatever it takes. Return false if one ends the output."""
        pool = self._pool
        try:
            outcomes = await self._attempt(first, items, collate)
        except _Jammed:
            raise
        except Exception as error:
            if await self._is_hopeless(first, error, len(items)):
                pool.results.publish(
                    first, pool.results.give_up(pool.site.blame.fail(error, first), first)
                )
                return False
            if len(items) > 1:
                return await self._settle_in_pieces(first, items, tries)
            outcomes = [FusedFailure(0, error, "")]

        failed = []
        for index, (item, outcome) in enumerate(zip(items, outcomes, strict=False), first):
            if index in pool.results.known_skips:
                pool.results.publish(index, NoOutput())
            elif type(outcome) is FusedFailure and outcome.step == 0:
                failed.append((index, item, outcome.error))
            else:
                pool.results.publish(index, outcome)
        for index, item, failure in failed:
            if (outcome := await after_failure(pool, failure, index, item, tries)) is None:
                goes_on = await self._settle(index, [item], tries + 1, collate=False)
            else:
                pool.results.publish(index, outcome)
                goes_on = outcome.failure is not None and not pool.outlet.closed
            if not goes_on:
                return False
        return len(outcomes) == len(items)

    async def _settle_in_pieces(self, first: int, items: list[Any], tries: int) -> bool:
        """Find the item to blame, and spare the others. A fused batch is left to its own stage."""
        size = -(-len(items) // _PIECES)
        for start in range(0, len(items), size):
            if not await self._settle(first + start, items[start : start + size], tries, False):
                return False
        return True

    async def _is_hopeless(self, first: int, error: BaseException, count: int) -> bool:
        """After a call has failed as a whole, say whether the stage must fail with it."""
        remote = self._remote
        if isinstance(error, WorkerDiedError):
            if remote.job.stops_at_failure or isinstance(error.__cause__, BrokenExecutor):
                add_note(error, f"the worker was given items {first} to {first + count - 1}")
                return True
            self._is_warm = False
            logger.warning("stage %r goes on, though %s", remote.node.name, error)
        elif not isinstance(error, TimeoutError):
            try:  # with no items, only the function or the executor can be at fault
                await self._result(first, await self._submit(first, [], False), None)
            except (WorkerDiedError, _Jammed):
                return False
            except Exception:
                return True
        return False

    async def _attempt(self, first: int, items: list[Any], collate: bool) -> list[Any]:
        site, timeout = self._pool.site, self._timeout
        rate = self._pool.calls.rate
        if (timeout or rate) and not self._is_warm:  # starting a process is not the call's time
            await self._result(first, await self._submit(first, [], False), None)
            self._is_warm = True
        if rate is not None and any(item is not Spared for item in items):
            await pace(site, rate)
        future = await self._submit(first, items, collate)
        began = clock()
        outcomes, seconds = await self._result(first, future, timeout)
        if CoroutineType in map(type, outcomes):
            try:
                outcomes = list(map(self._awaited, outcomes))
            finally:
                _close_coroutines(future)
        ended = clock()
        self._remote.learn(self._pool, outcomes, ended - began, seconds)
        if site.trace is not None:
            site.trace.add(site.node.name, began, ended)
        return list(map(self._sifted, outcomes, items) if self._pool.calls.filters else outcomes)

    def _sifted(self, verdict: Any, item: Any) -> Any:
        try:
            while isawaitable(verdict):
                verdict = await_on_loop(verdict, self._pool.site.life.start_task)
            return verdict if type(verdict) is FusedFailure else item if verdict else NoOutput()
        except Exception as error:
            return FusedFailure(0, error, "")

    def _awaited(self, outcome: Any) -> Any:
        if type(outcome) is not CoroutineType:
            return outcome
        try:
            call = outcome if self._timeout is None else within(self._timeout, outcome)
            return await_on_loop(call, self._pool.site.life.start_task)
        except Exception as error:
            return FusedFailure(0, error, "")

    async def _submit(self, first: int, items: list[Any], collate: bool) -> Future[Any]:
        pool, remote, timeout = self._pool, self._remote, self._timeout

        def has_slot() -> bool:
            return timeout is None or len(remote.calls) < pool.limit

        while True:
            with remote.lock:
                pool.site.life.check()
                if has_slot():
                    return remote.submit(pool.site.life, first, items, self._keys, collate)
            await remote.freed.wait(lambda: has_slot() or pool.site.life.stopped, timeout)
            last_timed_out = max(tuple(remote.calls.values()), default=math.inf)
            if not has_slot() and clock() - last_timed_out >= (timeout or 0):
                raise _Jammed

    async def _result(self, first: int, future: Future[Any], timeout: float | None) -> Any:
        life, arrived = self._pool.site.life, self._arrived
        future.add_done_callback(lambda _: arrived.wake_all())
        if not await arrived.wait(lambda: future.done() or life.stopped, timeout):
            if not future.cancel():
                self._remote.calls[future] = clock()
                future.add_done_callback(self._remote.forget)  # it may have just returned
            future.add_done_callback(_close_coroutines)
            raise timed_out(timeout or 0)
        if life.stopped:
            future.cancel()
            future.add_done_callback(_close_coroutines)
            future.add_done_callback(partial(self._log_failures, first))
            life.check()
        return future.result()

    def _log_failures(self, first: int, future: Future[Any]) -> None:
        """The stage has stopped, but an error of a call that was under way is not to be lost."""
        if not future.cancelled() and future.exception() is None:
            for index, outcome in enumerate(future.result()[0], first):
                if type(outcome) is FusedFailure and not isinstance(outcome.error, Stopped):
                    self._pool.site.blame.fail(outcome.error, index)


def _close_coroutines(future: Future[Any]) -> None:
    """A plain function may have returned coroutines, which nobody will await any more."""
    if not future.cancelled() and future.exception() is None:
        for outcome in future.result()[0]:
            discard(outcome)
