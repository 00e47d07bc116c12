"""Sources that are read by index: a sequence, and a chain of sequences."""

from __future__ import annotations

import abc
from collections.abc import (
    Iterable,
    Iterator,
    Mapping,
)
from dataclasses import replace
from functools import lru_cache, partial
from itertools import accumulate, chain, count, filterfalse, islice, pairwise
from typing import Any

from .._engine import (
    NO_CALL,
    CallSlot,
    Indices,
    Items,
    Order,
    Picks,
    Placement,
    Position,
    RankShare,
    Stage,
    StageContext,
    StageTraits,
    position,
    stage_dataclass,
)
from .messages import log_once
from .views import (
    PartView,
    SequenceView,
    ShardView,
    ShuffleView,
    SliceView,
    base_of,
    length_through,
    rebased,
    shards_of,
)

IN_MEMORY = (list, range, tuple)
_OF_A_LIST = StageTraits(Placement.ANYWHERE, seekable=True)


_BLOCK = 1024
_SLOW = "stage %r reads item by item where __getitems__ fails, as it did with %s"


class _IndexedStage(Stage):
    """A source whose views choose and order indices, so that only wanted items are ever loaded."""

    views: tuple[SequenceView, ...]

    @abc.abstractmethod
    def _unviewed_length(self) -> int: ...

    @property
    def length(self) -> int:
        return length_through(self.views, self._unviewed_length())

    def length_from(self, saved: Position) -> int:
        return length_through(rebased(self.views, saved), self._unviewed_length())

    def viewed(self, view: SequenceView) -> Stage:
        return replace(self, views=(*self.views, view))  # type: ignore[call-arg]

    def _traits(self, runs: Placement) -> StageTraits:
        seeds = tuple(view.seed for view in self.views if isinstance(view, ShuffleView))
        order, shards = Order.by_seeds(*seeds), shards_of(self.views)
        return StageTraits(runs, order, is_source=True, seekable=True, seeds=seeds, shards=shards)

    @property
    def take_limit(self) -> int | None:
        return _take_limit(self.views[-1]) if self.views else None

    def resize(self, description: dict[str, Any]) -> None:
        saved = (description.get("then") or [{}])[-1].get(SliceView.key, {})
        if saved.get("stop") is not None:
            saved["stop"] = self.take_limit

    @property
    def rank_share(self) -> RankShare | None:
        for number, view in reversed(list(enumerate(self.views))):
            if isinstance(view, ShardView):
                later = self.views[number + 1 :]
                obstacle = next((each.name for each in later if _take_limit(each) is None), None)
                total = length_through(self.views[:number], self._unviewed_length())
                return RankShare(
                    view.index, view.remainder != "keep" and not later, obstacle, total
                )
        return None

    @property
    def shards_random_order(self) -> bool:
        shuffles = (n for n, view in enumerate(self.views) if isinstance(view, ShuffleView))
        return bool(shards_of(self.views[next(shuffles, len(self.views)) :]))

    def shares_in(self, description: dict[str, Any]) -> list[dict[str, Any]]:
        views = description.get("then", ())
        return [view[ShardView.key] for view in views if ShardView.key in view]


def _take_limit(view: SequenceView) -> int | None:
    return view.stop if isinstance(view, SliceView) else None


@stage_dataclass
class SequenceSource(_IndexedStage):
    """`source(x)` for anything that has `__len__` and `__getitem__`."""

    kind = "source"
    data: Any
    views: tuple[SequenceView, ...] = ()
    chunk_size: int | None = None

    @property
    def settings(self) -> dict[str, Any]:
        return {"length": len(self.data), "then": [view.settings for view in self.views]}

    def _unviewed_length(self) -> int:
        return len(self.data)

    @property
    def traits(self) -> StageTraits:
        if not self.views and type(self.data) in IN_MEMORY:
            return _OF_A_LIST
        return self._traits(Placement.ANYWHERE if self._is_in_memory() else Placement.IN_THREAD)

    def announce_epoch(self, epoch: int) -> int:
        return set_epoch_of(self.data, epoch)

    def start(self, context: StageContext) -> Iterator[Any]:
        context.locate = partial(position, **base_of(context.saved))
        return self.in_memory(context.first) or _with_gaps(context, self._load(context))

    def in_memory(self, first: int) -> Iterator[Any] | None:
        if not self._is_in_memory():
            return None
        items: Iterator[Any] = iter(self.data)
        if first or self.views:
            skipped = sum(view.start for view in self.views if isinstance(view, SliceView))
            items.__setstate__(min(skipped + first, len(self.data)))  # type: ignore[attr-defined]
        return islice(items, max(0, self.length - first)) if self.views else items

    def _is_in_memory(self) -> bool:
        """Whether iterating gives the items, and can neither block nor fail."""
        is_builtin = type(self.data) in IN_MEMORY
        return is_builtin and not (
            self.views and any(type(each) is not SliceView for each in self.views)
        )

    def _load(self, context: StageContext) -> Items:
        indices = _wanted(context, self.views, len(self.data))
        if self.chunk_size is None:
            yield from _load_each(context, self.data, indices, context.call_slot())
        else:
            yield from _load_chunks(context, self.data, indices, self.chunk_size)


def set_epoch_of(data: object, epoch: int) -> int:
    """Tell a user's data set the epoch, if it has `set_epoch`, as torch's samplers do."""
    if callable(set_epoch := getattr(data, "set_epoch", None)):
        set_epoch(epoch)
    return epoch


