"""How a map's items go to an executor: in chunks, each looked after by one of our threads."""

from __future__ import annotations

import concurrent.futures
import logging
import math
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from inspect import isawaitable
from types import CoroutineType
from typing import Any, NamedTuple

from .._coordination import discard, timed_out
from .._errors import Failure, WorkerDiedError, add_note
from .._offload import (
    ProcessExecutor,
    SharedPickle,
    ThreadExecutor,
    died_before_call,
    in_this_process,
    submitter,
)
from .._waiting import Stopped, StopToken, WaitQueue, clock, stoppable
from .buffer import weigh
from .call_results import NoOutput
from .calling import after_failure, after_last_try, within
from .executor_job import ChunkJob, Spared
from .live_calls import NO_CALL, CallSlot
from .plan import StageNode
from .positions import Replay
from .process_pools import ProcessPools
from .rate_limit import pace
from .stage import FusedCall, FusedFailure
from .worker_pool import WorkerPool

logger = logging.getLogger("asyncpipe")


# A chunk is to take this many times what a trip costs, within these bounds.
_TRIPS_PER_CHUNK = 20
_SHORTEST = 0.01
_LONGEST = 1.0
# Trips also slow down when a busy consumer holds the GIL, or when calls queue for a worker. Longer
# chunks cure the first and feed the second, so a slowdown can lengthen them only this far.
_LONGEST_WHEN_SLOWED = 0.25
_MOST_ITEMS = 4096
_MOST_BYTES = 16 << 20


_MOST_FALSE_STARTS = 10  # workers in a row that die before the call, until the stage fails
_MOST_DEATHS = 3  # workers in a row that die on a lone item, until it counts as their killer
_PIECES = 16  # into which a chunk is cut to find the item that made all of it fail


class FusedStage(NamedTuple):
    """A later stage whose call the executor's workers make as well."""

    node: StageNode
    step: FusedCall


def start_executor_workers(
    pool: WorkerPool, key: int | None, followers: tuple[FusedStage, ...], replay: Replay
) -> None:
    """Start a thread for each call that the stage may have under way on its executor."""
    executor = pool.scope.node.keep(StageExecutor, lambda: StageExecutor(pool, followers))
    keys = [key, *(step.key for _, step in followers if step.batch_size is None)]
    pool.scope.at_stop(executor.freed.wake_all)
    pool.resize(pool.limit, executor.chunk.items)

    async def work() -> None:
        # It runs no user code, and has calls to look after at a stop.
        with stoppable(None), pool.scope.node.calls:
            await _ChunkSender(pool, executor, keys, replay).work()

    pool.start(work)


class _AllWorkersStuck(Exception):
    """Calls that have timed out hold every slot, and show no sign of returning."""


