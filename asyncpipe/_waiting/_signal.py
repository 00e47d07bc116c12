"""Waiting for a condition that another task or thread makes true."""

from collections import OrderedDict
from collections.abc import Callable, Sequence

from ._interrupts import uninterrupted
from ._waiters import Waiter, new_waiter


class WaitQueue(OrderedDict[Waiter, bool]):
    """A place where tasks and threads wait for a condition: change the state, then `wake`.

    It is the ordered set of its waiters, and so true while there are any. It needs no lock, as
    those operations are atomic. A waiter joins and then tests its condition, while a waker changes
    the state and then looks for waiters, so at least one of them sees what the other did.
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


async def wait_for_any(signals: Sequence[WaitQueue], ready: Callable[[], object]) -> None:
    """Wait at several signals until `ready()` is true. Nobody else may be waiting at them."""
    while not ready():
        waiter = new_waiter()
        try:
            for signal in signals:
                signal[waiter] = True
            if not ready():
                await waiter.sleep(None)
        finally:
            for signal in signals:
                signal.pop(waiter, False)
