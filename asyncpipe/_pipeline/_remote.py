"""The worker that sends a map's items to an executor, a chunk at a time, and waits for them."""

from __future__ import annotations

import concurrent.futures
import math
import threading
from concurrent.futures import Executor, Future
from time import monotonic, perf_counter
from types import CoroutineType
from typing import TYPE_CHECKING, Any, cast

from .._errors import WorkerDiedError
from .._offload import ProcessExecutor, ThreadExecutor
from .._offload._submit import in_this_process, submitter
from .._queues._waiting import Signal
from ._calls import back_off, timed_out, within
from ._fusion import Failed, Job, followers
from ._plan import Node
from ._pool import NoOutput, Pool, Work

if TYPE_CHECKING:
    from ._stages.mapping import Map

# A chunk is to take this many times what a trip to the executor costs, within these bounds.
_TRIPS_PER_CHUNK = 20
_SHORTEST_CHUNK = 0.01
_LONGEST_CHUNK = 1.0
_MOST_ITEMS = 4096
_MOST_BYTES = 16 << 20


def submit_chunks(pool: Pool) -> Work:
    remote = pool.here.node.keep(_Remote, lambda: _Remote(pool.here.node))
    pool.here.wake_at_stop(remote.freed)
    pool.resize(pool.limit, remote.chunk)
    return lambda: _Driver(pool, remote).work()


class _Remote:
    """A stage's executor and the calls that it has there. It lasts for the whole run."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.stage = cast("Map", node.stage)
        self.followers = followers(node)
        stages: list[Any] = [node.stage, *(each.stage for each in self.followers)]
        batch = stages.pop() if stages[-1].kind == "batch" else None
        self.job = Job(
            fns=tuple(stage.fn for stage in stages),
            collate=batch and batch.collate,
            batch_size=batch.size if batch else 1,
            stops_at_failure=not (self.stage.retries or self.stage.skips),
        )
        self.chunk = self.job.batch_size
        self.calls: dict[Future[Any], float] = {}  # each with the time at which it timed out
        self.freed = Signal()
        self.lock = threading.RLock()
        self._trip = math.inf
        self._submit: Any = None
        if isinstance(self.stage.executor, Executor):
            self.executor = self.stage.executor
        else:
            kind = ProcessExecutor if self.stage.executor == "process" else ThreadExecutor
            self.executor = kind(self.stage.most_workers)
        node.close_later(self._close)

    def submit(self, *args: Any) -> Future[Any]:
        """Call it with `lock` held."""
        self._submit = self._submit or submitter(self.executor, self.job)
        future: Future[Any] = self._submit(*args)
        self.calls[future] = math.inf
        future.add_done_callback(self._forget)
        return future

    def learn(self, pool: Pool, count: int, took: float, seconds: list[float]) -> None:
        """Account for a chunk's time, and size the next chunks by it."""
        for follower, spent in zip(self.followers, seconds[1:], strict=False):
            follower.offloaded += spent / pool.limit
            self.node.offloaded -= spent / pool.limit
        if self.stage.timeout is None and not in_this_process(self.executor):
            self._trip = min(self._trip, took - sum(seconds))
            aim = min(max(_TRIPS_PER_CHUNK * self._trip, _SHORTEST_CHUNK), _LONGEST_CHUNK)
            item_bytes = max(pool.inlet.item_bytes, pool.outlet.item_bytes, 1)
            fits = min(
                count * aim / (sum(seconds) + 1e-9),
                4 * self.chunk,
                _MOST_ITEMS,
                _MOST_BYTES / item_bytes,
                (self.stage.window or math.inf) / (2 * pool.limit),
            )
            self.chunk = max(1, int(fits / self.job.batch_size)) * self.job.batch_size
            pool.resize(pool.limit, self.chunk)

    def _forget(self, future: Future[Any]) -> None:
        self.calls.pop(future, None)
        self.freed.wake_all()

    def _close(self) -> None:
        with self.lock:
            running = [future for future in tuple(self.calls) if not future.cancel()]
        if self.executor is self.stage.executor:
            concurrent.futures.wait(running)
        elif isinstance(self.executor, ProcessExecutor):
            self.executor._kill()
        else:
            self.executor.shutdown()


