"""What the workloads share: their dice, their injected errors, and ways to cancel a call."""

import asyncio
import contextlib
import json
import random
import threading
import traceback

import anyio
import anyio.lowlevel
import trio

from ..backends import LOOPS
from ..leaks import threads


class InjectedError(Exception):
    pass


class Scenario:
    """Only the workload's main task throws `rng`. Others get a `fork`, so order cannot matter."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.backend = None
        self.story = []
        self.log = []  # what was logged, and the errors that the workload caught
        self._injected = []
        self._threads = threads()

    def run(self, fn, *args):
        """Run a coroutine function on a new loop of this scenario's backend."""

        async def alone():
            try:
                await fn(*args)
            finally:
                assert asyncio.all_tasks() == {asyncio.current_task()}, "tasks were left running"

        if self.backend == "trio":
            trio.run(fn, *args)
        else:
            with asyncio.Runner(loop_factory=LOOPS[self.backend]) as runner:
                runner.run(alone())

    def say(self, text):
        self.story.append(text)

    def pick(self, *choices):
        return self.rng.choice(choices)

    def chance(self, probability):
        return self.rng.random() < probability

    def concurrency(self):
        return self.pick(1, 1, 2, 3, 7, "auto")

    def options(self):
        """Choose those of `open` and `loader` that must not change the output."""
        return {"background": self.chance(0.25), "max_buffer_bytes": self.pick(None, None, 1, 200)}

    def fork(self):
        return random.Random(self.rng.random())

    def inject(self):
        """Make an error that must be caught, noted on one that is, or logged."""
        error = InjectedError()
        self._injected.append(error)  # and kept alive, so that its `id` is unique
        error.args = (f"<{id(error):x}>",)
        return error

    def caught(self, error):
        self.log.append("".join(traceback.format_exception(error, chain=False)))

    def check_that_no_error_was_hidden(self):
        seen = "\n".join(self.log)
        for error in self._injected:
            assert str(error) in seen, f"hidden: {''.join(traceback.format_exception(error))}"

    def check_that_threads_have_ended(self):
        left = threads() - self._threads - {threading.current_thread()}
        assert not left, f"threads outlived their block: {left}"

    def canceller(self, rng):
        """Choose a `cancel(call, delay)`, which awaits `call()` and cancels it after `delay`."""
        ways = [_by_scope, _by_task, _by_timeout, _by_wait_for]
        way = rng.choice(ways)
        return _by_scope if self.backend == "trio" else way

    async def impatiently(self, rng, call):
        """Await `call()`, and as likely as not cancel it about when it would return."""
        if rng.random() < 0.5:
            await call()
        else:
            await self.canceller(rng)(call, moment(rng))


def moment(rng):
    """A delay: whole numbers count turns of the loop, and fractions are seconds."""
    return rng.choice([0, 1, 2, 3, 5, 1e-4, 1e-3, 2e-3])


async def pause(delay):
    if isinstance(delay, float):
        await anyio.sleep(delay)
    else:
        for _ in range(delay):
            await anyio.lowlevel.checkpoint()


async def read(run, count=None):
    """Take `count` items from an open run, or all that it has."""
    found = []
    with contextlib.suppress(StopAsyncIteration):
        while len(found) != count:
            found.append(await anext(run))
    return found


async def read_all(pipe, **options):
    async with pipe.open(**options) as run:
        return await read(run)


def through_json(state):
    return json.loads(json.dumps(state))


async def _by_scope(call, delay):
    async def cancel():
        await pause(delay)
        group.cancel_scope.cancel()

    failure = None
    async with anyio.create_task_group() as group:
        group.start_soon(cancel)
        try:
            await call()
        except Exception as error:
            failure = error
        group.cancel_scope.cancel()
    if failure is not None:
        raise failure


async def _by_task(call, delay):
    task = asyncio.ensure_future(call())
    try:
        await pause(delay)
    finally:
        task.cancel()
        while not task.done():  # even if this task is cancelled too
            with anyio.CancelScope(shield=True), contextlib.suppress(asyncio.CancelledError):
                await asyncio.wait([task])
        if not task.cancelled():
            task.result()


async def _by_timeout(call, delay):
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(delay if isinstance(delay, float) else 0):
            await call()


async def _by_wait_for(call, delay):
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(call(), delay if isinstance(delay, float) else 1e-6)


async def in_thread(fn, *args):
    if trio.lowlevel.in_trio_task():  # which would rename its thread, so that it looked leaked
        return await trio.to_thread.run_sync(fn, *args, thread_name="Trio thread of the soak")
    return await anyio.to_thread.run_sync(fn, *args)
