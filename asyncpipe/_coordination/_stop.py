"""The half of a Coordinator that needs no loop: the stop flag, and the error that came with it."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from types import TracebackType

from .. import _checks
from .._errors import EnqueueCancelledError, OutOfRangeError, note_further, unwrap_stop_iteration
from .._waiting import WaitQueue, block_on, refuse_on_loop, take_turns

ExcInfo = tuple[type[BaseException] | None, BaseException | None, TracebackType | None]

logger = logging.getLogger("asyncpipe")


class StopFlag:
    """Every plain method here may be called from any thread, or from a signal handler."""

    def __init__(self, clean_stop_exception_types: Iterable[type[BaseException]] | None) -> None:
        self._clean_types = _checks.exception_types(
            "clean_stop_exception_types", clean_stop_exception_types, default=OutOfRangeError
        )
        self._lock = threading.RLock()  # reentrant, so that a signal handler can request a stop
        self._is_stopped = False
        self._stopped = WaitQueue()
        self._stop_callbacks: list[Callable[[BaseException | None], None]] = []
        self._error: BaseException | None = None
        self._error_was_raised = False
        self._joined = False
        self._left = False

    def should_stop(self) -> bool:
        """Return whether a stop has been requested."""
        return self._is_stopped

    def request_stop(self, ex: BaseException | ExcInfo | None = None) -> None:
        """Ask everything to stop, and report `ex`. After `join`, an error is raised at once."""
        error = ex[1] if isinstance(ex, tuple) and len(ex) == 3 else ex
        if not isinstance(error, BaseException | None):
            raise TypeError(f"ex must be an exception or an exc_info tuple, got {ex!r}")
        with self._lock:  # or a `join` could finish between the test and the report
            if self._joined and error is not None and not self._is_clean(error):
                raise error
            self._report(error)

    def clear_stop(self) -> None:
        """Reset the stop flag, the reported error and `joined`."""
        with self._lock:
            if self._is_stopped:
                self._stop_callbacks.clear()
            self._error = None
            self._is_stopped = self._joined = self._left = self._error_was_raised = False
            self._state_changed()

    @contextlib.contextmanager
    def stop_on_exception(self) -> Iterator[None]:
        """Report an exception from the block. Cancellation and `KeyboardInterrupt` pass."""
        try:
            yield
        except Exception as error:
            self.request_stop(error)

    def raise_requested_exception(self) -> None:
        """Raise the reported error, if there is one. It is forgotten when the block is left."""
        if (error := self._error) is not None:
            raise error

    @property
    def joined(self) -> bool:
        """Whether a `join` has finished."""
        return self._joined

    @property
    def blocking(self) -> BlockingCoordinator:
        """`blocking.wait_for_stop(timeout=None)` is that call for a thread."""
        return BlockingCoordinator(self)

    async def wait_for_stop(self, timeout: float | None = None) -> bool:
        """Return true once a stop is requested, or false after `timeout` seconds."""
        timeout = _checks.optional_seconds("timeout", timeout)
        await take_turns()
        return await self._stopped.wait(self.should_stop, timeout)

    def _state_changed(self) -> None:
        """Called with the lock held, when the flag or the error to raise has changed."""

    def _on_stop(self, callback: Callable[[BaseException | None], None]) -> None:
        """Call `callback(error)` at the stop, and again if an error follows a clean stop."""
        with self._lock:
            self._stop_callbacks.append(callback)
            if self._is_stopped:
                callback(self._error)

    def _report(self, error: BaseException | None) -> None:
        """Request a stop, and keep `error` unless it is a clean one."""
        self._stop(None if error is None or self._is_clean(error) else error)

    def _stop(self, error: BaseException | None) -> None:
        # One lock over it all, so that `join` cannot see the stop without what the stop starts.
        with self._lock:
            is_news = (error is not None and self._record(error)) or not self._is_stopped
            self._is_stopped = True
            if is_news:
                for callback in tuple(self._stop_callbacks):
                    callback(self._error)
                self._stopped.wake_all()
                self._state_changed()

    def _is_clean(self, error: BaseException) -> bool:
        if isinstance(error, EnqueueCancelledError) and self._is_stopped:
            return True
        return isinstance(unwrap_stop_iteration(error), self._clean_types)

    def _record(self, error: BaseException) -> bool:
        """Keep an error, and return whether it is now the one to raise."""
        first = self._error
        if error is first:
            return False
        if self._left:
            logger.error("an abandoned thread failed", exc_info=error)
            return False
        if first is not None and not self._error_was_raised:
            if not isinstance(error, KeyboardInterrupt):
                note_further(first, error)
                return False
            note_further(error, first)
        self._error, self._error_was_raised = error, False
        return True

    def _finish(self) -> BaseException | None:
        """Mark the Coordinator as joined, and return the error that has yet to be raised."""
        with self._lock:
            error = None if self._error_was_raised else self._error
            self._joined, self._error_was_raised = True, self._error is not None
            self._state_changed()
            return error


class BlockingCoordinator:
    """`coord.blocking`: the waiting call, for threads."""

    def __init__(self, coord: StopFlag) -> None:
        self._coord = coord

    def wait_for_stop(self, timeout: float | None = None) -> bool:
        """Return true once a stop is requested, or false after `timeout` seconds."""
        refuse_on_loop("await coord.wait_for_stop()")
        return block_on(self._coord.wait_for_stop(timeout))
