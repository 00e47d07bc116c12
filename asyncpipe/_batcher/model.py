"""Calls a Batcher's function on its executor and within its timeout, and checks the results."""

import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor, Future
from types import CoroutineType
from typing import Any

import anyio

from .. import _checks
from .._coordination import (
    discard,
    is_async,
    is_unwinding,
    isolated,
    name_of,
    this_task,
    timed_out,
    uncancelled,
)
from .._errors import add_note, as_failure, unwrap_stop_iteration
from .._offload import ProcessExecutor, ThreadExecutor, submitter
from .._waiting import new_waiter

logger = logging.getLogger("asyncpipe")

_IDLE_POOL_GRACE = 10.0  # seconds for idle workers to exit
_SPARE_THREADS = 3  # beyond `concurrency`, to take over from threads that are stuck

_TRANSPOSE = "if those are several outputs for the whole batch, return list(zip(*outputs))"


class ModelRunner:
    """Runs the user's function of a list, the model, on the loop or in an executor."""

    def __init__(
        self,
        fn: Callable[..., Any],
        executor: str | Executor | None,
        workers: int,
        timeout: float | None,
    ) -> None:
        _checks.function("fn", fn)
        if not isinstance(executor, Executor | None):
            _checks.one_of("executor, if not an Executor,", executor, ("inline", "process"))
        if is_async(fn) and executor not in (None, "inline"):
            raise TypeError(f"a coroutine function runs on the loop, not on executor={executor!r}")
        if timeout is not None and executor == "inline" and not is_async(fn):
            raise ValueError('timeout cannot interrupt a call with executor="inline"')
        self.name = name_of(fn)
        self.off_loop = executor != "inline" and not is_async(fn)
        self._fn = fn
        self._executor = executor
        self._workers = workers
        self._timeout = timeout
        self._has_warned_of_columns = False
        self._submit: Callable[[list[Any]], Future[Any]] | None = None
        # A process is timed by its own pool, which leaves out its start, and kills it.
        self._in_process = executor == "process" or isinstance(executor, ProcessExecutor)
        self._abandoned: set[Future[Any]] = set()  # still running, though nobody waits
        self._most_abandoned = workers + _SPARE_THREADS

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """Own the threads or processes, unless the executor is the user's."""
        if not self.off_loop:
            yield
        elif isinstance(self._executor, Executor):
            self._submit = submitter(self._executor, self._fn, kill_after=self._timeout)
            yield
        else:
            pool: ProcessExecutor | ThreadExecutor
            if self._in_process:
                pool = ProcessExecutor(self._workers)
            else:  # it starts a thread only when all that it has are taken
                pool = ThreadExecutor(self._workers + self._most_abandoned)
            try:
                self._submit = submitter(pool, self._fn, kill_after=self._timeout)
                yield
            finally:
                # Cut short, the pool kills its processes, or names its threads and abandons them.
                with anyio.move_on_after(0 if self._abandoned else _IDLE_POOL_GRACE, shield=True):
                    await pool.__aexit__(None, None, None)

    async def call(self, items: list[Any]) -> tuple[Any, BaseException | None]:
        """Return what the function returned, and what it raised in a form fit for a caller."""
        try:
            if self._submit is None:
                returned = self._fn(items)
            else:
                if (stuck := len(self._abandoned)) >= self._most_abandoned:
                    raise TimeoutError(f"{stuck} calls that timed out have yet to return")
                future = self._submit(items)
                await self._wait_for(future)
                if future.cancelled():
                    raise RuntimeError("the executor cancelled the batch")
                if (error := future.exception()) is not None:
                    return None, self.failure(error)
                returned = future.result()
            if isinstance(returned, CoroutineType):
                if self._timeout is not None:
                    returned = this_task().within(self._timeout, returned)
                returned = await isolated(returned)
            return returned, None
        except BaseException as error:
            # On the loop's thread, these two may come from a signal and be meant for the program.
            if is_unwinding(error) or isinstance(error, KeyboardInterrupt | SystemExit):
                raise
            return None, self.failure(error)

    def is_timeout(self, error: BaseException) -> bool:
        return self._timeout is not None and isinstance(error, TimeoutError)

    def outcomes(self, returned: Any, count: int) -> tuple[list[Any], bool]:
        """Return a result or an exception for each item, and whether any is an exception."""
        try:
            results = self._split(returned, count)
        except Exception as error:
            return [self.failure(error)] * count, True
        for kind in set(map(type, results)):
            if issubclass(kind, BaseException):
                fail = self.failure
                return [fail(x) if isinstance(x, BaseException) else x for x in results], True
        return results, False

    def failure(self, error: BaseException, source: str = "function") -> BaseException:
        """Make an error safe to raise in a caller, where it must not read as an end or an exit."""
        error = as_failure(uncancelled(unwrap_stop_iteration(error)))
        if not isinstance(error, Exception):
            cause, error = error, RuntimeError(f"the batcher's {source} raised {error!r}")
            error.__cause__ = cause
        add_note(error, f"in the {source} of the batcher of {self.name!r}")
        return error

    def _split(self, returned: Any, count: int) -> list[Any]:
        """Return the result of each of `count` items, or raise an error that says what is amiss."""
        if type(returned) is list and len(returned) == count:
            return returned
        rule = f"{self.name!r} must return one result per item"
        is_suspect = isinstance(returned, tuple) or _is_columns(returned, count)
        hint = f": {_TRANSPOSE}" if is_suspect else ""
        if not _has_rows(returned):
            kind = "None" if returned is None else f"a {type(returned).__name__}"
            if hasattr(returned, "shape"):
                kind += f" of shape {tuple(returned.shape)}"
            raise TypeError(f"{rule}, in a list, tuple, array or tensor, but returned {kind}{hint}")
        if len(results := list(returned)) != count:
            raise ValueError(f"{rule}, but returned {len(results)} for a batch of {count}{hint}")
        # A list of rows that happens to be square is too common to warn of.
        if isinstance(returned, tuple) and count > 1 and _is_columns(returned, count):
            self._warn_of_columns(count)
        return results

    def _warn_of_columns(self, count: int) -> None:
        if not self._has_warned_of_columns:
            self._has_warned_of_columns = True
            logger.warning(
                "%r returned a tuple of %d sequences for a batch of %d, and each caller got one "
                "of them: %s",
                *(self.name, count, count, _TRANSPOSE),
            )

    async def _wait_for(self, future: Future[Any]) -> None:
        waiter = new_waiter()
        future.add_done_callback(lambda _: waiter.wake())
        try:
            await waiter.sleep(None if self._in_process else self._timeout)
            if self._timeout is not None and not future.done():
                raise timed_out(self._timeout)
        except BaseException as error:
            if not future.cancel():
                self._abandoned.add(future)
                future.add_done_callback(self._forget_abandoned)
                if isinstance(error, TimeoutError):
                    logger.warning("a call of %r timed out, and still runs", self.name)
                    future.add_done_callback(self._log_failure)
            raise

    def _forget_abandoned(self, future: Future[Any]) -> None:
        self._abandoned.discard(future)
        if not future.cancelled() and future.exception() is None:
            discard(future.result())  # a plain function may have returned a coroutine

    def _log_failure(self, future: Future[Any]) -> None:
        if not future.cancelled() and (error := future.exception()) is not None:
            logger.warning("%r failed after its timeout", self.name, exc_info=error)


def _has_rows(value: Any) -> bool:
    # A named tuple or a data frame iterates over its fields. If they happened to be as many as
    # the items, each caller would get a field of everybody's results.
    if isinstance(value, list | tuple):
        return not hasattr(value, "__match_args__")
    return hasattr(value, "dtype") and len(getattr(value, "shape", ())) > 0


def _is_columns(value: Any, count: int) -> bool:
    """Return whether this may be `(scores, labels)`: sequences that each have a row per item."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(_has_rows(each) and _length(each) == count for each in value)


def _length(rows: Any) -> Any:
    return len(rows) if isinstance(rows, list | tuple) else rows.shape[0]
