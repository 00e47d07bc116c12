"""The functions that start a pipeline from objects, pages or other pipelines."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Iterable, Mapping
from itertools import compress
from typing import Any, Literal, Protocol, TypeAlias, TypeVar, overload

from .. import _checks, _stages
from .arguments import by_name, checked_numbers, checked_seed, stages_of
from .pipeline import Many, Pipeline

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

Ack: TypeAlias = Callable[[list[T]], object] | None
Page: TypeAlias = tuple[Iterable[T], Any]


class Indexable(Protocol[T_co]):
    """What `source` reads by index."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> T_co: ...


@overload
def source(x: Many[T], *, ack: Ack[T] = None) -> Pipeline[T]: ...
@overload
def source(
    x: Indexable[T], *, chunk_size: int | None = None, ack: Ack[T] = None
) -> Pipeline[T]: ...
@overload
def source(x: Callable[[], Many[T] | Awaitable[Many[T]]], *, ack: Ack[T] = None) -> Pipeline[T]: ...
def source(x: object, *, chunk_size: int | None = None, ack: Ack[Any] = None) -> Pipeline[Any]:
    """Start a pipeline from a sequence, an iterable, an async iterable or a queue.

    A function that returns one of those is called for each pass, so that a generator can be read
    more than once. A blocking iterator stays on one thread, and generators are closed at the end.
    With `chunk_size`, a data set is read through its `__getitems__`, so many items at a time.

    `ack(items)`, plain or async, gets the source's items in lists, in order and each once, when all
    that came of them has been dropped, or delivered to a reader who has since asked for more.
    """
    if chunk_size is None:
        stage = _stages.stage_for(x)
    else:
        stage = _stages.stage_in_chunks(x, _checks.integer("chunk_size", chunk_size))
    if ack is not None:
        _checks.function("ack", ack)
        if stage.inputs:
            raise TypeError("ack is for where items come from, and source got a pipeline")
        stage = _stages.Ack((stage,), ack)
    return Pipeline(stage)


def paginate(
    fetch: Callable[[Any], Page[T] | Awaitable[Page[T]]], *, start: Any = None, retries: int = 0
) -> Pipeline[T]:
    """Start a pipeline from an API or a database that gives its items page by page.

    `fetch(cursor)`, plain or async, returns `(items, next_cursor)`. The first cursor is `start`,
    and a next cursor of `None` ends the source. Cursors are JSON: a state holds that of the oldest
    page that is still needed, and a resume fetches from there. A failed fetch is tried `retries`
    more times.
    """
    _checks.function("fetch", fetch)
    start = _stages.checked_cursor("start", start)
    return Pipeline(
        _stages.Paginate((), fetch, start, _checks.integer("retries", retries, least=0))
    )


def mix(
    pipes: Iterable[Pipeline[T]] | Mapping[str, Pipeline[T]],
    weights: Iterable[float] | Mapping[str, float] | None = None,
    *,
    seed: int | None = None,
    stop: Literal["all", "first"] = "all",
    cost: Callable[[T], float | Awaitable[float]] | None = None,
) -> Pipeline[T]:
    """Take each item from a pipeline chosen at random, in proportion to `weights`.

    One of weight 0 is left out. It ends when `"all"` of them have run out, or the `"first"`.

    With `cost`, the weights are shares of `cost(item)`, such as tokens. The next item then comes
    from the pipeline that is furthest behind its share, so no seed is needed.

    `pipes` and `weights` may be dicts, by name. Such a mixture can resume with other weights, and
    with more or fewer pipelines. Statistics and errors use the names.
    """
    names, listed, weights = by_name(pipes, weights)
    stages = stages_of("pipes", listed)
    shares = (1.0,) * len(stages) if weights is None else checked_numbers("weights", weights)
    if len(shares) != len(stages):
        raise ValueError(f"weights must be one for each of {len(stages)} pipes, got {weights!r}")
    if not any(shares) or not all(0 <= share < math.inf for share in shares):
        raise ValueError(f"weights must be at least 0, and one above it, got {weights!r}")
    _checks.one_of("stop", stop, ("all", "first"))
    if cost is not None:
        _checks.function("cost", cost)
    if not names:
        stages, shares = tuple(compress(stages, shares)), tuple(compress(shares, shares))
    if names or cost is not None:
        return Pipeline(_stages.Mixture(stages, shares, checked_seed(seed), stop, cost, names))
    return Pipeline(_stages.Mix(stages, shares, checked_seed(seed), stop))


def merge(pipes: Iterable[Pipeline[T]]) -> Pipeline[T]:
    """Read all the pipelines at once, and give their items in order of arrival."""
    return Pipeline(_stages.Merge(stages_of("pipes", pipes)))
