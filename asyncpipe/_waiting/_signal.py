"""Waiting for a condition that another task or thread makes true."""

from collections import OrderedDict
from collections.abc import Callable, Sequence

from ._waiters import Waiter, new_waiter


class Signal:
    """A place where tasks and threads wait for a condition: change the state, then `wake`.

    It needs no lock. A waiter joins `waiters` and then tests its condition, while a waker changes
    the state and then looks at `waiters`, so at least one of them sees what the other did.
    """

    __slots__ = ("waiters",)

    def __init__(self) -> None:
        # An ordered set, whose operations are atomic and take constant time.
        self.waiters: OrderedDict[Waiter, bool] = OrderedDict()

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
            self.waiters[waiter] = True
            try:
                if not ready():
                    await waiter.sleep(timeout)
            except BaseException:
                if not self.waiters.pop(waiter, False):
                    self.wake_one()  # hand on the wake-up that was meant for us
                raise
            self.waiters.pop(waiter, False)
        return True

    def wake_one(self) -> bool:
        """Wake the longest waiter. Return whether there was one."""
        if not self.waiters:
            return False
        try:
            waiter, _ = self.waiters.popitem(last=False)
        except KeyError:
            return False
        waiter.wake()
        return True

    def wake_all(self) -> None:
        if self.waiters:
            for _ in range(len(self.waiters)):
                self.wake_one()


async def wait_for_any(signals: Sequence[Signal], ready: Callable[[], object]) -> None:
    """Wait at several signals until `ready()` is true. Nobody else may be waiting at them."""
    while not ready():
        waiter = new_waiter()
        try:
            for signal in signals:
                signal.waiters[waiter] = True
            if not ready():
                await waiter.sleep(None)
        finally:
            for signal in signals:
                signal.waiters.pop(waiter, False)
