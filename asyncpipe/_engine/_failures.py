"""Sees to it that every error of a run is raised, noted on the one that is, or logged."""

import logging
from collections.abc import Callable

from .._errors import note_further
from .._waiting import RLock

logger = logging.getLogger("asyncpipe")

_MOST_KEPT = 32


class Failures:
    def __init__(self) -> None:
        self._lock = RLock()
        self._unseen: list[BaseException] = []
        self._shaping: list[tuple[BaseException, Callable[[], bool]]] = []
        self._seen: BaseException | None = None
        self._in_cleanup: list[BaseException] = []
        self._settled = False

    def add(self, failure: BaseException) -> None:
        """Keep a stage's failure, which is also on its way to the consumer with the items."""
        with self._lock:
            self._unseen.append(failure)
            if self._settled or len(self._unseen) > _MOST_KEPT:
                _log(self._unseen.pop(0))

    def shapes(self, failure: BaseException, was_delivered: Callable[[], bool]) -> None:
        """Keep a failure that has shaped outputs before it, as by cutting a batch short."""
        with self._lock:
            if not self._settled:
                self._shaping.append((failure, was_delivered))
                del self._shaping[:-_MOST_KEPT]

    def has_shaped(self) -> bool:
        return bool(self._shaping)

    def behind_output(self) -> BaseException | None:
        """Return a failure that shaped what was delivered. A `take` must not hide that one."""
        with self._lock:
            return next((each for each, was_delivered in self._shaping if was_delivered()), None)

    def add_cleanup_error(self, error: BaseException) -> None:
        with self._lock:
            if self._settled:
                logger.error("an abandoned stage failed to clean up", exc_info=error)
            else:
                self._in_cleanup.append(error)

    def deliver(self, failure: BaseException) -> None:
        """The consumer is about to get `failure`: the others become its notes."""
        with self._lock:
            self._seen = failure
            while self._unseen:
                note_further(failure, self._unseen.pop(0))

    def settle(self, leaving: BaseException | None) -> None:
        """Close the books. `leaving` is the exception with which the block is being left."""
        with self._lock:
            self._settled = True
            if leaving is not None and leaving is self._seen:
                self.deliver(leaving)
            while self._unseen:
                if (failure := self._unseen.pop(0)) is not self._seen:
                    _log(failure)
            self._seen = None
            self._shaping.clear()
            errors, self._in_cleanup = self._in_cleanup, []
        if errors:
            # A cancellation would swallow the notes, so there the error takes its place.
            stays = isinstance(leaving, Exception | KeyboardInterrupt | SystemExit)
            first = leaving if leaving is not None and stays else errors[0]
            for error in errors:
                note_further(first, error)
            if first is not leaving:
                raise first


def _log(failure: BaseException) -> None:
    logger.warning(
        "the consumer never reached this error: %s: %s",
        type(failure).__name__,
        failure,
        exc_info=failure,
    )
