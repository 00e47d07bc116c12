"""The worker processes of stages with `executor="process"`."""

import concurrent.futures
import contextlib
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from .._offload import ProcessExecutor, kill_workers

_PATIENCE = 2.0  # seconds for calls that nobody wants any more, before warm workers are given up


class ProcessPools:
    """The process pool of each stage, which the copies of that stage in a rank's parts share.

    If it `keeps_warm`, a pool outlasts its run, and serves the stage of that name in the next.
    """

    def __init__(self, *, keeps_warm: bool = False) -> None:
        self._keeps_warm = keeps_warm
        self._pools: dict[str, ProcessExecutor] = {}

    def lend(self, name: str, workers: int) -> ProcessExecutor:
        return self._pools.get(name) or self._pools.setdefault(name, ProcessExecutor(workers))

    def take_back(self, name: str, pool: ProcessExecutor, running: Sequence[Future[Any]]) -> None:
        """The stage has stopped, with calls still `running`. It blocks."""
        if self._keeps_warm and not concurrent.futures.wait(running, _PATIENCE).not_done:
            return
        if self._pools.get(name) is pool:
            self._pools.pop(name, None)
        if running:
            kill_workers(pool)
        else:
            pool.shutdown()

    def close(self) -> None:
        """It blocks until the workers have ended."""
        for pool in self.close_soon():
            with pool:
                pass

    async def aclose(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            for pool in self.close_soon():
                await stack.enter_async_context(pool)

    def close_soon(self) -> list[ProcessExecutor]:
        pools, self._pools = list(self._pools.values()), {}
        for pool in pools:
            pool.shutdown(wait=False, cancel_futures=True)
        return pools
