"""The warning to a consumer that has waited for long."""

import logging
from collections.abc import Callable

from .._coordination import WorkGroup
from .._waiting import clock
from ._lockfree import Stopwatch
from ._output import Output
from ._statistics import waiting_for

logger = logging.getLogger("asyncpipe")

_LONG_WAIT = 60.0


class Watchdog:
    """It sets one timer a minute at most, and none while it has nothing new to say."""

    def __init__(self, crew: WorkGroup, output: Output, consumer_waits: Stopwatch) -> None:
        self._crew = crew
        self.output = output
        self._consumer_waits = consumer_waits
        self._is_set = self._is_over = False
        self._since = 0.0
        self._for_index = self._warned_of = -1
        self._cancel_timer: Callable[[], None] | None = None

    def begin_wait(self, index: int) -> None:
        """From any thread, say that the consumer waits for the item at `index`."""
        if index != self._for_index or self._consumer_waits.running == 1:
            self._for_index, self._since = index, clock()
        if not self._is_set and index != self._warned_of:
            self._is_set = True
            self._crew.on_loop(self._set_timer)

    def stop(self) -> None:
        self._is_over = True
        if self._cancel_timer is not None:
            self._cancel_timer()

    def _set_timer(self) -> None:
        if not self._is_over and self._crew.is_open:
            if self._cancel_timer is not None:  # if two threads have asked at once
                self._cancel_timer()
            self._timed = self._since
            delay = max(0.0, self._since + _LONG_WAIT - clock())
            self._cancel_timer = self._crew.group.call_later(delay, self._look)

    def _look(self) -> None:
        self._is_set, self._cancel_timer = False, None
        if not self._consumer_waits.running or self._for_index == self._warned_of:
            return
        if self._since == self._timed:
            self._warned_of = self._for_index
            name = waiting_for(self.output).name
            logger.warning("the consumer has waited %.0f s for stage %r", _LONG_WAIT, name)
        else:
            self._is_set = True
            self._set_timer()
