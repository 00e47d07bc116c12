"""The types and checks of the arguments that only pipelines take."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Literal, TypeAlias, TypedDict

from .. import _checks
from .._coordination import is_async
from .._engine import RateLimit, Stage
from .._stages import PipelineBase
from .run import RunOptions

Concurrency: TypeAlias = int | Literal["auto"]
ExecutorOption: TypeAlias = Literal["inline", "process"] | Executor | None
RetryOn: TypeAlias = type[Exception] | tuple[type[Exception], ...] | Callable[[Exception], object]
Backoff: TypeAlias = Callable[[Any, int], float] | None
OnError: TypeAlias = Literal["raise", "skip", "return"] | Callable[[Any, Exception], object]


class MapOptions(TypedDict, total=False):
    """The options of `map`, for the overloads of `map` and `random_map`."""

    concurrency: Concurrency
    ordered: bool
    executor: ExecutorOption
    window: int | None
    retries: int
    retry_on: RetryOn
    backoff: Backoff
    rate: float | RateLimit | None
    key: Callable[[Any], Hashable] | None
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


def check_key(key: Any) -> None:
    if not callable(key) or is_async(key):
        raise TypeError(f"key must be a plain function, got {key!r}")


def check_on_error(on_error: Any, max_errors: int | None) -> None:
    if not callable(on_error):
        _checks.one_of("on_error, if not a function,", on_error, ("raise", "skip", "return"))
    if max_errors is not None and on_error == "raise":
        raise ValueError('max_errors needs on_error="skip" or "return", or a function')


def stages_of(name: str, pipes: Any) -> tuple[Stage, ...]:
    if isinstance(pipes, PipelineBase) or not isinstance(pipes, Iterable):
        raise TypeError(f"{name} must be a list of pipelines, got {pipes!r}")
    if not (listed := list(pipes)):
        raise ValueError(f"{name} must hold at least one pipeline")
    for pipe in listed:
        if not isinstance(pipe, PipelineBase):
            raise TypeError(f"{name} must be pipelines (see asyncpipe.source), got {pipe!r}")
    return tuple(pipe._stage for pipe in listed)


def by_name(pipes: Any, weights: Any) -> tuple[tuple[str, ...], Any, Any]:
    """Turn the dicts of a mixture into its sorted names and two lists. Lists have no names."""
    if not isinstance(pipes, Mapping) or all(isinstance(key, PipelineBase) for key in pipes):
        return (), pipes, weights
    if not all(isinstance(name, str) for name in pipes):
        raise TypeError(f"the names of pipes must be strings, got {list(pipes)!r}")
    names = tuple(sorted(map(str.__str__, pipes)))
    if weights is None:
        return names, [pipes[name] for name in names], None
    if not isinstance(weights, Mapping):
        raise TypeError(f"weights must be a dict by name, as pipes is, got {weights!r}")
    if weights.keys() != pipes.keys():
        raise ValueError(f"weights must have the names {list(pipes)!r}, got {list(weights)!r}")
    return names, [pipes[name] for name in names], [weights[name] for name in names]


def checked_seed(seed: object) -> int | None:
    return _checks.optional_integer("seed", seed, least=0)


def checked_numbers(name: str, values: Any) -> tuple[float, ...]:
    listed = list(values) if isinstance(values, Iterable) else [None]
    if not all(isinstance(value, numbers.Real) for value in listed):
        raise TypeError(f"{name} must be a list of numbers, got {values!r}")
    return tuple(float(value) for value in listed)  # type: ignore[arg-type]


def checked_field_names(name: str, fields: Any) -> tuple[Hashable, ...]:
    if isinstance(fields, str | bytes) or not isinstance(fields, Iterable):
        raise TypeError(f"{name} must be a list of field names, such as ['id'], got {fields!r}")
    return tuple(dict.fromkeys(fields))


def checked_fractions(fractions: tuple[Any, ...]) -> tuple[float, ...]:
    if not all(isinstance(each, numbers.Real) for each in fractions):
        raise TypeError(f"fractions must be numbers, as in split(0.9, 0.1), got {fractions!r}")
    shares = tuple(map(float, fractions))
    if not (all(share >= 0 for share in shares) and math.isclose(sum(shares), 1, abs_tol=1e-6)):
        raise ValueError(f"fractions must be at least 0 and add up to 1, got {fractions!r}")
    return shares


def checked_max_cost(cost: Any, max_cost: Any) -> float:
    if cost is None or max_cost is None:
        raise ValueError(f"cost and max_cost go together, got {cost!r} and {max_cost!r}")
    _checks.function("cost", cost)
    if not isinstance(max_cost, numbers.Real):
        raise TypeError(f"max_cost must be a number, got {max_cost!r}")
    if not 0 < float(max_cost) < math.inf:
        raise ValueError(f"max_cost must be above 0 and finite, got {max_cost!r}")
    return float(max_cost)


def checked_sizes(size: Any, buckets: int) -> int | tuple[int, ...]:
    if not isinstance(size, Iterable) or getattr(size, "ndim", None) == 0:
        return _checks.integer("size", size)
    sizes = tuple(_checks.integer("size", each) for each in size)
    if len(sizes) != buckets:
        raise ValueError(
            f"size must be one for each of {buckets} buckets (one more than the boundaries), "
            f"got {size!r}"
        )
    return sizes


def checked_parts(parts: Any, count: int, remainder: str) -> int:
    if parts is None:
        raise ValueError("each needs parts: how many parts the input is cut into")
    if remainder != "keep":
        raise ValueError(
            f"remainder={remainder!r} cannot go with parts. To give all ranks as many steps, "
            "repeat() each part, and end the pipeline in take(steps)"
        )
    if (parts := _checks.integer("parts", parts)) < count:
        raise ValueError(f"parts must be at least the count of {count}, got {parts}")
    return int(parts)


def checked_options(
    background: Any, max_buffer_bytes: Any, progress: Any, trace: Any
) -> RunOptions:
    budget = _checks.optional_integer("max_buffer_bytes", max_buffer_bytes) or math.inf
    if trace is not None and not isinstance(trace, str | os.PathLike):
        raise TypeError(f"trace must be a path, got {trace!r}")
    return RunOptions(bool(background), budget, bool(progress), trace)
