"""Tasks call without the lock, so their calls must stay exact beside those of real threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import anyio

from asyncpipe import Batcher

from ..helpers import until
from .support import double


async def test_tasks_and_threads_call_while_another_thread_reads_the_statistics():
    async def in_task(items):
        results.extend([await batcher(item) for item in items])

    def in_thread(items):
        results.extend([batcher.blocking(item) for item in items])

    def watch():
        while not finished.wait(1e-4):
            now = batcher.statistics()
            assert now.accepted == now.pending + now.running + now.succeeded

    results, finished = [], threading.Event()
    shares = [range(first, 2000, 10) for first in range(10)]
    async with Batcher(double, max_batch_size=3, concurrency=2) as batcher:
        with ThreadPoolExecutor(3) as threads:
            watcher = threads.submit(watch)
            callers = [threads.submit(in_thread, share) for share in shares[:2]]
            try:
                async with anyio.create_task_group() as group:
                    for share in shares[2:]:
                        group.start_soon(in_task, share)
                await until(lambda: all(caller.done() for caller in callers))
            finally:
                finished.set()
    watcher.result()
    assert sorted(results) == list(range(0, 4000, 2))
    assert batcher.statistics().succeeded == 2000
