"""Reading a sequence: which of its items a pass wants, in what order, and how they are loaded."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, count, filterfalse, islice
from typing import Any

from .._engine import Here, Indices, Items, Picks
from ._views import Part, View, rebased

logger = logging.getLogger("asyncpipe")

_BLOCK = 1024
_SLOW = "stage %r reads item by item where __getitems__ fails, as it did with %s"


def picks_of(here: Here, views: tuple[View, ...], length: int) -> Picks:
    """Trace the outputs that are wanted of this pass back through `views`, to `length` items."""
    import numpy as np

    steps, views = [], rebased(views, here.saved)
    for number, view in enumerate(views):
        origin = partial(here.origin, epoch=epoch_before(here, views[number:]))
        steps.append(view.bind(origin, views[:number], length))
        length = view.length(length)

    def in_order(number: int) -> Indices | None:
        if (start := here.first + number * _BLOCK) >= length:
            return None
        stop = min(start + _BLOCK, length)
        if start < here.replay.end:
            return np.fromiter(filterfalse(here.replay.spares, range(start, stop)), np.uint64)
        return np.arange(start, stop, dtype=np.uint64)

    def traced(number: int) -> Indices | None:
        if (indices := (here.setting.picks or in_order)(number)) is not None:
            for step in reversed(steps):
                indices = step(indices)
        return indices

    return traced


def epoch_before(here: Here, views: tuple[View, ...]) -> int:
    """Return the epoch of what comes before `views`. No `repeat` changes what a part holds."""
    is_cut = any(isinstance(view, Part) for view in views)
    return here.setting.cut_epoch if is_cut else here.setting.epoch


def blocks(here: Here, picks: Picks) -> Iterator[Indices]:
    for indices in map(picks, count()):
        if indices is None:
            return
        here.check()  # block after block may be empty
        yield indices


def wanted(here: Here, views: tuple[View, ...], length: int) -> Iterator[int]:
    if views:
        picks = picks_of(here, views, length)
        return chain.from_iterable(indices.tolist() for indices in blocks(here, picks))
    fresh = max(here.first, here.replay.end)
    return chain(filterfalse(here.replay.spares, range(here.first, fresh)), range(fresh, length))


def with_gaps(here: Here, items: Items) -> Items:
    """Given the wanted outputs, put a stand-in wherever the reader has spared one."""

    def all_outputs() -> Items:
        for index in range(here.first, here.replay.end):
            yield None if here.replay.spares(index) else next(items)
        yield from items

    return all_outputs() if here.first < here.replay.end else items


def load_each(here: Here, data: Any, indices: Iterable[int]) -> Items:
    for index in indices:
        try:
            item = data[index]
        except Exception as error:
            raise here.blame(error, index)  # noqa: B904
        yield item


def load_chunks(here: Here, data: Any, indices: Iterator[int], size: int) -> Items:
    while chunk := list(islice(indices, size)):
        try:
            loaded = data.__getitems__(chunk.copy())
            items = None if isinstance(loaded, Mapping) else list(loaded)
        except Exception as error:
            complain = partial(logger.warning, _SLOW, here.name, repr(error))
        else:
            if items is None or len(items) != len(chunk):
                found = "a mapping" if items is None else len(items)
                rule = f"__getitems__ must return a list of {len(chunk)} items, got {found}"
                raise here.blame(ValueError(rule), chunk[0])
            yield from items
            continue
        yield from load_each(here, data, chunk)  # which raises the error of the item at fault
        here.share((load_chunks, here.name), complain)  # once in a run
