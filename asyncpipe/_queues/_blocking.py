"""A queue's waiting calls, for threads."""

from collections import deque
from collections.abc import Iterable
from typing import Generic, Self, TypeVar

from .. import _checks
from .._errors import OutOfRangeError
from .._waiting import block_on, clock, refuse_on_loop
from ._core import NOTHING, QueueCore

T = TypeVar("T")


class BlockingQueue(Generic[T]):
    """`queue.blocking`: the calls of the same names, with a `timeout` in seconds.

    A call that times out raises `TimeoutError` and leaves what a cancelled one would. On the
    thread of an event loop every call raises `RuntimeError`.
    """

    __slots__ = ("_queue",)

    def __init__(self, queue: QueueCore[T]) -> None:
        self._queue = queue

    def enqueue(self, item: T, timeout: float | None = None) -> None:
        deadline = _begin("await queue.enqueue(item)", timeout)
        if not self._queue._try_enqueue(item):
            block_on(self._queue._enqueue(deque([item]), deadline))

    def enqueue_many(self, items: Iterable[T], timeout: float | None = None) -> None:
        deadline = _begin("await queue.enqueue_many(items)", timeout)
        block_on(self._queue._enqueue(self._queue._checked(items), deadline))

    def dequeue(self, timeout: float | None = None) -> T:
        deadline = _begin("await queue.dequeue()", timeout)
        item: T = self._queue._try_dequeue()
        return item if item is not NOTHING else block_on(self._queue._dequeue(1, 1, deadline))[0]

    def dequeue_many(self, n: int, timeout: float | None = None) -> list[T]:
        deadline = _begin("await queue.dequeue_many(n)", timeout)
        n = _checks.integer("n", n, least=0)
        return block_on(self._queue._dequeue(n, n, deadline))

    def dequeue_up_to(self, n: int, timeout: float | None = None) -> list[T]:
        deadline = _begin("await queue.dequeue_up_to(n)", timeout)
        n = _checks.integer("n", n, least=0)
        return block_on(self._queue._dequeue(n, min(n, 1), deadline))

    def join(self, timeout: float | None = None) -> None:
        _begin("await queue.join()", timeout)
        block_on(self._queue._join(timeout))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            return self.dequeue()
        except OutOfRangeError:
            raise StopIteration from None


def _begin(async_form: str, timeout: float | None) -> float | None:
    """Check that this thread may block, and return the deadline."""
    refuse_on_loop(async_form)
    return None if timeout is None else clock() + _checks.seconds("timeout", timeout)
