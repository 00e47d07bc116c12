"""Sees to it that every error of a run is raised, noted on the one that is, or logged."""

import logging
from collections import Counter
from collections.abc import Callable

from .._errors import note_further
from .._waiting import RLock

logger = logging.getLogger("asyncpipe")

_MOST_KEPT = 32


class RunErrors:
    """The errors of one run that its consumer has not seen yet.

    An error travels to the consumer behind the items before it. It never arrives if the consumer
    leaves first, or meets another error first, and must not be lost then.
    """

    _raised: BaseException | None = None  # to the consumer
    _is_closed = False
    _logged: Counter[tuple[str, object]] | None = None  # how often each kind has come up

    def __init__(self) -> None:
        self._lock = RLock()
        self._unseen: list[BaseException] = []
        self._in_cleanup: list[BaseException] = []
        self.flushed_for: list[tuple[BaseException, Callable[[], bool]]] = []

    def add(self, error: BaseException) -> None:
        """Keep a stage's error, which is also on its way to the consumer with the items."""
        with self._lock:
            self._unseen.append(error)
            if self._is_closed or len(self._unseen) > _MOST_KEPT:
                self._log(self._unseen.pop(0))

    def add_flush(self, error: BaseException, was_delivered: Callable[[], bool]) -> None:
        """Keep an error that has shaped the outputs before it, as by cutting a batch short."""
        with self._lock:
            if not self._is_closed:
                self.flushed_for.append((error, was_delivered))
                del self.flushed_for[:-_MOST_KEPT]

    def behind_output(self) -> BaseException | None:
        """Return an error that shaped what was delivered. A `take` must not hide that one."""
        with self._lock:
            return next((each for each, was_delivered in self.flushed_for if was_delivered()), None)

    def add_cleanup_error(self, error: BaseException) -> None:
        """Keep an error that is to be raised when the run's block is left."""
        with self._lock:
            if self._is_closed:
                logger.error("an abandoned stage failed to clean up", exc_info=error)
            else:
                self._in_cleanup.append(error)

    def deliver(self, error: BaseException) -> None:
        """The consumer is about to get `error`: the others become its notes."""
        with self._lock:
            self._raised = error
            while self._unseen:
                note_further(error, self._unseen.pop(0))

    def close(self, leaving: BaseException | None) -> None:
        """Log or raise what is left. `leaving` is the exception with which the block is left."""
        with self._lock:
            if leaving is not None and leaving is self._raised:
                self.deliver(leaving)
            while self._unseen:
                if (error := self._unseen.pop(0)) is not self._raised:
                    self._log(error)
            self._is_closed, self._raised = True, None
            self.flushed_for.clear()
            errors, self._in_cleanup = self._in_cleanup, []
            if self._logged:
                self._log_repeats(self._logged)
        if errors:
            # A cancellation would swallow the notes, so there the error takes its place.
            stays = isinstance(leaving, Exception | KeyboardInterrupt | SystemExit)
            first = leaving if leaving is not None and stays else errors[0]
            for error in errors:
                note_further(first, error)
            if first is not leaving:
                raise first

    def _log(self, error: BaseException) -> None:
        """Show the first error of its kind. A hundred files may all fail for the same reason."""
        name = type(error).__name__
        kind = name, (error.strerror if isinstance(error, OSError) else None) or str(error)
        self._logged = logged = self._logged or Counter()
        logged[kind] += 1
        if logged[kind] == 1 or self._is_closed:
            message = "the consumer never reached this error: %s: %s"
            logger.warning(message, name, error, exc_info=error)

    def _log_repeats(self, logged: Counter[tuple[str, object]]) -> None:
        for (name, reason), count in logged.items():
            if count > 1:
                logger.warning("%d more errors were like that %s: %s", count - 1, name, reason)
