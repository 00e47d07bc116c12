"""Which inputs are finished with, where items may pass each other.

Where the order is fixed, a count answers that: the first n outputs are finished with, and a resume
replays the rest. After a stage whose order depends on timing, nothing can be replayed. There each
stage keeps a `Lineage`, which says which inputs went into each output. When the consumer is done
with an item, `finish` follows the lineages up to the sources. States, drains, `ack`,
`max_in_flight` and the writer all rest on that one call.

A state then lists the unfinished items at the last stage of fixed order (`ReplayEdge`), and a
resume sends just those through the later stages again, in any order. One case needs more. A stage
that has delivered a part of an input, as `flat_map` and `pack` may have, must know that input when
it comes again. So it *pins* the input: every stage before it then gives the pinned items first, in
the order asked for, and each made of what it was made of before.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, Self

from .._errors import CheckpointError
from .positions import Position, Replay, position
from .stage import (
    Chunks,
    Placement,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    Tracker,
    stage_dataclass,
)

_FORGET_EVERY = 1024  # finished items, or as many as are unfinished


class Unfinished:
    """The items of a stream that are not finished with: those in `holes`, and all from `end` on.

    They go by their numbers in the first run. A resumed stream gives the saved holes first, and so
    its indices begin at the count of finished items, and meet the numbers again at `end`.
    """

    def __init__(self, end: int, again: Sequence[int] = ()) -> None:
        self.end = end
        self.holes = set(again)
        self._again = again
        self._first, self._fresh = end - len(again), end

    @classmethod
    def load(cls, saved: Position) -> Self:
        return cls(saved["end"], saved["unfinished"])

    def count_finished(self) -> int:
        return self.end - len(self.holes)

    def number(self, index: int) -> int:
        """Return the number of the item that has this index in this run."""
        return self._again[index - self._first] if index < self._fresh else index

    def finish(self, indices: Sequence[int]) -> Sequence[int]:
        """Take items out, and return their numbers."""
        if type(indices) is range and indices.start == self.end >= self._fresh:
            self.end += len(indices)
            return indices
        numbers = list(map(self.number, indices)) if self._again else indices
        self._extend(max(numbers, default=-1) + 1)
        self.holes.difference_update(numbers)
        return numbers

    def save(self, pinned: Sequence[int]) -> Position:
        first = list(map(self.number, pinned))
        self._extend(max(first, default=-1) + 1)
        return {"end": self.end, "unfinished": first + sorted(self.holes.difference(first))}

    def _extend(self, end: int) -> None:
        if end > self.end:
            self.holes.update(range(self.end, end))
            self.end = end


def renumbering(saved: Position) -> Callable[[int], int] | None:
    """For a stage that uses its inputs' indices: map those to the numbers in the first run."""
    return Unfinished.load(saved["numbers"]).number if "numbers" in saved else None


class ReplayEdge:
    """Tracks an input of fixed order, for a stage whose own order is not fixed.

    Its position is that of the oldest unfinished item, with the list of all the unfinished ones.
    """

    def __init__(self, source: StageInput, unfinished: Unfinished | None = None) -> None:
        self._source = source
        self._unfinished = unfinished or Unfinished(source.first)
        self._since_marked = 0

    def finish(self, indices: Sequence[int]) -> None:
        self._source.finish(self._unfinished.finish(indices))
        self._since_marked += len(indices)
        if self._since_marked > max(_FORGET_EVERY, len(self._unfinished.holes)):
            self._mark()  # which lets the earlier stages forget their past

    def save(self, pinned: Sequence[int]) -> Position | None:
        unfinished, oldest = self._unfinished.save(pinned), self._mark()
        if not unfinished["unfinished"] and unfinished["end"] == (oldest or {}).get("index", 0):
            return oldest
        return position(self._unfinished.count_finished(), oldest, **unfinished)

    def _mark(self) -> Position | None:
        self._since_marked = 0
        return self._source.mark_oldest([*sorted(self._unfinished.holes), self._unfinished.end])

    def output_of(self, source: StageInput, index: int) -> int | None:
        return index