class _ChunkSender:
    """One worker: it submits a chunk, waits for it, and retries or publishes each item."""

    def __init__(
        self, pool: WorkerPool, executor: StageExecutor, keys: list[int | None], replay: Replay
    ) -> None:
        self._pool = pool
        self._executor = executor
        self._timeout = executor.patience
        self._arrived = WaitQueue()
        self._is_warm = False
        self._keys = keys
        self._replay = replay
        self._slot = CallSlot(None)
        self._slot.is_chunk = True
        pool.scope.slots.append(self._slot)
        pool.scope.at_stop(self._arrived.wake_all)

    async def work(self) -> None:
        pool = self._pool
        claim_next = partial(pool.claim_chunk, self._executor.job.batch_size)
        if pool.calls.key is not None:
            claim_next = partial(pool.claim_one)
            pool.post_lookout()
        while (claim := await claim_next()) is not None:
            first, items = claim
            if not items:  # a drain has taken them back
                continue
            if (unkeyed := pool.key_error(first)) is not None:
                pool.publish(first, await after_last_try(pool, unkeyed, first, items[0]))
                continue
            if first < self._replay.end or pool.results.known_skips:
                items = [Spared if self._spares(n) else item for n, item in enumerate(items, first)]
            try:
                # Batches are cut by the inputs' indices, which a skip would put out of step.
                await self._settle(first, items, tries=1, collate=not pool.results.known_skips)
            except _AllWorkersStuck:
                error = TimeoutError(
                    f"all {pool.limit} of the stage's workers are stuck in calls that timed out"
                )
                pool.outputs.close(pool.scope.fail(error, first))
            del claim, items
        pool.retire(self._slot)

    def _spares(self, index: int) -> bool:
        return self._replay.spares(index) or index in self._pool.results.known_skips

    async def _settle(self, first: int, items: list[Any], tries: int, collate: bool) -> bool:
        """Publish the items' outcomes, whatever it takes. Return false if one ends the output."""
        pool = self._pool
        try:
            self._slot.attempt = tries
            outcomes = await self._attempt_despite_deaths(first, items, collate)
        except _AllWorkersStuck:
            raise
        except Exception as error:
            if await self._is_hopeless(first, error, len(items)):
                pool.publish(first, pool.results.give_up(pool.scope.fail(error, first), first))
                return False
            if len(items) > 1:
                return await self._settle_in_pieces(first, items, tries)
            outcomes = [FusedFailure(0, error, "")]

        failed = []
        for index, (item, outcome) in enumerate(zip(items, outcomes, strict=False), first):
            if index in pool.results.known_skips:
                pool.publish(index, NoOutput())
            elif type(outcome) is FusedFailure and outcome.step == 0:
                failed.append((index, item, outcome.error))
            else:
                pool.publish(index, outcome)
        for index, item, failure in failed:
            if (outcome := await after_failure(pool, failure, index, item, tries)) is None:
                goes_on = await self._settle(index, [item], tries + 1, collate=False)
            else:
                pool.publish(index, outcome)
                goes_on = outcome.failure is not None and not pool.outputs.closed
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
        executor = self._executor
        if isinstance(error, WorkerDiedError):
            if self._ends_the_stage(error) or died_before_call(error):
                add_note(error, f"the worker was given items {first} to {first + count - 1}")
                return True
            self._is_warm = False
            logger.warning("stage %r goes on, though %s", executor.node.name, error)
        elif not isinstance(error, TimeoutError):
            try:  # with no items, only the function or the executor can be at fault
                await self._result(first, await self._submit(first, [], False), None)
            except (WorkerDiedError, _AllWorkersStuck):
                return False
            except Exception:
                return True
        return False

    def _ends_the_stage(self, error: WorkerDiedError) -> bool:
        return self._executor.job.stops_at_failure or isinstance(error.__cause__, BrokenExecutor)

    async def _attempt_despite_deaths(
        self, first: int, items: list[Any], collate: bool
    ) -> list[Any]:
        """Run a chunk again after a worker's death, unless its items are likely to be the cause."""
        calls, false_starts, deaths = self._pool.calls, 0, 0
        would_be_lost = len(items) == 1 and (calls.skips or calls.returns_failures)
        while True:
            try:
                return await self._attempt(first, items, collate)
            except WorkerDiedError as error:
                if died_before_call(error):
                    goes_on = (false_starts := false_starts + 1) < _MOST_FALSE_STARTS
                else:
                    goes_on = would_be_lost and (deaths := deaths + 1) < _MOST_DEATHS
                if not goes_on or self._ends_the_stage(error):
                    raise
                self._is_warm = False
                logger.warning("stage %r goes on, though %s", self._executor.node.name, error)
            finally:
                self._slot.item = NO_CALL

    async def _attempt(self, first: int, items: list[Any], collate: bool) -> list[Any]:
        if Failure in map(type, items):  # which are passed on uncalled, and spoil a fused batch
            others = [Spared if type(item) is Failure else item for item in items]
            outcomes = await self._attempt(first, others, collate=False)
            return [a if type(a) is Failure else b for a, b in zip(items, outcomes, strict=False)]
        scope, timeout = self._pool.scope, self._timeout
        rate = self._pool.calls.rate
        if (timeout or rate) and not self._is_warm:  # starting a process is not the call's time
            await self._result(first, await self._submit(first, [], False), None)
            self._is_warm = True
        if rate is not None and items[0] is not Spared:  # with a rate, chunks are of one item
            await pace(scope, rate, items[0])
        self._slot.where = None  # until the call has begun in a thread of this process
        future = await self._submit(first, items, collate)
        self._slot.index, self._slot.item = first, items
        self._slot.began = began = clock()
        outcomes, seconds = await self._result(first, future, timeout)
        if CoroutineType in map(type, outcomes):
            try:
                outcomes = list(map(self._awaited, outcomes))
            finally:
                _close_coroutines(future)
        ended = clock()
        self._executor.learn(self._pool, outcomes, ended - began, seconds)
        if scope.trace is not None:
            scope.trace.add(scope.node.name, began, ended)
        return list(map(self._sifted, outcomes, items) if self._pool.calls.filters else outcomes)

    def _sifted(self, verdict: Any, item: Any) -> Any:
        try:
            while isawaitable(verdict):
                verdict = self._pool.scope.await_on_loop(verdict, self._slot)
            return verdict if type(verdict) is FusedFailure else item if verdict else NoOutput()
        except Exception as error:
            return FusedFailure(0, error, "")

    def _awaited(self, outcome: Any) -> Any:
        if type(outcome) is not CoroutineType:
            return outcome
        try:
            call = outcome if self._timeout is None else within(self._timeout, outcome)
            return self._pool.scope.await_on_loop(call, self._slot)
        except Exception as error:
            return FusedFailure(0, error, "")

    async def _submit(self, first: int, items: list[Any], collate: bool) -> Future[Any]:
        pool, executor, timeout = self._pool, self._executor, self._timeout

        numbers: Sequence[int] = range(first, first + len(items))
        if pool.number is not int:
            numbers = list(map(pool.number, numbers))

        def has_slot() -> bool:
            return timeout is None or len(executor.calls) < pool.limit

        while True:
            with executor.lock:
                pool.scope.check()
                if has_slot():
                    return executor.submit(
                        pool.scope, self._slot, numbers, items, self._keys, collate
                    )
            await executor.freed.wait(lambda: has_slot() or pool.scope.stopped, timeout)
            last_timed_out = max(tuple(executor.calls.values()), default=math.inf)
            if not has_slot() and clock() - last_timed_out >= (timeout or 0):
                raise _AllWorkersStuck

    async def _result(self, first: int, future: Future[Any], timeout: float | None) -> Any:
        scope, arrived = self._pool.scope, self._arrived
        future.add_done_callback(lambda _: arrived.wake_all())
        if not await arrived.wait(lambda: future.done() or scope.stopped, timeout):
            overdue = timed_out(timeout or 0)
            if stack := self._slot.stack():
                add_note(overdue, f"the call stood at:\n{stack.rstrip()}")
            if not future.cancel():
                self._executor.calls[future] = clock()
                future.add_done_callback(self._executor.forget)  # it may have just returned
            future.add_done_callback(_close_coroutines)
            raise overdue
        if scope.stopped:
            future.cancel()
            future.add_done_callback(_close_coroutines)
            future.add_done_callback(partial(self._log_failures, first))
            scope.check()
        return future.result()

    def _log_failures(self, first: int, future: Future[Any]) -> None:
        """The stage has stopped, but an error of a call that was under way is not to be lost."""
        if not future.cancelled() and future.exception() is None:
            for index, outcome in enumerate(future.result()[0], first):
                if type(outcome) is FusedFailure and not isinstance(outcome.error, Stopped):
                    self._pool.scope.fail(outcome.error, index)


