"""The worker that sends a map's items to an executor, a chunk at a time, and waits for them."""

from __future__ import annotations

import concurrent.futures
import logging
import math
import threading
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from inspect import isawaitable
from types import CoroutineType
from typing import Any

from ..._coordination import await_on_loop, discard, timed_out
from ..._errors import WorkerDiedError, add_note
from ..._offload import (
    Parcel,
    ProcessExecutor,
    ThreadExecutor,
    in_this_process,
    submitter,
)
from ..._waiting import Signal, Stop, Stopped, clock, stoppable
from .._calls import Failed
from .._lockfree import NoOutput
from .._positions import Replay
from .._weighing import weigh
from .._workshop import Workshop
from ._caller import within
from ._chunking import ChunkSize
from ._job import Follower, Job, Spared
from ._pacing import pace
from ._pool import Pool, Work
from ._retrying import after_failure

logger = logging.getLogger("asyncpipe")

_PIECES = 16  # into which a chunk is cut to find the item that made all of it fail


def submit_chunks(
    pool: Pool, key: int | None, followers: tuple[Follower, ...], replay: Replay
) -> Work:
    remote = pool.site.node.keep(_Remote, lambda: _Remote(pool, followers))
    keys = [key, *(step.key for _, step in followers if step.batch_size is None)]
    pool.site.life.at_stop(remote.freed.wake_all)
    pool.resize(pool.limit, remote.chunk.items)

    async def work() -> None:
        # It runs no user code, and has calls to look after at a stop.
        with stoppable(None), pool.site.node.calls:
            await _Driver(pool, remote, keys, replay).work()

    return work


class _Remote:
    """A stage's executor and the calls that it has there. It lasts for the whole run."""

    def __init__(self, pool: Pool, followers: tuple[Follower, ...]) -> None:
        self.node = pool.site.node
        self.stage = pool.calls
        # A nested pipeline is made anew for each item, and has workers of its own.
        self._workshop = Workshop() if pool.site.is_nested else pool.site.commons.workshop
        if isinstance(self.stage.executor, Executor):
            self.executor = self.stage.executor
        elif self.stage.executor == "process":
            self.executor = self._workshop.lend(self.node.name, pool.most_workers())
        else:
            self.executor = ThreadExecutor(pool.most_workers())
        self.is_local = in_this_process(self.executor)
        self.followers = [node for node, _ in followers]
        fns = [self.stage.fn, *(step.fn for _, step in followers)]
        batch_size = followers[-1].step.batch_size if followers else None
        # The job is new in each run. A warm worker knows the functions in it by their parcels.
        self.job = Job(
            collate=Parcel(fns.pop()) if batch_size else None,
            fns=tuple(fns if self.is_local else map(Parcel, fns)),
            batch_size=batch_size or 1,
            stops_at_failure=not (self.stage.retries or self.stage.skips),
        )
        self.chunk = ChunkSize(self.job.batch_size)
        # Our own processes end a call that is overdue. Elsewhere it can only be left to run.
        self.patience = None if isinstance(self.executor, ProcessExecutor) else self.stage.timeout
        self.calls: dict[Future[Any], float] = {}  # each with the time at which it timed out
        self.freed = Signal()
        self.lock = threading.RLock()
        self._sent = partial(_call_until_stopped, self.job) if self.is_local else Parcel(self.job)
        self._submit = submitter(self.executor, self._sent, kill_after=self.stage.timeout)
        pool.site.pipeline.close_at_stop(self._close, self.node.name)

    def submit(self, life: Stop, *args: Any) -> Future[Any]:
        """Call it with `lock` held."""
        future = self._submit(life, *args) if self.is_local else self._submit(*args)
        self.calls[future] = math.inf
        future.add_done_callback(self._forget)
        return future

    def learn(self, pool: Pool, outcomes: list[Any], took: float, seconds: list[float]) -> None:
        """Account for a chunk's time, and size the next chunks by it."""
        if self.is_local or self.stage.timeout is not None or self.stage.rate is not None:
            return
        with self.lock:
            for follower, spent in zip(self.followers, seconds[1:], strict=False):
                follower.offloaded += spent / pool.limit
                self.node.offloaded -= spent / pool.limit
            item_bytes = max(pool.inlet.item_bytes, pool.outlet.item_bytes, weigh(outcomes[0]))
            most = (self.stage.window or math.inf) / (2 * pool.limit)
            self.chunk.learn(len(outcomes), sum(seconds), took - sum(seconds), item_bytes, most)
            pool.resize(pool.limit, self.chunk.items)

    def _forget(self, future: Future[Any]) -> None:
        self.calls.pop(future, None)
        self.freed.wake_all()

    def _close(self) -> None:
        with self.lock:
            running = [future for future in tuple(self.calls) if not future.cancel()]
        if self.executor is self.stage.executor:
            concurrent.futures.wait(running)
        elif isinstance(self.executor, ProcessExecutor):
            self._workshop.take_back(self.node.name, self.executor, running)
        else:
            self.executor.shutdown()
        if isinstance(self._sent, Parcel):
            self._sent.release()
        self.node.forget(_Remote)


def _call_until_stopped(job: Job, life: Stop, *args: Any) -> Any:
    with stoppable(life):
        return job(*args)


class _Jammed(Exception):
    """Calls that have timed out hold every slot, and show no sign of returning."""


class _Driver:
    def __init__(self, pool: Pool, remote: _Remote, keys: list[int | None], replay: Replay) -> None:
        self._pool = pool
        self._remote = remote
        self._timeout = remote.patience
        self._arrived = Signal()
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
            outcomes = [Failed(0, error, "")]

        failed = []
        for index, (item, outcome) in enumerate(zip(items, outcomes, strict=False), first):
            if index in pool.results.known_skips:
                pool.results.publish(index, NoOutput())
            elif type(outcome) is Failed and outcome.step == 0:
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
            return verdict if type(verdict) is Failed else item if verdict else NoOutput()
        except Exception as error:
            return Failed(0, error, "")

    def _awaited(self, outcome: Any) -> Any:
        if type(outcome) is not CoroutineType:
            return outcome
        try:
            call = outcome if self._timeout is None else within(self._timeout, outcome)
            return await_on_loop(call, self._pool.site.life.start_task)
        except Exception as error:
            return Failed(0, error, "")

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
                future.add_done_callback(self._remote._forget)  # it may have just returned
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
                if type(outcome) is Failed and not isinstance(outcome.error, Stopped):
                    self._pool.site.blame.fail(outcome.error, index)


def _close_coroutines(future: Future[Any]) -> None:
    """A plain function may have returned coroutines, which nobody will await any more."""
    if not future.cancelled() and future.exception() is None:
        for outcome in future.result()[0]:
            discard(outcome)