@stage_dataclass
class Redelivery(Stage):
    """Resumes a `ReplayEdge`: it reads from the oldest unfinished item, and drops the finished."""

    kind = "redelivery"

    @property
    def traits(self) -> StageTraits:
        return StageTraits(Placement.ANYWHERE, is_source=False)

    async def start(self, context: StageContext) -> Chunks:
        end, again = context.saved["end"], context.saved["unfinished"]
        replay = Replay(end, frozenset(again))
        source = context.input(replay=replay)
        context.tracker = ReplayEdge(source, Unfinished.load(context.saved))
        early: dict[int, Any] = {}
        wanted = list(reversed(again))

        def unfinished_of(chunk: Iterator[Any]) -> Iterator[Any]:
            for index, item in enumerate(islice(chunk, end - source.count), source.count):
                if replay.spares(index):
                    context.defer(partial(source.finish, (index,)))
                    continue
                early[index] = item
                while wanted and wanted[-1] in early:
                    yield early.pop(wanted.pop())

        async for chunk in source:
            if source.count < end:
                yield unfinished_of(chunk)
            yield chunk
        if source.count < end and not context.is_draining():
            raise context.blame(too_short(context, source.count, end), source.count)


def too_short(context: StageContext, found: int, needed: int) -> CheckpointError:
    """Make the error for an input that no longer reaches the place of a saved state."""
    return CheckpointError(
        f"stage {context.name!r} got {found} items, but had {needed} when the state was saved"
    )


def tracker_for(context: StageContext, source: StageInput) -> Tracker:
    return ReplayEdge(source) if context.is_unordered and not source.is_unordered else source


class OneToOne:
    """Tracks a stage whose output n is made of item n + `offset` of each input.

    If the stage `counts`, each unfinished item keeps its number across a resume.
    """

    def __init__(
        self, context: StageContext, sources: Sequence[StageInput], offset: int, counts: bool
    ) -> None:
        self._inputs = [tracker_for(context, source) for source in sources]
        self._offset = offset
        self._finished = context.first
        self._numbers = _numbers_of(context, sources[0]) if counts else None

    def finish(self, indices: Sequence[int]) -> None:
        self._finished += len(indices)
        indices = self._shifted(indices)
        if self._numbers is not None:
            self._numbers.finish(indices)
        for tracker in self._inputs:
            tracker.finish(indices)

    def save(self, pinned: Sequence[int]) -> Position:
        pinned, inputs = self._shifted(pinned), []
        for tracker in self._inputs:  # not a comprehension, which would take a frame of the stack
            inputs.append(tracker.save(pinned))
        numbers = {} if self._numbers is None else {"numbers": self._numbers.save(pinned)}
        return position(self._finished, *inputs, **numbers)

    def finish_input(self, number: int, indices: Sequence[int]) -> None:
        """Drop items of one input, which are in no output."""
        self._inputs[number].finish(indices)

    def output_of(self, source: StageInput, index: int) -> int | None:
        return index - self._offset

    def _shifted(self, indices: Sequence[int]) -> Sequence[int]:
        return [index + self._offset for index in indices] if self._offset else indices


def _numbers_of(context: StageContext, source: StageInput) -> Unfinished:
    saved = context.saved.get("numbers")
    return Unfinished(source.first) if saved is None else Unfinished.load(saved)


