"""Virtual time for a Batcher on asyncio too. uvloop's clock cannot be replaced."""

import asyncio
import selectors
from unittest import mock

import trio
import trio.testing


class JumpingSelector(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            return super().select()
        self.now += timeout
        return super().select(0)


def run_on_virtual_time(backend, main):
    if backend == "trio":
        return trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    loop = asyncio.SelectorEventLoop(selector := JumpingSelector())
    loop.time = lambda: selector.now
    with (
        mock.patch("asyncpipe._batcher.batcher.clock", loop.time),
        asyncio.Runner(loop_factory=lambda: loop) as runner,
    ):
        return runner.run(main())
