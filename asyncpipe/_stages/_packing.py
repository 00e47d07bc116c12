"""`pack`: which items, or pieces of them, share a row."""

from __future__ import annotations

import bisect
from collections import deque
from collections.abc import Iterator
from typing import Any

from .._engine import (
    Items,
    Position,
    PositionLog,
    Replay,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
)
from .._errors import CheckpointError
from ._replay import check_caught_up
from ._rows import Columns, Rows


@stage_dataclass
class _Pack(Stage):
    kind = "pack"
    row_length: int
    value: Any

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=True)


class PackInOrder(_Pack):
    """Joins the items, and cuts them wherever a row is full."""

    @property
    def settings(self) -> dict[str, Any]:
        return {"length": self.row_length, "split": True}

    def start(self, context: StageContext) -> Items:
        source, given, rows = context.input(), context.first, Rows(self.row_length, self.value)
        unread, used = source.first, context.saved.get("used", 0)
        log = PositionLog(given, (unread, used))  # the input that a row starts in, and where in it
        segments: list[Columns] = []
        room = self.row_length

        def locate(index: int) -> Position:
            _, (unread, used) = log.at(index)
            return position(index, source.mark(unread), used=used)

        def emit() -> Any:
            nonlocal given, segments, room
            row, segments, room = rows.join(segments), [], self.row_length
            log.add(given := given + 1, (unread, used))
            return row

        context.locate = locate
        try:
            for item in source:
                columns = context.call(rows.columns_of, item, unread)
                size = len(columns[0])
                if used and used >= size:
                    changed = CheckpointError("the item was longer when the state was saved")
                    raise context.blame(changed, unread, item)
                while (rest := size - used) > room:
                    segments.append([column[used : used + room] for column in columns])
                    used += room
                    yield emit()
                if rest:
                    segments.append([column[used:] for column in columns] if used else columns)
                unread, used, room = unread + 1, 0, room - rest
                if not room:
                    yield emit()
        except Exception as error:  # the items before a failing one are delivered first
            if segments:
                context.flush_for(error)
                yield emit()
            raise
        if segments:
            yield emit()


@stage_dataclass
class PackWhole(_Pack):
    """Starts each row with the oldest item, and then adds the longest that fits, while any does.

    So no item waits for more than `window` rows, and a resume reads no further back than that.
    """

    window: int

    @property
    def settings(self) -> dict[str, Any]:
        return {"length": self.row_length, "split": False, "window": self.window}

    def start(self, context: StageContext) -> Items:
        unread = context.saved.get("unread", 0)
        owed = [unread - age for age in context.saved.get("ages", ())]
        replay = Replay(unread, frozenset(owed))
        source, rows = context.input(replay=replay), Rows(self.row_length, self.value)
        ledger = _Ledger(source, context.first, unread, owed)
        context.locate = ledger.locate
        window = _Window(self.window, self._read(context, source, replay, rows), unread)
        window.fill()
        if window.failure is not None and not replay.owed <= window.held.keys():
            raise window.failure  # rows of what it has so far would not be those of the saved run
        while window.held:
            taken, room = [window.take_oldest()], self.row_length
            while room := room - len(taken[-1][1][0]):
                window.fill()
                if (best := window.take_longest(room)) is None:
                    break
                taken.append(best)
            if window.failure is not None:  # the items before a failing one are delivered first
                context.flush_for(window.failure)
            ledger.add(window.unread, window.arrivals(), [index for index, _ in taken])
            yield rows.join([columns for _, columns in taken])
            window.fill()
        if window.failure is not None:
            raise window.failure

    def _read(
        self, context: StageContext, source: StageInput, replay: Replay, rows: Rows
    ) -> Iterator[tuple[int, Columns]]:
        def columns_of(item: Any) -> Columns:
            if len((columns := rows.columns_of(item))[0]) > self.row_length:
                raise ValueError(
                    f"an item of length {len(columns[0])} does not fit a row of {self.row_length}: "
                    "cut it first, or pack with split=True"
                )
            return columns

        for index, item in enumerate(source, source.first):
            if not replay.spares(index):
                yield index, context.call(columns_of, item, index)
        check_caught_up(context, source, replay.end)


class _Window:
    """The items that wait for a row, by age and by length."""

    def __init__(self, size: int, items: Iterator[tuple[int, Columns]], unread: int) -> None:
        self.held: dict[int, Columns] = {}
        self.unread = unread
        self.failure: Exception | None = None
        self._size = size
        self._items = items
        self._by_length: list[tuple[int, int]] = []  # among equals, the oldest comes last
        self._arrivals: list[int] = []

    def fill(self) -> None:
        try:
            while len(self.held) < self._size:
                index, columns = next(self._items)
                if length := len(columns[0]):
                    self.held[index] = columns
                    bisect.insort(self._by_length, (length, -index))
                    self._arrivals.append(index)
                self.unread = max(self.unread, index + 1)
        except StopIteration:
            pass
        except Exception as error:
            self.failure = error

    def arrivals(self) -> list[int]:
        """Return the indices that have come in since the last call."""
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def take_oldest(self) -> tuple[int, Columns]:
        index, columns = next(iter(self.held.items()))
        return self._take(bisect.bisect_left(self._by_length, (len(columns[0]), -index)))

    def take_longest(self, room: int) -> tuple[int, Columns] | None:
        fitting = bisect.bisect_left(self._by_length, (room + 1,))
        return self._take(fitting - 1) if fitting else None

    def _take(self, place: int) -> tuple[int, Columns]:
        index = -self._by_length.pop(place)[1]
        return index, self.held.pop(index)


class _Ledger:
    """What the window held after each row. It keeps changes, as a copy for each row is large."""

    def __init__(self, source: StageInput, index: int, unread: int, held: list[int]) -> None:
        self._source = source
        self._index = index
        self._unread = unread
        self._held = set(held)
        self._changes: deque[tuple[int, list[int], list[int]]] = deque()

    def add(self, unread: int, arrived: list[int], taken: list[int]) -> None:
        self._changes.append((unread, arrived, taken))

    def locate(self, index: int) -> Position:
        while self._index < index:
            self._unread, arrived, taken = self._changes.popleft()
            self._held.update(arrived)
            self._held.difference_update(taken)
            self._index += 1
        unread, held = self._unread, sorted(self._held)
        oldest = self._source.mark(held[0] if held else unread)
        return position(index, oldest, unread=unread, ages=[unread - each for each in held])