class Lineage:
    """Which inputs went into each of a stage's outputs that is not finished with.

    The stage calls `add` just before it gives an output, and `drop` for an input that will be in
    none. Whatever else it has read counts as held. The engine calls `finish` and `save`, under the
    run's lock. Each input has a `key`: for a stage with fixed inputs, its number.
    """

    def __init__(
        self,
        context: StageContext,
        sources: Sequence[StageInput],
        *,
        counts: bool = False,
        details: dict[str, Any] | None = None,
    ) -> None:
        self._details = details or {}  # for its positions
        self._context = context
        self._sources = dict(enumerate(sources))
        self._trackers = {key: tracker_for(context, each) for key, each in enumerate(sources)}
        self._unread = {key: each.first for key, each in enumerate(sources)}
        self._numbers = _numbers_of(context, sources[0]) if counts else None
        self._origins: dict[int, tuple[int, Sequence[int]]] = {}  # the key, and indices there
        self._next = self.finished = context.first
        self._pinned_until: dict[int, int] = {}  # by key: its inputs before that are pinned
        self._pinned_outputs = 0

    @classmethod
    def of(cls, context: StageContext, *sources: StageInput, **options: Any) -> Self | None:
        """Make the stage's lineage, if the run needs one."""
        if not context.is_tracked:
            return None
        lineage = cls(context, sources, **options)
        lineage._load_pinned()
        context.tracker = lineage
        return lineage

    @property
    def pinned_outputs(self) -> int:
        """How many of its first outputs a later stage has pinned."""
        return self._pinned_outputs

    def add(self, indices: Sequence[int], key: int = 0) -> None:
        self._origins[self._next] = key, indices
        self._next += 1

    def add_next(self, key: int) -> None:
        """The next output is the next item of that input."""
        self.add((self._unread[key],), key)
        self._unread[key] += 1

    def pass_on(self, key: int, items: Iterable[Any]) -> Iterator[Any]:
        """`add_next` each of an input's items, as it is read."""
        for item in items:
            self.add_next(key)
            yield item

    def drop(self, indices: Sequence[int], key: int = 0) -> None:
        self._context.defer(partial(self._finish_inputs, key, indices))

    def why_needed(self, index: int) -> CheckpointError | None:
        """Before a user's function drops an input: the error to raise instead, if it is pinned."""
        if index >= self._pinned_until.get(0, 0):
            return None
        return CheckpointError(
            "a later stage had delivered a part of this item when the state was saved, so it "
            "cannot be dropped now"
        )

    async def read_pinned(self) -> list[list[Any]] | None:
        """Read the items of each pinned output, which the stage must make first, in this order.

        They count as added. Return `None` if a drain has kept some back: the stage must then end.
        """
        items = {}
        for key, stop in self._pinned_until.items():
            source = self._sources[key]
            if (found := await take_again(self._context, source, stop - source.first)) is None:
                return None
            items[key], self._unread[key] = iter(found), stop
        first, self._next = self._next, self._next + self._pinned_outputs
        origins = map(self._origins.__getitem__, range(first, self._next))
        return [list(islice(items[key], len(indices))) for key, indices in origins]

    def finish(self, indices: Sequence[int]) -> None:
        self.finished += len(indices)
        by_key: dict[int, list[int]] = defaultdict(list)
        for key, inputs in map(self._origins.pop, indices):
            by_key[key] += inputs
        for key, inputs in by_key.items():
            self._finish_inputs(key, inputs)

    def save(self, pinned: Sequence[int]) -> Position:
        keys, inputs = list(self._trackers), []
        pins, details = self._pins_of(pinned, keys)
        for key in keys:
            inputs.append(self._trackers[key].save(pins[key]))
        if self._numbers is not None:
            details["numbers"] = self._numbers.save(pins[0])
        return position(self.finished, *inputs, **details, **self._details)

    def output_of(self, source: StageInput, index: int) -> int | None:
        for output, (key, indices) in self._origins.copy().items():
            if self._sources.get(key) is source and index in indices:
                return output
        return None

    def _finish_inputs(self, key: int, indices: Sequence[int]) -> None:
        if self._numbers is not None:
            self._numbers.finish(indices)
        self._trackers[key].finish(indices)

    def _pins_of(
        self, pinned: Sequence[int], keys: Sequence[int]
    ) -> tuple[dict[int, list[int]], dict[str, Any]]:
        """Find the inputs to pin, by key, and say for each output which input gives how many."""
        pins: dict[int, list[int]] = {key: [] for key in keys}
        places, recipes = {key: place for place, key in enumerate(keys)}, []
        for key, indices in map(self._origins.__getitem__, pinned):
            pins[key] += indices
            recipes.append([places[key], len(indices)])
        return pins, {"pinned_outputs": recipes} if recipes else {}

    def _load_pinned(self) -> None:
        """Know the pinned outputs at once, since a state may be taken before they are made."""
        keys, until = list(self._unread), self._pinned_until
        for place, count in self._context.saved.get("pinned_outputs", ()):
            key = keys[place]
            first = until.get(key, self._unread[key])
            until[key] = first + count
            self._origins[self._next + self._pinned_outputs] = key, range(first, first + count)
            self._pinned_outputs += 1


