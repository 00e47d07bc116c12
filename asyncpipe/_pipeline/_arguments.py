"""Checks of the arguments that only pipelines take."""

import math
import numbers
import os
from collections.abc import Iterable
from typing import Any

from .. import _checks
from ._run import Options


def checked_seed(seed: object) -> int | None:
    return _checks.optional_integer("seed", seed, least=0)


def checked_numbers(name: str, values: Any) -> tuple[float, ...]:
    listed = list(values) if isinstance(values, Iterable) else [None]
    if not all(isinstance(value, numbers.Real) for value in listed):
        raise TypeError(f"{name} must be a list of numbers, got {values!r}")
    return tuple(float(value) for value in listed)  # type: ignore[arg-type]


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
            f"remainder={remainder!r} cannot go with parts. To give all ranks as many steps, end "
            "each= in repeat(), and the pipeline in take(steps)"
        )
    if (parts := _checks.integer("parts", parts)) < count:
        raise ValueError(f"parts must be at least the count of {count}, got {parts}")
    return int(parts)


def checked_options(background: Any, max_buffer_bytes: Any, progress: Any, trace: Any) -> Options:
    budget = _checks.optional_integer("max_buffer_bytes", max_buffer_bytes) or math.inf
    if trace is not None and not isinstance(trace, str | os.PathLike):
        raise TypeError(f"trace must be a path, got {trace!r}")
    return Options(bool(background), budget, bool(progress), trace)
