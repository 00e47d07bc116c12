"""What several stages need to say where they are, and to go on from there."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

from .._engine import (
    Position,
    PositionLog,
    StageContext,
    StageInput,
    StreamLineage,
    position,
    too_short,
)

_LONG_WAY = 4096  # inputs since the oldest undelivered output, from which their notes matter
_BYTES_PER_INPUT = 8  # the most that positions may take in place of such notes, which take more


def check_caught_up(context: StageContext, source: StageInput, needed: int) -> None:
    """Raise unless `source` has given so many items, or a drain has kept it from that."""
    if source.count < needed and not context.is_draining():
        raise context.blame(too_short(context, source.count, needed), source.count)


class HeldInputs:
    """Which inputs a stage held after each output. It keeps changes, as copies would be large."""

    def __init__(self, index: int, unread: int, held: Iterable[int]) -> None:
        self._index = index
        self._unread = unread
        self._held = set(held)
        self._changes: deque[tuple[int, Iterable[int], Iterable[int]]] = deque()

    def add(self, unread: int, arrived: Iterable[int], taken: Iterable[int]) -> None:
        """Note the next output: which inputs have come since the last, and which it takes."""
        self._changes.append((unread, arrived, taken))

    def at(self, index: int) -> tuple[int, list[int]]:
        """Return the next input after so many outputs, and those that were held, oldest first."""
        while self._index < index:
            self._unread, arrived, taken = self._changes.popleft()
            self._held.update(arrived)
            self._held.difference_update(taken)
            self._index += 1
        return self._unread, sorted(self._held)


class SuccessiveInputs:
    """Opens inputs one after another for a stage that passes their items on, and locates it.

    Each input has a turn, and `open_turn(turn, saved)` opens it.
    """

    def __init__(
        self, context: StageContext, open_turn: Callable[[int, Position | None], StageInput]
    ) -> None:
        self.details: dict[str, Any] = {}  # for the positions in the next turn
        self._context = context
        self._open_turn = open_turn
        self._index = context.first
        self._log: PositionLog[tuple[StageInput, dict[str, Any]]] | None = None
        saved, turn = context.saved, context.saved.get("turn", 0)
        self._saved = dict(
            zip(saved.get("turns", [turn]), saved.get("inputs", [None]), strict=True)
        )
        self._first_fresh = turn if "turns" in saved else turn + 1
        self._lineage: _TurnsLineage | None = None
        if context.is_tracked:
            context.tracker = self._lineage = _TurnsLineage(context, self._saved, self._first_fresh)

    def restart_if_unread(self) -> None:
        """If a saved turn had given nothing yet, take it from its start."""
        for turn, saved in self._saved.items():
            if saved is not None and not (
                saved["index"] or self._context.saved.get("pinned_outputs")
            ):
                self._saved[turn] = None

    async def read_pinned(self) -> list[Any] | None:
        """Return the items that must come first, or `None` if the stage must end."""

        async def reopen(turn: int) -> StageInput:
            return self._open_turn(turn, self._saved[turn])

        return [] if self._lineage is None else await self._lineage.reopen_pinned(reopen)

    def turns(self, count: int) -> Iterator[int]:
        """Iterate over those of `count` turns that have anything left to give."""
        return chain(
            (turn for turn in self._saved if turn < count), range(self._first_fresh, count)
        )

    def open(self, turn: int) -> StageInput:
        context, lineage = self._context, self._lineage
        if lineage is not None:
            source = lineage.reopened.pop(turn, None) or self._open_turn(
                turn, self._saved.get(turn)
            )
            lineage.begin(turn, source)
            return source
        source = self._open_turn(turn, self._saved.get(turn))
        note = source, {"turn": turn, **self.details}
        if self._log is None:
            self._log = PositionLog(self._index, note)
            context.locate = self._locate
        self._log.add(self._index, note)
        return source

    def pass_on(self, turn: int, chunk: Iterator[Any]) -> Iterator[Any]:
        return chunk if self._lineage is None else self._lineage.pass_on(turn, chunk)

    def close(self, turn: int, source: StageInput) -> None:
        self._index += source.count - source.first
        source.close()
        if self._lineage is not None and not self._context.is_draining():
            self._lineage.end(turn)

    def _locate(self, index: int) -> Position:
        assert self._log is not None
        since, (source, details) = self._log.at(index)
        return position(index, source.mark(source.first + since), **details)


class _TurnsLineage(StreamLineage):
    """Its position has every turn with unfinished items, and the first turn that has not begun."""

    def __init__(
        self, context: StageContext, saved: dict[int, Position | None], fresh: int
    ) -> None:
        super().__init__(context, saved)
        self._fresh = fresh

    def save(self, pinned: Sequence[int]) -> Position:
        turns = self.kept()
        inputs, details = self.save_streams(turns, pinned)
        fresh = max([self._fresh, *(turn + 1 for turn in turns)])
        return position(self.finished, *inputs, turns=turns, turn=fresh, **details)

    def forget(self, key: int) -> None:
        self._fresh = max(self._fresh, key + 1)
        super().forget(key)


class SparsePositions:
    """Locates a stage that may drop most of its inputs, and lets earlier stages forget those.

    The earlier stages keep notes from the oldest input that may still be marked. While a `batch`
    waits for a few rare items, that would be a note for each of millions of dropped ones. So where
    outputs are far apart, the position of each is worked out now, and kept as text.

    `place` gives the index of the input to mark for an output, and the stage's own details. It
    leaves the marking to `locate`, or a deep pipeline would run out of stack.
    """

    def __init__(
        self,
        place: Callable[[int], tuple[int, dict[str, Any]]],
        source: StageInput,
        made: Callable[[], int],
    ) -> None:
        self._place = place
        self._source = source
        self._made = made  # how many outputs there have been
        self._kept: deque[str] = deque()  # the positions just before the one at `_next`
        self._next = 0
        self._size = 1  # of the latest position, in bytes

    def locate(self, index: int) -> Position:
        kept, first = self._kept, max(index, self._next)
        while len(kept) > first - index:
            kept.popleft()
        (unread, details), made = self._place(first), self._made()
        found = position(first, self._source.mark(unread), **details)
        way = self._source.count - unread
        if way > _LONG_WAY and first < made and self._is_worth_it(found, made - first, way):
            for each in range(first, made):
                unread, details = self._place(each)
                copy = position(each, self._source.mark(unread), **details, pinned=True)
                kept.append(json.dumps(copy))
            self._next = made
            self._source.mark(self._place(made)[0])  # which lets the earlier stages forget
        return json.loads(kept[0]) if kept else found

    def _is_worth_it(self, found: Position, outputs: int, inputs: int) -> bool:
        if self._size * outputs <= _BYTES_PER_INPUT * inputs:
            self._size = len(json.dumps(found))  # only now: after a large shuffle, it is slow
        return self._size * outputs <= _BYTES_PER_INPUT * inputs
