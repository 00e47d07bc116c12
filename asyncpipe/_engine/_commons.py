"""What all the passes of a run share."""

from collections.abc import Callable

from .._coordination import WorkGroup
from .._waiting import RLock, clock
from ._failures import Failures
from ._lockfree import Budget, Handoff
from ._pools import ProcessPools
from ._trace import Trace

_TICK = 0.05


class Commons:
    def __init__(
        self, max_buffer_bytes: float, trace: Trace | None, pools: ProcessPools | None
    ) -> None:
        self.is_draining = False
        self.pools = pools or ProcessPools()
        self.budget = Budget(max_buffer_bytes)
        self.trace = trace
        self.failures = Failures()
        self.crew = WorkGroup(self._report, RLock())
        self._tend_at = clock() + _TICK
        self.outlet: Handoff | None = None  # the consumer's
        self.fault: BaseException | None = None
        self.tidy: Callable[[], None] | None = None
        self.timing_dependent: str | None = None  # a stage that has opened such a pipeline

    def tend(self, on_loop: bool) -> None:
        """Do the run's housekeeping, if it is due.

        Whoever makes items calls this often. So the work keeps pace with them, and an idle run
        has none. The loop does it only where no thread has.
        """
        if (now := clock()) >= self._tend_at + on_loop * _TICK:
            self._tend_at = now + _TICK
            if (tidy := self.tidy) is not None:
                tidy()
            if self.trace is not None:
                self.trace.flush_soon()

    def deliver_to(self, outlet: Handoff) -> None:
        self.outlet = outlet
        if self.fault is not None:  # in a thread that began before there was one
            outlet.close(self.fault)

    def break_down(self, error: BaseException) -> None:
        """End the output with an error that is no stage's."""
        self.fault = self.fault or error
        if self.outlet is not None:
            self.outlet.close(error)

    def let_go(self) -> None:
        """The run is over. Without these references, freeing it needs no cycle collector."""
        self.tidy = self.fault = None
        self.crew.report = self.failures.add_cleanup_error

    def _report(self, error: BaseException) -> None:
        # Stage errors travel with the items. This is Ctrl-C, or a thread that could not start.
        self.failures.add_cleanup_error(error)
        self.break_down(error)
        if isinstance(error, KeyboardInterrupt):
            self.crew.on_loop(self.crew.group.interrupt_owner)
