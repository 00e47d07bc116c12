"""What all the passes of a run share."""

import threading
from collections.abc import Callable

from .._coordination import Crew
from .._waiting import clock
from ._failures import Failures
from ._lockfree import Budget
from ._trace import Trace

_TICK = 0.05


class Commons:
    def __init__(
        self,
        max_buffer_bytes: float,
        trace: Trace | None,
        tidy: Callable[[], None],
        break_down: Callable[[BaseException], None],
    ) -> None:
        self.budget = Budget(max_buffer_bytes)
        self.trace = trace
        self.failures = Failures()
        self.crew = Crew(self._report, threading.RLock())
        self.break_down = break_down  # ends the output with an error that is no stage's
        self.timing_dependent: str | None = None  # a stage that has opened such a pipeline
        self._tidy = tidy
        self._tend_at = clock() + _TICK

    def tend(self, on_loop: bool) -> None:
        """Do the run's housekeeping, if it is due.

        Whoever makes items calls this often. So the work keeps pace with them, and an idle run
        has none. The loop does it only where no thread has.
        """
        if (now := clock()) >= self._tend_at + on_loop * _TICK:
            self._tend_at = now + _TICK
            self._tidy()
            if self.trace is not None:
                self.trace.flush_soon()

    def _report(self, error: BaseException) -> None:
        # Stage errors travel with the items. This is Ctrl-C, or a thread that could not start.
        self.failures.add_cleanup_error(error)
        self.break_down(error)
        if isinstance(error, KeyboardInterrupt):
            self.crew.on_loop(self.crew.group.interrupt_owner)
