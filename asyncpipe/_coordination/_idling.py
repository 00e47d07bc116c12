"""Keeps an enqueue op from spinning on a queue that has ended."""

import logging
from typing import Any
from weakref import WeakSet

from .._queues import Queue, count_stored, on_end_of_queue

logger = logging.getLogger("asyncpipe")

_PATIENCE = 100  # idle calls in a row, since an op may be going round several queues
_FIRST_PAUSE = 0.001
_LONGEST_PAUSE = 0.25


class Idling:
    """A call is idle if it meets the end of a queue again, returns, and has enqueued nothing.

    Such an op is slowed and not ended, as it may have another input that has more to come.
    """

    def __init__(self, name: str, output: Queue[Any]) -> None:
        self._name = name
        self._output = output
        self._ended: WeakSet[Any] = WeakSet()
        self._met_again: str | None = None
        self._enqueued = self._in_a_row = 0
        self._was_logged = False

    def watch(self) -> None:
        """Hear of the ends that the calling task or thread meets from now on."""
        on_end_of_queue.set(self._meet_end)

    def pause(self) -> float:
        """Return how long to wait after the call that has just returned."""
        queue, self._met_again = self._met_again, None
        if queue is None:
            self._in_a_row = 0
            return 0.0
        before, self._enqueued = self._enqueued, count_stored(self._output)
        self._in_a_row = 0 if self._enqueued > before else self._in_a_row + 1
        if self._in_a_row < _PATIENCE:
            return 0.0
        if not self._was_logged:
            self._was_logged = True
            logger.warning(
                "the enqueue op %r keeps returning on the closed, empty queue %r, and is now "
                "called less often: to end it, let it raise OutOfRangeError, as dequeue() does",
                self._name,
                queue,
            )
        return float(min(_FIRST_PAUSE * 2 ** min(self._in_a_row - _PATIENCE, 16), _LONGEST_PAUSE))

    def _meet_end(self, queue: Any) -> None:
        if queue in self._ended:
            self._met_again = queue.name
        self._ended.add(queue)
