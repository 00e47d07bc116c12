"""Reading a sequence: which of its items a pass wants, in what order, and how they are loaded."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, count, filterfalse, islice
from typing import Any

from .._engine import Indices, Items, Picks, StageContext
from ._views import Part, View, rebased

logger = logging.getLogger("asyncpipe")

_BLOCK = 1024
_SLOW = "stage %r reads item by item where __getitems__ fails, as it did with %s"


def picks_of(context: StageContext, views: tuple[View, ...], length: int) -> Picks:
    """Trace the outputs that are wanted of this pass back through `views`, to `length` items."""
    import numpy as np

    steps, views = [], rebased(views, context.saved)
    for number, view in enumerate(views):
        origin = partial(context.origin, epoch=epoch_before(context, views[number:]))
        steps.append(view.bind(origin, views[:number], length))
        length = view.length(length)

    def in_order(number: int) -> Indices | None:
        if (start := context.first + number * _BLOCK) >= length:
            return None
        stop = min(start + _BLOCK, length)
        if start < context.replay.end:
            return np.fromiter(filterfalse(context.replay.spares, range(start, stop)), np.uint64)
        return np.arange(start, stop, dtype=np.uint64)

    def traced(number: int) -> Indices | None:
        if (indices := (context.config.picks or in_order)(number)) is not None:
            for step in reversed(steps):
                indices = step(indices)
        return indices

    return traced


def epoch_before(context: StageContext, views: tuple[View, ...]) -> int:
    """Return the epoch of what comes before `views`. No `repeat` changes what a part holds."""
    is_cut = any(isinstance(view, Part) for view in views)
    return context.config.cut_epoch if is_cut else context.config.epoch


def blocks(context: StageContext, picks: Picks) -> Iterator[Indices]:
    for indices in map(picks, count()):
        if indices is None:
            return
        context.check()  # block after block may be empty
        yield indices


def wanted(context: StageContext, views: tuple[View, ...], length: int) -> Iterator[int]:
    if views:
        picks = picks_of(context, views, length)
        return chain.from_iterable(indices.tolist() for indices in blocks(context, picks))
    fresh = max(context.first, context.replay.end)
    return chain(
        filterfalse(context.replay.spares, range(context.first, fresh)), range(fresh, length)
    )


def with_gaps(context: StageContext, items: Items) -> Items:
    """Given the wanted outputs, put a stand-in wherever the reader has spared one."""

    def all_outputs() -> Items:
        for index in range(context.first, context.replay.end):
            yield None if context.replay.spares(index) else next(items)
        yield from items

    return all_outputs() if context.first < context.replay.end else items


def load_each(context: StageContext, data: Any, indices: Iterable[int]) -> Items:
    for index in indices:
        try:
            item = data[index]
        except Exception as error:
            raise context.blame(error, index)  # noqa: B904
        yield item


def load_chunks(context: StageContext, data: Any, indices: Iterator[int], size: int) -> Items:
    while chunk := list(islice(indices, size)):
        try:
            loaded = data.__getitems__(chunk.copy())
            items = None if isinstance(loaded, Mapping) else list(loaded)
        except Exception as error:
            complain = partial(logger.warning, _SLOW, context.name, repr(error))
        else:
            if items is None or len(items) != len(chunk):
                found = "a mapping" if items is None else len(items)
                rule = f"__getitems__ must return a list of {len(chunk)} items, got {found}"
                raise context.blame(ValueError(rule), chunk[0])
            yield from items
            continue
        yield from load_each(context, data, chunk)  # which raises the error of the item at fault
        context.share((load_chunks, context.name), complain)  # once in a run
