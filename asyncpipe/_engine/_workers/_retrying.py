"""What follows a failed call: another try after a pause, a skip, or the stage's failure."""

import contextlib
import itertools
import threading
from functools import partial
from types import CoroutineType
from typing import Any

from ... import _checks
from ..._coordination import await_on_loop, call_in_thread, is_async, is_unwinding, isolated
from ..._waiting import Stopped
from .._calls import Calls
from .._lockfree import NoOutput
from ._pool import Pool

_FIRST_BACKOFF = 0.05
_LONGEST_BACKOFF = 5.0


async def after_failure(
    pool: Pool, error: BaseException, index: int, item: Any, tries: int
) -> NoOutput | None:
    """Return the input's outcome or, after a pause, `None` for another try."""
    calls, life, blame = pool.calls, pool.site.life, pool.site.blame
    try:
        if isinstance(error, Exception):
            if tries <= calls.retries and (pause := _pause(calls, error, tries)) is not None:
                with contextlib.suppress(Stopped):  # the error is still to be reported
                    await life.stopping.wait(lambda: life.stopped, pause)
                if not life.stopped:
                    return None
            if calls.skips and not life.stopped:
                failure = blame.annotate(error, index, item)
                return NoOutput(failure, is_reported=await _report(pool, item, failure))
    except BaseException as other:  # of the user's `retry_on`, `backoff` or `on_error`
        if is_unwinding(other) or isinstance(other, KeyboardInterrupt):
            raise
        if other is not error and other.__context__ is None:
            BaseException.__setattr__(other, "__context__", error)
        return pool.results.give_up(blame.fail(other, index, item), index)
    return pool.results.give_up(blame.fail(error, index, item), index)


def _pause(calls: Calls, error: Exception, tries: int) -> float | None:
    rule: Any = calls.retry_on
    if not (isinstance(error, rule) if isinstance(rule, type | tuple) else rule(error)):
        return None
    if calls.backoff is None:
        return float(min(_FIRST_BACKOFF * 2 ** min(tries - 1, 16), _LONGEST_BACKOFF))
    return _checks.seconds("what backoff returns", calls.backoff(error, tries))


class _Reports:
    """A stage's calls of `on_error` in one run."""

    def __init__(self) -> None:
        self.numbers = itertools.count(1)
        self.lock = threading.Lock()


async def _report(pool: Pool, item: Any, failure: BaseException) -> bool:
    """Call `on_error`, if there is one and the failure is within `max_errors`."""
    calls, site = pool.calls, pool.site
    if (fn := calls.on_error) is None:
        return False
    reports = site.node.keep(_Reports, _Reports)
    if calls.max_errors is not None and next(reports.numbers) > calls.max_errors:
        return False

    def call() -> object:
        with reports.lock:  # so that it can write to a file
            return fn(item, failure)

    if is_async(fn):
        result = fn(item, failure)
    elif pool.on_loop:
        in_thread = partial(site.life.call_until_stopped, call)
        result = await call_in_thread(site.commons.crew, in_thread, f"asyncpipe {site.node.name}")
    else:
        result = call()
    if type(result) is CoroutineType:
        await isolated(result) if pool.on_loop else await_on_loop(result, site.life.start_task)
    return True
