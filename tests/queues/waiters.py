"""Starts a call that is to wait on a queue, and records how it ends."""

import contextlib
import threading

import anyio

from ..helpers import until


def in_line(queue):
    statistics = queue.statistics()
    return statistics.waiting_enqueues + statistics.waiting_dequeues


class Call:
    def __init__(self):
        self.scope = anyio.CancelScope()
        self.done = False
        self.value = self.error = None

    @contextlib.contextmanager
    def recorded(self):
        try:
            yield
        except Exception as error:
            self.error = error
        finally:
            self.done = True

    async def result(self):
        await until(lambda: self.done)
        if self.error is not None:
            raise self.error
        return self.value

    async def cancel(self):
        self.scope.cancel()
        await until(lambda: self.done)
        assert self.scope.cancelled_caught


class Waiters:
    """Each method returns once its call has joined one of the queue's lines."""

    def __init__(self, queue, group):
        self.queue, self.group, self.threads = queue, group, []

    async def task(self, method, *args):
        call, before = Call(), in_line(self.queue)

        async def run():
            with call.recorded(), call.scope:
                call.value = await getattr(self.queue, method)(*args)

        self.group.start_soon(run)
        await until(lambda: in_line(self.queue) > before)
        return call

    async def thread(self, method, *args):
        return await self._in_thread(lambda: getattr(self.queue.blocking, method)(*args))

    async def other_loop(self, method, *args):
        return await self._in_thread(lambda: anyio.run(getattr(self.queue, method), *args))

    async def _in_thread(self, function):
        call, before = Call(), in_line(self.queue)

        def run():
            with call.recorded():
                call.value = function()

        self.threads.append(threading.Thread(target=run, daemon=True))
        self.threads[-1].start()
        await until(lambda: in_line(self.queue) > before)
        return call


@contextlib.asynccontextmanager
async def waiters(queue):
    async with anyio.create_task_group() as group:
        started = Waiters(queue, group)
        try:
            yield started
        finally:
            queue.close(cancel_pending_enqueues=True)
    await until(lambda: not any(thread.is_alive() for thread in started.threads))


def holding(queue, *items):
    for item in items:
        queue.enqueue_nowait(item)
    return queue
