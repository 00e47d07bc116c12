"""What cancellation is to a task, for a thread."""

import contextlib
from collections.abc import Iterator
from functools import partial

from ._signal import Signal
from ._waiters import ThreadWaiter, this_thread


class Stopped(BaseException):
    """Unwinds a thread whose work is no longer wanted."""


class Stop:
    """A flag that is set once, from any thread."""

    def __init__(self) -> None:
        self.stopped = False
        self.stopping = Signal()

    def stop(self) -> None:
        self.stopped = True
        self.stopping.wake_all()

    def check(self) -> None:
        if self.stopped:
            raise Stopped


@contextlib.contextmanager
def stoppable(stop: Stop | None) -> Iterator[None]:
    """Within the block, `stop` ends this thread's waits with `Stopped`. `None` lifts that."""
    outer = this_thread.waiter_type
    this_thread.waiter_type = ThreadWaiter if stop is None else partial(_StoppableWaiter, stop)
    try:
        yield
    finally:
        this_thread.waiter_type = outer


class _StoppableWaiter(ThreadWaiter):
    """Whichever comes first counts, the wake-up or the stop, however late the thread runs."""

    def __init__(self, stop: Stop) -> None:
        super().__init__()
        self._stop = stop
        self._was_woken_first = False

    async def sleep(self, timeout: float | None) -> None:
        stop = self._stop
        stop.stopping.waiters[self] = True
        try:
            if not stop.stopped:
                await super().sleep(timeout)
        finally:
            stop.stopping.waiters.pop(self, False)
        if not self._was_woken_first:
            stop.check()

    def wake(self) -> None:
        if not self._stop.stopped:
            self._was_woken_first = True
        super().wake()
