"""A stage's executor: what its workers are sent, the calls under way there, and its end."""

from __future__ import annotations

import concurrent.futures
import math
import threading
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

from ..._offload import (
    ProcessExecutor,
    SharedPickle,
    ThreadExecutor,
    in_this_process,
    submitter,
)
from ..._waiting import StopToken, WaitQueue, stoppable
from .._pools import ProcessPools
from .._weighing import weigh
from ._chunking import ChunkSize
from ._job import Follower, Job
from ._pool import Pool


class Remote:
    """A stage's executor and the calls that it has there. It lasts for the whole run."""

    def __init__(self, pool: Pool, followers: tuple[Follower, ...]) -> None:
        self.node = pool.site.node
        self.stage = pool.calls
        # A nested pipeline is made anew for each item, and has workers of its own.
        self._pools = ProcessPools() if pool.site.is_nested else pool.site.commons.pools
        if isinstance(self.stage.executor, Executor):
            self.executor = self.stage.executor
        elif self.stage.executor == "process":
            self.executor = self._pools.lend(self.node.name, pool.most_workers())
        else:
            self.executor = ThreadExecutor(pool.most_workers())
        self.is_local = in_this_process(self.executor)
        self.followers = [node for node, _ in followers]
        fns = [self.stage.fn, *(step.fn for _, step in followers)]
        batch_size = followers[-1].step.batch_size if followers else None
        # The job is new in each run. A warm worker knows the functions in it by their parcels.
        self.job = Job(
            collate=SharedPickle(fns.pop()) if batch_size else None,
            fns=tuple(fns if self.is_local else map(SharedPickle, fns)),
            batch_size=batch_size or 1,
            stops_at_failure=not (self.stage.retries or self.stage.skips),
        )
        self.chunk = ChunkSize(self.job.batch_size)
        # Our own processes end a call that is overdue. Elsewhere it can only be left to run.
        self.patience = None if isinstance(self.executor, ProcessExecutor) else self.stage.timeout
        self.calls: dict[Future[Any], float] = {}  # each with the time at which it timed out
        self.freed = WaitQueue()
        self.lock = threading.RLock()
        self._sent = (
            partial(_call_until_stopped, self.job) if self.is_local else SharedPickle(self.job)
        )
        self._submit = submitter(self.executor, self._sent, kill_after=self.stage.timeout)
        pool.site.pipeline.close_at_stop(self._close, self.node.name)

    def submit(self, life: StopToken, *args: Any) -> Future[Any]:
        """Call it with `lock` held."""
        future = self._submit(life, *args) if self.is_local else self._submit(*args)
        self.calls[future] = math.inf
        future.add_done_callback(self.forget)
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

    def forget(self, future: Future[Any]) -> None:
        self.calls.pop(future, None)
        self.freed.wake_all()

    def _close(self) -> None:
        with self.lock:
            running = [future for future in tuple(self.calls) if not future.cancel()]
        if self.executor is self.stage.executor:
            concurrent.futures.wait(running)
        elif isinstance(self.executor, ProcessExecutor):
            self._pools.take_back(self.node.name, self.executor, running)
        else:
            self.executor.shutdown()
        if isinstance(self._sent, SharedPickle):
            self._sent.release()
        self.node.forget(Remote)


def _call_until_stopped(job: Job, life: StopToken, *args: Any) -> Any:
    with stoppable(life):
        return job(*args)
