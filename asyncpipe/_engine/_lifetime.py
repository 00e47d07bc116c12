"""The tasks and threads that work for one pass, and their stop."""

from collections.abc import Callable

from .._coordination import AsyncAction, MemberTask, is_unwinding
from .._waiting import Stopped, StopToken, stoppable, uninterrupted
from ._commons import Commons
from ._plan import StageNode


class Lifetime(StopToken):
    """Everything here may be called from any thread."""

    def __init__(self, commons: Commons, node: StageNode) -> None:
        super().__init__()
        self._commons = commons
        self._node = node
        self._tasks: set[MemberTask] = set()
        self._at_stop: list[Callable[[], None]] = []

    @uninterrupted
    def stop(self) -> None:
        """Wake the threads, cancel the tasks, and tell whoever has asked."""
        if not self.stopped:
            self.stopped = True
            self.stopping.wake_all()
            self._tell()
            if self._tasks:
                for task in tuple(self._tasks):
                    self._commons.crew.cancel(task)

    def cancel_tasks_soon(self) -> None:
        """Never at once: a signal handler may have interrupted the call that wakes one."""
        for task in tuple(self._tasks):
            self._commons.crew.call_soon(task.cancel)

    def at_stop(self, callback: Callable[[], None]) -> None:
        """Have `callback` called once, at the stop or, if that has come, now."""
        self._at_stop.append(callback)
        if self.stopped:
            self._tell()

    def close_at_stop(self, close: Callable[[], None], name: str) -> None:
        """Have `close`, which may block, called in a thread of its own."""

        def start() -> None:
            try:
                self._commons.crew.start_thread(close, f"asyncpipe {name}")
            except RuntimeError:  # the run has been left, and this thread abandoned
                close()

        self.at_stop(start)

    def start_thread(self, run: Callable[[], object]) -> None:
        """Start a thread whose waits on our queues end at the stop."""

        def run_until_stopped() -> None:
            with stoppable(self):
                run()

        crew, name = self._commons.crew, f"asyncpipe {' > '.join(self._node.fused_names())}"
        try:
            crew.start_thread(run_until_stopped, name)
        except RuntimeError:
            if crew.is_open:
                raise
            raise Stopped from None

    @uninterrupted
    def start_task(self, run: AsyncAction) -> None:
        crew = self._commons.crew
        try:
            task = crew.start_task(run, f"asyncpipe {self._node.name}", self)
        except RuntimeError:
            raise Stopped from None
        self._tasks.add(task)
        if task not in crew.tasks:  # we are a thread, and it has ended already
            self._tasks.discard(task)
        elif self.stopped:
            crew.cancel(task)

    def on_task_end(self, task: MemberTask, error: BaseException | None) -> None:
        self._tasks.discard(task)
        if error is not None and is_unwinding(error) and not (self.stopped or task.cancelled):
            self._commons.break_down(RuntimeError(f"a task of {self._node.name!r} was cancelled"))

    def _tell(self) -> None:
        while self._at_stop:
            try:
                callback = self._at_stop.pop(0)
            except IndexError:  # another thread is telling too
                return
            callback()