class _Jammed(Exception):
    """Calls that have timed out hold every slot, and show no sign of returning."""


class _Driver:
    def __init__(self, pool: Pool, remote: _Remote) -> None:
        self._pool = pool
        self._remote = remote
        self._timeout = pool.stage.timeout
        self._arrived = Signal()
        self._is_warm = False
        nodes: list[Any] = [remote.node, *remote.followers][: len(remote.job.fns)]
        self._keys = [node.stage.key_for(pool.here, node) for node in nodes]
        pool.here.wake_at_stop(self._arrived)

    async def work(self) -> None:
        pool = self._pool
        while (claim := await pool.claim_chunk(self._remote.job.batch_size)) is not None:
            first, items = claim
            try:
                await self._settle(first, items, tries=1)
            except _Jammed:
                error = TimeoutError(
                    f"all {pool.limit} of the stage's workers are stuck in calls that timed out"
                )
                pool.abandon(pool.here.blame(error, first))
            del claim, items

    async def _settle(self, first: int, items: list[Any], tries: int) -> None:
        """Publish an outcome for each of the items, whatever it takes."""
        pool, job = self._pool, self._remote.job
        try:
            outcomes = await self._attempt(first, items)
        except _Jammed:
            raise
        except Exception as error:
            self._is_warm &= not isinstance(error, WorkerDiedError)
            is_final = job.collate or (isinstance(error, WorkerDiedError) and job.stops_at_failure)
            if len(items) > 1 and not is_final:  # find the item to blame, and spare the others
                for index, item in enumerate(items, first):
                    if not pool.outlet.closed:
                        await self._settle(index, [item], tries)
                return
            outcomes = [Failed(0, error, "")]
        failed = []
        for index, (item, outcome) in enumerate(zip(items, outcomes, strict=False), first):
            if index in pool.known_skips:
                pool.publish(index, NoOutput())
            elif type(outcome) is Failed and outcome.step == 0:
                failed.append((index, item, outcome.error))
            else:
                pool.publish(index, outcome)
        for index, item, failure in failed:
            if await back_off(pool, failure, tries):
                await self._settle(index, [item], tries + 1)
            else:
                pool.publish(index, pool.fail(failure, index, item))

    async def _attempt(self, first: int, items: list[Any]) -> list[Any]:
        here, timeout = self._pool.here, self._timeout
        if timeout is not None and not self._is_warm:  # starting a process is not the call's time
            await self._result(await self._submit(first, []), None)
            self._is_warm = True
        future = await self._submit(first, items)
        began = perf_counter()
        outcomes, seconds = await self._result(future, timeout)
        if type(outcomes[0]) is CoroutineType:
            call = outcomes[0] if timeout is None else within(timeout, outcomes[0])
            outcomes[0] = here.await_on_loop(call)
        ended = perf_counter()
        self._remote.learn(self._pool, len(outcomes), ended - began, seconds)
        if here.engine.trace is not None and here.owner is here:
            here.engine.trace.add(here.node.name, began, ended)
        return list(outcomes)

    async def _submit(self, first: int, items: list[Any]) -> Future[Any]:
        pool, remote, timeout = self._pool, self._remote, self._timeout

        def has_slot() -> bool:
            return timeout is None or len(remote.calls) < pool.limit

        while True:
            with remote.lock:
                pool.here.check()
                if has_slot():
                    return remote.submit(first, items, self._keys)
            await remote.freed.wait(lambda: has_slot() or pool.here.stopped, timeout)
            last_timed_out = max(tuple(remote.calls.values()), default=math.inf)
            if not has_slot() and monotonic() - last_timed_out >= (timeout or 0):
                raise _Jammed

    async def _result(self, future: Future[Any], timeout: float | None) -> Any:
        here, arrived = self._pool.here, self._arrived
        future.add_done_callback(lambda _: arrived.wake_all())
        if not await arrived.wait(lambda: future.done() or here.stopped, timeout):
            if not future.cancel():
                self._remote.calls[future] = monotonic()
                future.add_done_callback(self._remote._forget)  # it may have just returned
            raise timed_out(timeout or 0)
        if here.stopped:
            future.cancel()
            here.check()
        return future.result()
