"""What cancellation is to a task, for a thread."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import partial

from ._signal import WaitQueue
from ._waiters import ThreadWaiter, this_thread


class Stopped(BaseException):
    """Unwinds a thread whose work is no longer wanted."""


class StopToken:
    """A flag that is set once, from any thread."""

    def __init__(self) -> None:
        self.stopped = False
        self.stopping = WaitQueue()

    def stop(self) -> None:
        self.stopped = True
        self.stopping.wake_all()

    def check(self) -> None:
        if self.stopped:
            raise Stopped


@contextlib.contextmanager
def stoppable(stop: StopToken | None) -> Iterator[None]:
    """Within the block, `stop` ends this thread's waits with `Stopped`. `None` lifts that."""
    outer = this_thread.waiter_type
    this_thread.waiter_type = ThreadWaiter if stop is None else partial(_waiter_for, stop)
    try:
        yield
    finally:
        this_thread.waiter_type = outer


class _Narrower(threading.local):
    def __init__(self) -> None:
        self.stops: dict[StopToken, Callable[[], bool]] = {}


_narrower = _Narrower()


@contextlib.contextmanager
def stoppable_while(stop: StopToken, applies: Callable[[], bool]) -> Iterator[None]:
    """For a generator in a `stoppable` thread: `stop` takes over the waits that are its own."""
    stops = _narrower.stops
    stops[stop] = applies
    try:
        yield
    finally:
        del stops[stop]


def _waiter_for(outer: StopToken) -> ThreadWaiter:
    own = (stop for stop, applies in tuple(_narrower.stops.items()) if applies())
    return _StoppableWaiter(next(own, outer))


class _StoppableWaiter(ThreadWaiter):
    """Whichever comes first counts, the wake-up or the stop, however late the thread runs."""

    def __init__(self, stop: StopToken) -> None:
        super().__init__()
        self._stop = stop
        self._was_woken_first = False

    async def sleep(self, timeout: float | None) -> None:
        stop = self._stop
        stop.stopping[self] = True
        try:
            if not stop.stopped:
                await super().sleep(timeout)
        finally:
            stop.stopping.pop(self, False)
        if not self._was_woken_first:
            stop.check()

    def wake(self) -> None:
        if not self._stop.stopped:
            self._was_woken_first = True
        super().wake()
