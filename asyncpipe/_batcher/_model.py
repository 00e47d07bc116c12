"""Calling the user's function in its place, and checking what it returns."""

import contextlib
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import Executor, Future
from types import CoroutineType
from typing import Any

import anyio

from .. import _checks
from .._coordination import discard, is_async, is_unwinding, isolated, name_of, uncancelled
from .._errors import add_note, as_failure, unwrap_stop_iteration
from .._offload import ProcessExecutor, ThreadExecutor, submitter
from .._waiting import new_waiter

_IDLE_POOL_GRACE = 10.0


class Model:
    """A function of a list, and where it runs: on the loop, or in an executor."""

    def __init__(self, fn: Callable[..., Any], executor: str | Executor | None) -> None:
        _checks.function("fn", fn)
        if not isinstance(executor, Executor | None):
            _checks.one_of("executor, if not an Executor,", executor, ("inline", "process"))
        if is_async(fn) and executor not in (None, "inline"):
            raise TypeError(f"a coroutine function runs on the loop, not on executor={executor!r}")
        self.name = name_of(fn)
        self.off_loop = executor != "inline" and not is_async(fn)
        self._fn = fn
        self._executor = executor
        self._submit: Callable[[list[Any]], Future[Any]] | None = None
        self._stuck = False

    @contextlib.asynccontextmanager
    async def open(self, workers: int) -> AsyncIterator[None]:
        """Own the threads or processes, unless the executor is the user's."""
        if not self.off_loop:
            yield
        elif isinstance(self._executor, Executor):
            self._submit = submitter(self._executor, self._fn)
            yield
        else:
            pool = (ProcessExecutor if self._executor == "process" else ThreadExecutor)(workers)
            try:
                self._submit = submitter(pool, self._fn)
                yield
            finally:
                # Cut short, the pool kills its processes, or names its threads and abandons them.
                with anyio.move_on_after(0 if self._stuck else _IDLE_POOL_GRACE, shield=True):
                    await pool.__aexit__(None, None, None)

    async def call(self, items: list[Any]) -> tuple[Any, BaseException | None]:
        """Return what the function returned, and what it raised in a form fit for a caller."""
        try:
            if self._submit is None:
                returned = self._fn(items)
            else:
                future = self._submit(items)
                await self._wait_for(future)
                if future.cancelled():
                    raise RuntimeError("the executor cancelled the batch")
                if (error := future.exception()) is not None:
                    return None, self.failure(error)
                returned = future.result()
            return (
                await isolated(returned) if isinstance(returned, CoroutineType) else returned
            ), None
        except BaseException as error:
            # On the loop's thread, these two may come from a signal and be meant for the program.
            if is_unwinding(error) or isinstance(error, KeyboardInterrupt | SystemExit):
                raise
            return None, self.failure(error)

    def outcomes(self, returned: Any, count: int) -> Sequence[Any]:
        """Split what the function returned into a result or an exception for each item."""
        try:
            results = self._split(returned, count)
        except Exception as error:
            return [self.failure(error)] * count
        if not any(issubclass(kind, BaseException) for kind in set(map(type, results))):
            return results
        return [self.failure(each) if isinstance(each, BaseException) else each for each in results]

    def failure(self, error: BaseException, source: str = "function") -> BaseException:
        """Make an error safe to raise in a caller, where it must not read as an end or an exit."""
        error = as_failure(uncancelled(unwrap_stop_iteration(error)))
        if not isinstance(error, Exception):
            cause, error = error, RuntimeError(f"the batcher's {source} raised {error!r}")
            error.__cause__ = cause
        add_note(error, f"in the {source} of the batcher of {self.name!r}")
        return error

    def _split(self, returned: Any, count: int) -> list[Any]:
        rule = f"{self.name!r} must return one result per item"
        if not _has_rows(returned):
            kind = "None" if returned is None else f"a {type(returned).__name__}"
            if hasattr(returned, "shape"):
                kind += f" of shape {tuple(returned.shape)}"
            raise TypeError(f"{rule}, in a list, tuple, array or tensor, but returned {kind}")
        if len(results := list(returned)) != count:
            raise ValueError(f"{rule}, but returned {len(results)} for a batch of {count}")
        return results

    async def _wait_for(self, future: Future[Any]) -> None:
        waiter = new_waiter()
        future.add_done_callback(lambda _: waiter.wake())
        try:
            await waiter.sleep(None)
        except BaseException:
            if not future.cancel():
                self._stuck |= not future.done()
                future.add_done_callback(_close_coroutine)
            raise


def _has_rows(value: Any) -> bool:
    # A named tuple or a data frame iterates over its fields. If they happened to be as many as
    # the items, each caller would get a field of everybody's results.
    if isinstance(value, list | tuple):
        return not hasattr(value, "__match_args__")
    return hasattr(value, "dtype") and len(getattr(value, "shape", ())) > 0


def _close_coroutine(future: Future[Any]) -> None:
    """Nobody will await the coroutine that a plain function may have returned."""
    if future.exception() is None:
        discard(future.result())
