"""The tasks and threads that work for one pass, and their stop."""

from collections.abc import Callable
from functools import partial

from .._coordination import AsyncAction, Task, is_unwinding, this_task
from .._waiting import Stop, Stopped, stoppable
from ._commons import Commons
from ._plan import Node


class Lifetime(Stop):
    """Everything here may be called from any thread."""

    def __init__(self, commons: Commons, node: Node) -> None:
        super().__init__()
        self._commons = commons
        self._node = node
        self._tasks: set[Task] = set()
        self._at_stop: list[Callable[[], None]] = []

    def stop(self) -> None:
        """Wake the threads, cancel the tasks, and tell whoever has asked."""
        if not self.stopped:
            super().stop()
            for callback in tuple(self._at_stop):
                callback()
            for task in tuple(self._tasks):
                self._commons.crew.cancel(task)

    def at_stop(self, callback: Callable[[], None]) -> None:
        self._at_stop.append(callback)
        if self.stopped:
            callback()

    def close_at_stop(self, close: Callable[[], None], name: str) -> None:
        """Have `close`, which may block, called once in a thread of its own."""
        due = [close]

        def start() -> None:
            try:
                close = due.pop()
            except IndexError:
                return
            try:
                self._commons.crew.start_thread(close, f"asyncpipe {name}")
            except RuntimeError:  # the run has been left, and this thread abandoned
                close()

        self.at_stop(start)

    def start_thread(self, run: Callable[[], object]) -> None:
        """Start a thread whose waits on our queues end at the stop."""
        crew, name = self._commons.crew, f"asyncpipe {' > '.join(self._node.fused_names())}"
        try:
            crew.start_thread(partial(self.call_until_stopped, run), name)
        except RuntimeError:
            if crew.is_open:
                raise
            raise Stopped from None

    def call_until_stopped(self, run: Callable[[], object]) -> object:
        with stoppable(self):
            return run()

    def start_task(self, run: AsyncAction) -> None:
        try:
            self._commons.crew.start_task(partial(self._live, run), f"asyncpipe {self._node.name}")
        except RuntimeError:
            raise Stopped from None

    async def _live(self, run: AsyncAction) -> None:
        self._tasks.add(task := this_task.get())
        try:
            if self.stopped:
                task.cancel()
            await run()
        except BaseException as error:
            if is_unwinding(error) and not (self.stopped or task.cancelled):
                cancelled = RuntimeError(f"a task of {self._node.name!r} was cancelled")
                self._commons.break_down(cancelled)
            raise
        finally:
            self._tasks.discard(task)
