"""The functions that start a pipeline from objects, or from other pipelines."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Iterable
from itertools import compress
from typing import Any, Literal, Protocol, TypeVar, overload

from .. import _checks
from .._stages import Merge, Mix, stage_for, stage_in_chunks
from ._arguments import checked_numbers, checked_seed, stages_of
from ._pipeline import Many, Pipeline

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Indexable(Protocol[T_co]):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> T_co: ...


@overload
def source(x: Many[T]) -> Pipeline[T]: ...
@overload
def source(x: Indexable[T], *, chunk_size: int | None = None) -> Pipeline[T]: ...
@overload
def source(x: Callable[[], Many[T] | Awaitable[Many[T]]]) -> Pipeline[T]: ...
def source(x: object, *, chunk_size: int | None = None) -> Pipeline[Any]:
    """Start a pipeline from a sequence, an iterable, an async iterable or a queue.

    A function that returns one of those is called for each pass, so that a generator can be read
    more than once. A blocking iterator stays on one thread, and generators are closed at the end.
    With `chunk_size`, a data set is read through its `__getitems__`, so many items at a time.
    """
    if chunk_size is not None:
        return Pipeline(stage_in_chunks(x, _checks.integer("chunk_size", chunk_size)))
    return Pipeline(stage_for(x))


def mix(
    pipes: Iterable[Pipeline[T]],
    weights: Iterable[float] | None = None,
    *,
    seed: int | None = None,
    stop: Literal["all", "first"] = "all",
) -> Pipeline[T]:
    """Take each item from a pipeline chosen at random, in proportion to `weights`.

    One of weight 0 is left out. It ends when `"all"` of them have run out, or the `"first"`.
    """
    stages = stages_of("pipes", pipes)
    shares = (1.0,) * len(stages) if weights is None else checked_numbers("weights", weights)
    if len(shares) != len(stages):
        raise ValueError(f"weights must be one for each of {len(stages)} pipes, got {weights!r}")
    if not any(shares) or not all(0 <= share < math.inf for share in shares):
        raise ValueError(f"weights must be at least 0, and one above it, got {weights!r}")
    _checks.one_of("stop", stop, ("all", "first"))
    used = tuple(compress(stages, shares))
    return Pipeline(Mix(used, tuple(compress(shares, shares)), checked_seed(seed), stop))


def merge(pipes: Iterable[Pipeline[T]]) -> Pipeline[T]:
    """Read all the pipelines at once, and give their items in order of arrival."""
    return Pipeline(Merge(stages_of("pipes", pipes)))