async def take_again(
    context: StageContext, source: StageInput, count: int, *, give_back: bool = False
) -> list[Any] | None:
    """Read the `count` pinned items of a resumed input. Return `None` if a drain has come first."""
    if len(items := await source.take(count, give_back=give_back)) == count:
        return items
    if context.is_draining():
        return None
    raise context.blame(too_short(context, source.first + len(items), source.first + count))


class _NotReopened:
    """Stands for a stream of a saved state, until the stage opens it again."""

    def __init__(self, saved: Position | None) -> None:
        self.saved = saved

    def finish(self, indices: Sequence[int]) -> None:
        pass

    def save(self, pinned: Sequence[int]) -> Position | None:
        return self.saved

    def output_of(self, source: StageInput, index: int) -> int | None:
        return None


class StreamLineage(Lineage):
    """The lineage of a stage that opens streams as it goes, and passes their items on.

    Those are the passes of a `repeat`, or the iterables of a `flat_map`. A stream is kept, and is
    part of a position, until it has ended and all that it gave is finished with.
    """

    def __init__(self, context: StageContext, streams: dict[int, Position | None]) -> None:
        super().__init__(context, ())
        self.reopened: dict[int, StageInput] = {}  # for their pinned items, ahead of their turn
        self._finished_in: dict[int, int] = {}  # by key
        self._ended: set[int] = set()
        for key, saved in streams.items():
            self._trackers[key] = _NotReopened(saved)
            self._unread[key] = self._finished_in[key] = saved["index"] if saved else 0
        self._load_pinned()

    def key_of(self, output: int) -> int:
        return self._origins[output][0]

    def first_output_from(self, key: int) -> int | None:
        """Find the first of a stream's outputs that is not finished with."""
        return next((n for n, origin in self._origins.copy().items() if origin[0] == key), None)

    def kept(self) -> list[int]:
        """List the keys of the streams that are kept."""
        return sorted(self._trackers.copy())

    def has_finished_any(self, key: int) -> bool:
        return self._finished_in[key] > 0

    def saved_for(self, key: int) -> Position | None:
        tracker = self._trackers.get(key)
        return tracker.saved if isinstance(tracker, _NotReopened) else None

    def begin(self, key: int, stream: StageInput) -> None:
        if key not in self._sources:
            self._sources[key] = stream
            self._unread[key] = self._finished_in[key] = stream.first
            self._trackers[key] = tracker_for(self._context, stream)

    def end(self, key: int) -> None:
        """The stream has given its last item."""
        self._context.defer(partial(self._end, key))

    async def reopen_pinned(
        self, open_stream: Callable[[int], Awaitable[StageInput]]
    ) -> list[Any] | None:
        """`read_pinned`, from streams that `open_stream(key)` opens. They stay in `reopened`."""
        for key in self._pinned_until:
            self.reopened[key] = stream = await open_stream(key)
            self.begin(key, stream)
        found = await self.read_pinned()
        return None if found is None else [item for (item,) in found]

    def save_streams(
        self, keys: Sequence[int], pinned: Sequence[int]
    ) -> tuple[list[Position | None], dict[str, Any]]:
        """Return the positions of those streams, and the details of the stage's own position."""
        pins, details = self._pins_of(pinned, keys)
        return [self._trackers[key].save(pins[key]) for key in keys], details

    def forget(self, key: int) -> None:
        """Nothing of a stream is unfinished any more."""
        self._ended.remove(key)
        del self._sources[key], self._trackers[key], self._unread[key], self._finished_in[key]

    def _end(self, key: int) -> None:
        self._ended.add(key)
        self._finish_inputs(key, ())

    def _finish_inputs(self, key: int, indices: Sequence[int]) -> None:
        self._trackers[key].finish(indices)
        self._finished_in[key] += len(indices)
        if key in self._ended and self._finished_in[key] == self._unread[key]:
            self.forget(key)
