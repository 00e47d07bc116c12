"""The options of `map`, and their checks."""

import math
import numbers
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, Literal, TypeAlias, TypedDict

from .. import _checks
from .._coordination import is_async

Concurrency: TypeAlias = int | Literal["auto"]
Place: TypeAlias = Literal["inline", "process"] | Executor | None
RetryOn: TypeAlias = type[Exception] | tuple[type[Exception], ...] | Callable[[Exception], object]
Backoff: TypeAlias = Callable[[Any, int], float] | None
OnError: TypeAlias = Literal["raise", "skip"] | Callable[[Any, Exception], object]


class MapOptions(TypedDict, total=False):
    concurrency: Concurrency
    ordered: bool
    executor: Place
    window: int | None
    retries: int
    retry_on: RetryOn
    backoff: Backoff
    rate: float | None
    timeout: float | None
    on_error: OnError
    max_errors: int | None
    name: str | None


def checked_concurrency(concurrency: Any) -> int | None:
    if not isinstance(concurrency, str):
        return _checks.integer("concurrency", concurrency)
    _checks.one_of("concurrency, if not an integer,", concurrency, ("auto",))
    return None


def check_executor(executor: Any, fn: object, timeout: float | None = None) -> None:
    if not isinstance(executor, Executor | str):
        raise TypeError(f"executor must be a string, an Executor or None, got {executor!r}")
    if isinstance(executor, str):
        _checks.one_of("executor, if not an Executor,", executor, ("inline", "process"))
    if executor == "inline" and timeout is not None:
        raise ValueError('timeout cannot interrupt a call with executor="inline"')
    if executor != "inline" and is_async(fn):
        raise TypeError(f"a coroutine function runs on the loop, not on executor={executor!r}")


def check_retrying(retry_on: Any, backoff: Any) -> None:
    if isinstance(retry_on, type | tuple):
        _checks.exception_types("retry_on", retry_on, default=Exception)
    elif not callable(retry_on) or is_async(retry_on):
        raise TypeError(
            "retry_on must be an exception type, a tuple of them or a plain function, "
            f"got {retry_on!r}"
        )
    if backoff is not None and (not callable(backoff) or is_async(backoff)):
        raise TypeError(f"backoff must be a plain function, got {backoff!r}")


def checked_rate(rate: Any) -> float:
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real):
        raise TypeError(f"rate must be a number of calls a second, got {rate!r}")
    if not 0 < float(rate) < math.inf:
        raise ValueError(f"rate must be above 0 and finite, got {rate!r}")
    return float(rate)


def check_on_error(on_error: Any, max_errors: int | None) -> None:
    if not callable(on_error):
        _checks.one_of("on_error, if not a function,", on_error, ("raise", "skip"))
    if max_errors is not None and on_error == "raise":
        raise ValueError('max_errors needs on_error="skip", or a function')