@stage_dataclass
class ChainedSequences(_IndexedStage):
    """A `chain` of sequences as one sequence, for a `shuffle()`, `split` or `parts` after it.

    Each input is told which of its items will be wanted, so that its maps still work ahead.
    """

    kind = "chain"
    views: tuple[SequenceView, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        return {"then": [view.settings for view in self.views]}

    def _unviewed_length(self) -> int:
        return self._ends()[-1]

    @property
    def traits(self) -> StageTraits:
        return self._traits(Placement.IN_THREAD)

    def start(self, context: StageContext) -> Items:
        # The inputs need no position, as their picks start where this pass does.
        context.locate = partial(position, **base_of(context.saved))
        return _with_gaps(context, self._gather(context))

    def _gather(self, context: StageContext) -> Items:
        import numpy as np

        ends, epoch = self._ends(), _epoch_before(context, self.views)
        picks = lru_cache(16)(_picks_of(context, self.views, ends[-1]))  # every input asks for each
        sources = [
            iter(context.input_at(None, number, epoch=epoch, picks=partial(_within, picks, *span)))
            for number, span in enumerate(pairwise([0, *ends]))
        ]
        bounds = np.array(ends, np.uint64)
        for indices in _blocks(context, picks):
            for number in bounds.searchsorted(indices, "right").tolist():
                yield next(sources[number])

    def _ends(self) -> list[int]:
        """For each input, the index after its last item."""
        lengths = []
        for stage in self.inputs:  # a comprehension would be one more frame for each nested chain
            lengths.append(int(stage.length or 0))
        return list(accumulate(lengths))


def _within(picks: Picks, start: int, stop: int, number: int) -> Indices | None:
    if (indices := picks(number)) is None:
        return None
    own: Indices = indices[(indices >= start) & (indices < stop)] - start
    return own


def beneath(stage: Stage, view: SequenceView) -> Stage | None:
    """Return `stage` with `view` applied to its sequence source's indices, if it can be."""
    if isinstance(stage, _IndexedStage):
        return stage.viewed(view)
    traits = stage.traits
    # A take or skip after a map still makes the calls.
    would_spare_calls = isinstance(view, SliceView) and not traits.kept_ready
    if not traits.one_to_one or traits.counts or would_spare_calls:
        return None
    source = beneath(stage.inputs[0], view)
    return None if source is None else replace(stage, inputs=(source,))


def rearranged(stage: Stage, view: SequenceView) -> Stage | None:
    """`beneath`, which also reaches through chains.

    `shard`, `take` and `skip` do without it, since their states after a chain are a stream's.
    """
    return None if (sequence := stage.as_sequence()) is None else beneath(sequence, view)


def _picks_of(context: StageContext, views: tuple[SequenceView, ...], length: int) -> Picks:
    """Trace the outputs that are wanted of this pass back through `views`, to `length` items."""
    import numpy as np

    steps, views = [], rebased(views, context.saved)
    for number, view in enumerate(views):
        origin = partial(context.origin, epoch=_epoch_before(context, views[number:]))
        view = view.for_cut(context.config.cut_epoch, length)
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


def _epoch_before(context: StageContext, views: tuple[SequenceView, ...]) -> int:
    """Return the epoch of what comes before `views`. No `repeat` changes what a part holds."""
    is_cut = any(isinstance(view, PartView) for view in views)
    return context.config.cut_epoch if is_cut else context.config.epoch


def _blocks(context: StageContext, picks: Picks) -> Iterator[Indices]:
    for indices in map(picks, count()):
        if indices is None:
            return
        context.check()  # block after block may be empty
        yield indices


def _wanted(context: StageContext, views: tuple[SequenceView, ...], length: int) -> Iterator[int]:
    """Iterate over the indices to load, in the order of this pass."""
    if views:
        picks = _picks_of(context, views, length)
        return chain.from_iterable(indices.tolist() for indices in _blocks(context, picks))
    fresh = max(context.first, context.replay.end)
    return chain(
        filterfalse(context.replay.spares, range(context.first, fresh)), range(fresh, length)
    )


def _with_gaps(context: StageContext, items: Items) -> Items:
    """Given the wanted outputs, put a stand-in wherever the reader has spared one."""

    def all_outputs() -> Items:
        for index in range(context.first, context.replay.end):
            yield None if context.replay.spares(index) else next(items)
        yield from items

    return all_outputs() if context.first < context.replay.end else items


def _load_each(context: StageContext, data: Any, indices: Iterable[int], slot: CallSlot) -> Items:
    for index in indices:
        slot.index = slot.item = index
        try:
            item = data[index]
        except Exception as error:
            raise context.blame(error, index)  # noqa: B904
        finally:
            slot.item = NO_CALL
        yield item


def _load_chunks(context: StageContext, data: Any, indices: Iterator[int], size: int) -> Items:
    slot = context.call_slot()
    while chunk := list(islice(indices, size)):
        slot.index, slot.item = chunk[0], chunk
        try:
            loaded = data.__getitems__(chunk.copy())
            items = None if isinstance(loaded, Mapping) else list(loaded)
        except Exception as error:
            cause = repr(error)
        else:
            slot.item = NO_CALL
            if items is None or len(items) != len(chunk):
                found = "a mapping" if items is None else len(items)
                rule = f"__getitems__ must return a list of {len(chunk)} items, got {found}"
                raise context.blame(ValueError(rule), chunk[0])
            yield from items
            continue
        yield from _load_each(context, data, chunk, slot)  # which finds the item at fault
        log_once(context, _SLOW, cause)
