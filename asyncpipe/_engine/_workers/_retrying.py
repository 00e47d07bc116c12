"""What follows a failed call: another try after a pause, a skip, or the stage's failure."""

import contextlib
import threading
from types import CoroutineType
from typing import Any

from ... import _checks
from ..._coordination import await_on_loop, call_in_thread, is_async, is_unwinding, isolated
from ..._waiting import Stopped, stoppable
from .._lockfree import NoOutput
from ..stage import CallOptions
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


def _pause(calls: CallOptions, error: Exception, tries: int) -> float | None:
    rule: Any = calls.retry_on
    if not (isinstance(error, rule) if isinstance(rule, type | tuple) else rule(error)):
        return None
    if calls.backoff is None:
        return float(min(_FIRST_BACKOFF * 2 ** min(tries - 1, 16), _LONGEST_BACKOFF))
    return _checks.seconds("what backoff returns", calls.backoff(error, tries))


async def _report(pool: Pool, item: Any, failure: BaseException) -> bool:
    """Call `on_error`, if there is one, unless the failure is sure to be past `max_errors`."""
    calls, site = pool.calls, pool.site
    if (fn := calls.on_error) is None:
        return False
    if calls.max_errors is not None and site.node.errors >= calls.max_errors:
        return False

    def call() -> object:
        # One at a time, so that it can write to a file.
        with site.share(_report, threading.Lock), stoppable(site.life):
            return fn(item, failure)

    if is_async(fn):
        result = fn(item, failure)
    elif pool.on_loop:
        result = await call_in_thread(site.commons.crew, call, f"asyncpipe {site.node.name}")
    else:
        result = call()
    if type(result) is CoroutineType:
        await isolated(result) if pool.on_loop else await_on_loop(result, site.life.start_task)
    return True