def _close_coroutines(future: Future[Any]) -> None:
    """A plain function may have returned coroutines, which nobody will await any more."""
    if not future.cancelled() and future.exception() is None:
        for outcome in future.result()[0]:
            discard(outcome)


class StageExecutor:
    """A stage's executor and the calls that it has there. It lasts for the whole run."""

    def __init__(self, pool: WorkerPool, followers: tuple[FusedStage, ...]) -> None:
        self.node = pool.scope.node
        self._options = options = pool.calls
        # A nested pipeline is made anew for each item, and has workers of its own.
        self._pools = ProcessPools() if pool.scope.owner else pool.scope.run.pools
        if isinstance(self._options.executor, Executor):
            self.executor = self._options.executor
        elif self._options.executor == "process":
            self.executor = self._pools.lend(self.node.name, pool.most_workers())
        else:
            self.executor = ThreadExecutor(pool.most_workers())
        self.is_local = in_this_process(self.executor)
        self.followers = [node for node, _ in followers]
        fns = [self._options.fn, *(step.fn for _, step in followers)]
        batch_size = followers[-1].step.batch_size if followers else None
        # The job is new in each run. A warm worker knows the functions in it by their parcels.
        self.job = ChunkJob(
            collate=SharedPickle(fns.pop()) if batch_size else None,
            fns=tuple(fns if self.is_local else map(SharedPickle, fns)),
            batch_size=batch_size or 1,
            stops_at_failure=not (options.retries or options.skips or options.returns_failures),
        )
        self.chunk = ChunkSize(self.job.batch_size)
        # Our own processes end a call that is overdue. Elsewhere it can only be left to run.
        self.patience = (
            None if isinstance(self.executor, ProcessExecutor) else self._options.timeout
        )
        self.calls: dict[Future[Any], float] = {}  # each with the time at which it timed out
        self.freed = WaitQueue()
        self.lock = threading.RLock()
        self._sent = (
            partial(_call_until_stopped, self.job) if self.is_local else SharedPickle(self.job)
        )
        self._submit = submitter(self.executor, self._sent, kill_after=self._options.timeout)
        pool.scope.last.close_at_stop(self._close, self.node.name)

    def submit(self, scope: StopToken, slot: CallSlot, *args: Any) -> Future[Any]:
        """Call it with `lock` held."""
        future = self._submit(scope, slot, *args) if self.is_local else self._submit(*args)
        self.calls[future] = math.inf
        future.add_done_callback(self.forget)
        return future

    def learn(
        self, pool: WorkerPool, outcomes: list[Any], took: float, seconds: list[float]
    ) -> None:
        """Account for a chunk's time, and size the next chunks by it."""
        if self.is_local or self._options.timeout or self._options.rate or self._options.key:
            return
        with self.lock:
            for follower, spent in zip(self.followers, seconds[1:], strict=False):
                follower.offloaded += spent / pool.limit
                self.node.offloaded -= spent / pool.limit
            item_bytes = max(pool.inputs.item_bytes, pool.outputs.item_bytes, weigh(outcomes[0]))
            most = (self._options.window or math.inf) / (2 * pool.limit)
            self.chunk.learn(len(outcomes), sum(seconds), took - sum(seconds), item_bytes, most)
            pool.resize(pool.limit, self.chunk.items)

    def forget(self, future: Future[Any]) -> None:
        self.calls.pop(future, None)
        self.freed.wake_all()

    def _close(self) -> None:
        with self.lock:
            running = [future for future in tuple(self.calls) if not future.cancel()]
        if self.executor is self._options.executor:
            concurrent.futures.wait(running)
        elif isinstance(self.executor, ProcessExecutor):
            self._pools.take_back(self.node.name, self.executor, running)
        else:
            self.executor.shutdown()
        if isinstance(self._sent, SharedPickle):
            self._sent.release()
        self.node.forget(StageExecutor)


