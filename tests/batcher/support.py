"""A model that a test can hold, and callers whose outcomes it can read."""

import contextlib

import anyio
import anyio.lowlevel

from asyncpipe import Batcher

CANCELLED = "cancelled"


async def double(items):
    return [item * 2 for item in items]


def double_in_thread(items):
    return [item * 2 for item in items]


async def turns_until(condition):
    """Wait for a condition that other tasks will make true."""
    with anyio.fail_after(30):
        while not condition():
            await anyio.lowlevel.checkpoint()


class Gate:
    """A model that records its batches, and finishes none until it is opened."""

    def __init__(self, fn=double, *, is_open=False):
        self.batches = []
        self._fn = fn
        self._opened = anyio.Event()
        if is_open:
            self.open()

    def open(self):
        self._opened.set()

    async def __call__(self, items):
        self.batches.append(list(items))
        await self._opened.wait()
        return await self._fn(items)


class Callers:
    def __init__(self, batcher, group):
        self.batcher = batcher
        self.outcomes = {}
        self._group = group
        self._scopes = {}

    def start(self, *items, **options):
        """Make the calls at the same moment."""
        for item in items:
            self._scopes[item] = anyio.CancelScope()
            self._group.start_soon(self._call, item, options)

    async def line_up(self, *items, **options):
        """Make the calls in order."""
        for item in items:
            await self._arrive(item, options)

    async def occupy(self, item):
        await self.line_up(item)
        await turns_until(lambda: self.batcher.statistics().running)
        await anyio.lowlevel.checkpoint()
        await anyio.lowlevel.checkpoint()

    def cancel(self, *items):
        for item in items:
            self._scopes[item].cancel()

    async def results(self, *items):
        with anyio.fail_after(30):
            while not all(item in self.outcomes for item in items):  # noqa: ASYNC110
                await anyio.sleep(0.001)
        return [self.outcomes[item] for item in items]

    async def gather(self, *items):
        self.start(*items)
        return await self.results(*items)

    async def _arrive(self, item, options):
        before = self.batcher.statistics().accepted
        self.start(item, **options)
        await turns_until(
            lambda: self.batcher.statistics().accepted > before or item in self.outcomes
        )

    async def _call(self, item, options):
        outcome = CANCELLED
        with self._scopes[item]:
            try:
                outcome = await self.batcher(item, **options)
            except Exception as error:
                outcome = error
        self.outcomes[item] = outcome


@contextlib.asynccontextmanager
async def serving(fn, **options):
    """An open batcher, whose callers outlive its block."""
    async with anyio.create_task_group() as group, Batcher(fn, **options) as batcher:
        try:
            yield Callers(batcher, group)
        except Exception:
            group.cancel_scope.cancel()  # a failed test must not wait at a closed gate
            raise
