"""Waiting for a condition that another task or thread makes true, and ending a thread's waits."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from .event_loops import uninterrupted
from .loop_internals import RLock
from .waiters import FREE_THREADED, ThreadWaiter, Waiter, new_waiter, this_thread


class _LockedOrderedDict(OrderedDict[Waiter, bool]):
    """An `OrderedDict` for builds without the GIL, with a lock around what `WaitQueue` uses.

    Not every such release makes these operations atomic. The lock also orders a thread's write of
    the state before its look at the waiters, which a processor is otherwise free to swap.
    """

    __slots__ = ("_lock",)

    def __init__(self) -> None:
        self._lock = RLock()  # reentrant, as a signal handler may wake

    def __len__(self) -> int:
        with self._lock:
            return super().__len__()

    def __setitem__(self, waiter: Waiter, value: bool) -> None:
        with self._lock:
            super().__setitem__(waiter, value)

    def pop(self, waiter: Waiter, default: Any = None) -> Any:
        with self._lock:
            return super().pop(waiter, default)

    def popitem(self, last: bool = True) -> tuple[Waiter, bool]:
        with self._lock:
            return super().popitem(last)


if TYPE_CHECKING or not FREE_THREADED:  # noqa: SIM108 (mypy needs the statement)
    _Waiters = OrderedDict[Waiter, bool]
else:
    _Waiters = _LockedOrderedDict


class WaitQueue(_Waiters):
    """A place where tasks and threads wait for a condition: change the state, then `wake`.

    It is the ordered set of its waiters, and so true while there are any. A waiter joins and then
    tests its condition, while a waker changes the state and then looks for waiters, so at least
    one of them sees what the other did. Neither needs to hold a lock around the state.
    """

    __slots__ = ()

    async def wait(
        self,
        ready: Callable[[], object],
        timeout: float | None = None,
        waiter_type: Callable[[], Waiter] = new_waiter,
    ) -> bool:
        """Wait until `ready()` is true. Return false if `timeout` seconds pass first."""
        deadline = None
        while not ready():
            waiter = waiter_type()
            if timeout is not None:
                if deadline is None:
                    deadline = waiter.now() + timeout
                else:
                    timeout = deadline - waiter.now()
                if timeout <= 0:
                    return False
            self[waiter] = True
            try:
                if not ready():
                    await waiter.sleep(timeout)
            except BaseException:
                if not self.pop(waiter, False):
                    self.wake_one()  # hand on the wake-up that was meant for us
                raise
            self.pop(waiter, False)
        return True

    @uninterrupted
    def wake_one(self) -> bool:
        """Wake the longest waiter. Return whether there was one."""
        if not self:
            return False
        try:
            waiter, _ = self.popitem(last=False)
        except KeyError:
            return False
        waiter.wake()
        return True

    @uninterrupted
    def wake_all(self) -> None:
        if self:
            for _ in range(len(self)):
                self.wake_one()


async def wait_for_any(queues: Sequence[WaitQueue], ready: Callable[[], object]) -> None:
    """Wait in several queues until `ready()` is true. Nobody else may be waiting in them."""
    while not ready():
        waiter = new_waiter()
        try:
            for queue in queues:
                queue[waiter] = True
            if not ready():
                await waiter.sleep(None)
        finally:
            for queue in queues:
                queue.pop(waiter, False)


class Stopped(BaseException):
    """Unwinds a thread whose work is no longer wanted."""


class StopToken:
    """What a cancel scope is to a task, for threads: a flag that any thread can set, once."""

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


class _GeneratorStops(threading.local):
    """The stop tokens of the generators in this thread, each with a test of whether it runs."""

    def __init__(self) -> None:
        self.stops: dict[StopToken, Callable[[], bool]] = {}


_generator_stops = _GeneratorStops()


@contextlib.contextmanager
def stoppable_while(stop: StopToken, applies: Callable[[], bool]) -> Iterator[None]:
    """For a generator in a `stoppable` thread: `stop` ends the waits begun while `applies()`."""
    stops = _generator_stops.stops
    stops[stop] = applies
    try:
        yield
    finally:
        del stops[stop]


def _waiter_for(outer: StopToken) -> ThreadWaiter:
    own = (stop for stop, applies in tuple(_generator_stops.stops.items()) if applies())
    return _StoppableWaiter(next(own, outer))


class _StoppableWaiter(ThreadWaiter):
    """A thread's wait that a stop token also ends.

    Whichever comes first counts, the wake-up or the stop, however late the thread runs.
    """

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