def _call_until_stopped(job: ChunkJob, scope: StopToken, slot: CallSlot, *args: Any) -> Any:
    slot.where = threading.get_ident()
    with stoppable(scope):
        return job(*args)


class ChunkSize:
    """How many items to send to an executor at once: enough to hide what the trip costs.

    `items` is always a multiple of `unit`.
    """

    def __init__(self, unit: int) -> None:
        self.items = self._unit = unit
        self._recent: deque[float] = deque(maxlen=8)
        self._quickest = math.inf

    def learn(self, count: int, work: float, trip: float, item_bytes: float, most: float) -> None:
        """Learn from `count` items that took `work` seconds in the worker, and `trip` besides."""
        self._recent.append(trip)
        self._quickest = min(self._quickest, trip)
        recent = sorted(self._recent)
        aim = _SHORTEST
        if len(recent) > 2:  # the first trips include starting the workers
            usual = recent[len(recent) // 3]
            slowed = min(_TRIPS_PER_CHUNK * usual, _LONGEST_WHEN_SLOWED)
            aim = max(aim, slowed, min(_TRIPS_PER_CHUNK * self._quickest, _LONGEST))
        fits = min(
            count * aim / (work + 1e-9),
            4 * self.items,
            _MOST_ITEMS,
            _MOST_BYTES / max(item_bytes, 1),
            most,
        )
        self.items = max(1, int(fits / self._unit)) * self._unit
