"""`pack`: which items, or pieces of them, share a row, and how the row's arrays are made."""

from __future__ import annotations

import bisect
import sys
from collections.abc import Iterator, Mapping
from dataclasses import field
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias

from .._collate import SegmentValues, fill_by_field
from .._engine import (
    Items,
    Lineage,
    Position,
    PositionLog,
    Replay,
    Reread,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    input_index,
    position,
    stage_dataclass,
    take_again,
)
from .._errors import CheckpointError, show
from .._waiting import block_on
from .messages import log_once
from .pack_pieces import Piece, PieceLineage
from .resuming import HeldInputs, check_caught_up

if TYPE_CHECKING:
    from numpy.typing import NDArray

# An array for each field, all of one length, and then a `_KeptValue` for each field of `keep`.
_Arrays: TypeAlias = list[Any]

_ADDED = ("segment_ids", "positions")
_TEMPLATE_BYTES = 1 << 20
_IGNORED_LABEL = -100  # what the losses of torch pass over
_join = bytearray().join


@stage_dataclass
class _Pack(Stage):
    """The base of the two ways to pack."""

    kind = "pack"
    works_on_parts = True
    row_length: int
    value: Any
    keep: tuple[Any, ...] = field(default=(), kw_only=True)

    @property
    def traits(self) -> StageTraits:
        return StageTraits(sifts=True, flushes=True)


class PackInOrder(_Pack):
    """`pack`: joins the items, and cuts them wherever a row is full."""

    @property
    def settings(self) -> dict[str, Any]:
        return {"length": self.row_length, "split": True}

    def reread_until(self, saved: Position, outputs: int) -> int | None:
        return input_index(saved) + bool(saved["used"]) if outputs == saved["index"] else None

    def renumber(self, saved: Position, outputs: int, inputs: Reread) -> Reread:
        if inputs.gone:  # the item that it had cut
            saved["used"] = 0
        return Reread(outputs)

    def start(self, context: StageContext) -> Items:
        source, given, rows = (
            context.input(),
            context.first,
            _RowBuilder(context, self),
        )
        if context.is_tracked:
            yield from self._pack_tracked(context, source, rows)
            return
        unread, used = source.first, context.saved.get("used", 0)
        log = PositionLog(given, (unread, used))  # the input that a row starts in, and where in it
        segments: list[_Arrays] = []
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

    def _pack_tracked(self, context: StageContext, source: StageInput, rows: _RowBuilder) -> Items:
        """The same where the order varies, so that a resume may owe any pieces of some items."""
        lineage, first = PieceLineage(context, source), source.first
        if (items := block_on(take_again(context, source, len(lineage.sizes)))) is None:
            return
        again = {n: context.call(rows.columns_of, item, n) for n, item in enumerate(items, first)}
        for index, columns in again.items():
            if len(columns[0]) != lineage.sizes[index]:
                changed = CheckpointError("the item had another length when the state was saved")
                raise context.blame(changed, index, items[index - first])
        for row in lineage.pinned_rows:
            yield rows.join([[column[a:b] for column in again[index]] for index, a, b in row])

        def pieces_to_pack() -> Iterator[tuple[Piece, _Arrays]]:
            yield from ((piece, again[piece[0]]) for piece in lineage.left_over)
            for index, item in enumerate(source, source.count):
                columns = context.call(rows.columns_of, item, index)
                if size := len(columns[0]):
                    lineage.sizes[index] = size
                    yield (index, 0, size), columns
                else:
                    lineage.drop(index)

        pieces: list[Piece] = []
        segments: list[_Arrays] = []
        room = self.row_length

        def emit() -> Any:
            nonlocal pieces, segments, room
            lineage.add(pieces)
            row, pieces, segments, room = rows.join(segments), [], [], self.row_length
            return row

        try:
            for (index, start, stop), columns in pieces_to_pack():
                while size := min(stop - start, room):
                    pieces.append((index, start, start + size))
                    segments.append([column[start : start + size] for column in columns])
                    start, room = start + size, room - size
                    if not room:
                        yield emit()
        except Exception as error:
            if segments:
                context.flush_for(error)
                yield emit()
            raise
        if segments:
            yield emit()


@stage_dataclass
class PackWhole(_Pack):
    """`pack(split=False)`: fills rows with whole items, by best fit.

    Each row starts with the oldest item, and then takes the longest that fits, while any does. So
    no item waits for more than `window` rows, and a resume reads no further back than that.
    """

    window: int
    too_long: str = "raise"

    @property
    def settings(self) -> dict[str, Any]:
        return {"length": self.row_length, "split": False, "window": self.window}

    def reread_until(self, saved: Position, outputs: int) -> int | None:
        return int(saved["unread"]) if outputs == saved["index"] else None

    def renumber(self, saved: Position, outputs: int, inputs: Reread) -> Reread:
        held = inputs.survivors(saved["unread"] - age for age in saved["ages"])
        saved["unread"] = unread = inputs.moved(saved["unread"])
        saved["ages"] = [unread - index for index in held]
        return Reread(outputs)

    def start(self, context: StageContext) -> Items:
        unread = context.saved.get("unread", 0)
        owed = [unread - age for age in context.saved.get("ages", ())]
        replay = Replay(unread, frozenset(owed))
        source, rows = context.input(replay=replay), _RowBuilder(context, self)
        unread = max(unread, source.first)
        history = HeldInputs(context.first, unread, owed)

        def locate(index: int) -> Position:
            unread, held = history.at(index)
            oldest = source.mark(held[0] if held else unread)
            return position(index, oldest, unread=unread, ages=[unread - each for each in held])

        context.locate = locate
        if (lineage := Lineage.of(context, source)) is not None:
            if (pinned := block_on(lineage.read_pinned())) is None:
                return
            for items in pinned:
                yield rows.join([self._columns(context, rows, item, unread) for item in items])
        arriving = self._read(context, source, replay, rows, lineage)
        window = _WaitingItems(self.window, arriving, unread)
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
            arrivals, indices = window.arrivals(), [index for index, _ in taken]
            if lineage is None:
                history.add(window.unread, arrivals, indices)
            else:
                lineage.add(indices)
            yield rows.join([columns for _, columns in taken])
            window.fill()
        if window.failure is not None:
            raise window.failure

    def _read(
        self,
        context: StageContext,
        source: StageInput,
        replay: Replay,
        rows: _RowBuilder,
        lineage: Lineage | None,
    ) -> Iterator[tuple[int, _Arrays]]:
        for index, item in enumerate(source, source.count):
            if not replay.spares(index):
                columns = self._columns(context, rows, item, index)
                if lineage is not None and not len(columns[0]):
                    lineage.drop((index,))
                yield index, columns
        check_caught_up(context, source, replay.end)

    def _columns(self, context: StageContext, rows: _RowBuilder, item: Any, index: int) -> _Arrays:
        columns: _Arrays = context.call(rows.columns_of, item, index)
        is_too_long = len(columns[0]) > self.row_length
        return self._shortened(context, columns, item, index) if is_too_long else columns

    def _shortened(self, context: StageContext, columns: _Arrays, item: Any, index: int) -> _Arrays:
        problem = f"an item of length {len(columns[0])} does not fit a row of {self.row_length}"
        if self.too_long == "raise":
            cure = 'cut it first, or pack with split=True, too_long="truncate" or too_long="drop"'
            raise context.blame(ValueError(f"{problem}: {cure}"), index, item)
        context.count_error()
        message = "stage %r will %s items that are too long, and count them as errors: %s"
        log_once(context, message, self.too_long, problem)
        return [
            column[: self.row_length if self.too_long == "truncate" else 0] for column in columns
        ]


class _WaitingItems:
    """The items that wait for a row, by age and by length."""

    def __init__(self, size: int, items: Iterator[tuple[int, _Arrays]], unread: int) -> None:
        self.held: dict[int, _Arrays] = {}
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

    def take_oldest(self) -> tuple[int, _Arrays]:
        index, columns = next(iter(self.held.items()))
        return self._take(bisect.bisect_left(self._by_length, (len(columns[0]), -index)))

    def take_longest(self, room: int) -> tuple[int, _Arrays] | None:
        fitting = bisect.bisect_left(self._by_length, (room + 1,))
        return self._take(fitting - 1) if fitting else None

    def _take(self, place: int) -> tuple[int, _Arrays]:
        index = -self._by_length.pop(place)[1]
        return index, self.held.pop(index)


class _KeptValue:
    """An item's value of a field in `keep`. Every piece of the item has the whole value."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __getitem__(self, piece: slice) -> _KeptValue:
        return self


class _RowBuilder:
    """Checks each item's fields, which the first item decides, and joins pieces of them to rows.

    Pieces are joined as bytes. numpy would give up the GIL for each, and passing it to the reader
    and back takes far longer than so small a copy.
    """

    def __init__(self, context: StageContext, stage: _Pack) -> None:
        import numpy as np

        self._np = np
        self._context = context
        self._length = length = stage.row_length
        self._value = stage.value
        self._keep = stage.keep
        self._has_warned = False
        self._ramp, self._ids = _templates(length)
        self._int32 = np.dtype(np.int32)
        # Of the last item of one field. An array like it needs no checks.
        self._lone_name: object = None
        self._lone_type: object = None
        self._is_bare = False  # whether that field may also come as a bare array
        self._fills: dict[Any, Any] = {}
        self._checked: set[tuple[Any, Any]] = set()  # fields, with the types that they have had

    def columns_of(self, item: Any) -> _Arrays:
        lone: Any = item.get(self._lone_name) if type(item) is dict and len(item) == 1 else item
        is_array = type(lone) is self._np.ndarray and (lone is not item or self._is_bare)
        if is_array and lone.dtype is self._lone_type and lone.ndim == 1:
            return [lone]
        fields = item if isinstance(item, Mapping) else {"tokens": item}
        if kept := self._keep and self._kept_values(fields):
            fields = {name: values for name, values in fields.items() if name not in self._keep}
        if fields.keys() != self._fills.keys() or not fields:
            self._learn(list(fields))
        columns = [self._column(name, fields[name]) for name in self._fills]
        if len(columns) > 1 and len(set(map(len, columns))) > 1:
            lengths = dict(zip(self._fills, map(len, columns), strict=True))
            raise ValueError(f"pack needs an item's fields to be of one length, got {lengths}")
        if len(columns) == 1 and len(columns[0]) and not kept:
            (self._lone_name,), self._lone_type = self._fills, columns[0].dtype
            self._is_bare = self._lone_name == "tokens"
        return [*columns, *kept] if kept else columns

    def join(self, segments: list[_Arrays]) -> dict[Any, Any]:
        np, ramp, ready, room = self._np, self._ramp, self._ids, self._length
        ids: list[Any] = []
        positions: list[Any] = []
        for number, columns in enumerate(segments, 1):
            room -= (size := len(columns[0]))
            is_ready = number < len(ready)
            ids.append(
                ready[number][:size] if is_ready else number.to_bytes(4, sys.byteorder) * size
            )
            positions.append(ramp[:size])
        row = {}
        for number, name in enumerate(self._fills):
            row[name] = self._joined([columns[number] for columns in segments])
        for number, name in enumerate(self._keep, len(self._fills)):
            row[name] = SegmentValues(columns[number].value for columns in segments)
        if room:
            self._warn_of_labels(row)
            ids.append(zeros := bytes(4 * room))
            positions.append(zeros)
            for name, fill in self._fills.items():
                row[name] = self._joined([row[name], np.full(room, fill, row[name].dtype)])
        row["segment_ids"] = np.frombuffer(_join(ids), self._int32)
        row["positions"] = np.frombuffer(_join(positions), self._int32)
        return row

    def _kept_values(self, fields: Mapping[Any, Any]) -> list[_KeptValue]:
        if missing := [name for name in self._keep if name not in fields]:
            raise ValueError(f"keep names {missing[0]!r}, but the item's fields are {list(fields)}")
        return [_KeptValue(fields[name]) for name in self._keep]

    def _warn_of_labels(self, row: dict[Any, Any]) -> None:
        """Labels that are padded with 0 teach a model to predict token 0."""
        for name, fill in () if self._has_warned else self._fills.items():
            if fill == 0 and row[name].dtype.kind in "if" and _IGNORED_LABEL in row[name]:
                self._has_warned = True
                message = "stage %r pads %r with 0, though it holds -100: pass value={%r: -100}"
                log_once(self._context, message, name, name)

    def _joined(self, pieces: list[Any]) -> Any:
        if len(self._checked) == len(self._fills):  # so each field has had just one type
            try:
                return self._np.frombuffer(_join(pieces), pieces[0].dtype)
            except TypeError:  # a piece has strides
                pass
        return self._np.concatenate(pieces)

    def _learn(self, names: list[Any]) -> None:
        if self._fills:
            raise ValueError(
                f"pack needs the same fields in every item, got {names} after {list(self._fills)}"
            )
        if not names:
            raise ValueError(
                "pack got an item without fields" + " but those of keep" * bool(self._keep)
            )
        if taken := [name for name in (*names, *self._keep) if name in _ADDED]:
            raise ValueError(f"pack adds the field {taken[0]!r}, but the item has one already")
        self._fills = fill_by_field(self._value, names)

    def _column(self, name: Any, values: Any) -> NDArray[Any]:
        try:
            column = self._np.asarray(values)
        except ValueError:  # it is ragged
            raise _not_a_column(name, values) from None
        if column.ndim != 1:
            raise _not_a_column(name, values)
        if len(column) and (name, column.dtype) not in self._checked:  # `[]` has no real type
            if column.dtype.kind not in "biufc":
                raise _not_a_column(name, values)
            # Now, and not hours later at the first row that has padding.
            if not self._can_hold(column.dtype, fill := self._fills[name]):
                raise ValueError(f"value {fill!r} does not fit the {column.dtype} of {name!r}")
            self._checked.add((name, column.dtype))
            types = [dtype for field, dtype in self._checked if field == name]
            if self._np.result_type(*types).kind not in {dtype.kind for dtype in types} | {"i"}:
                raise TypeError(f"{name!r} has both uint64 and signed integers: convert them first")
        return column

    def _can_hold(self, dtype: Any, fill: Any) -> bool:
        np = self._np
        if (given := np.asarray(fill)).ndim or given.dtype.kind not in "biuf":
            return False
        with np.errstate(all="ignore"):
            held = given.astype(dtype)
        if dtype.kind in "fc":
            return bool(np.isfinite(held) == np.isfinite(given))
        return bool(held.item() == given.item())


@lru_cache(maxsize=4)
def _templates(length: int) -> tuple[memoryview, list[memoryview]]:
    """The positions of a whole row, and rows of the first segment ids, to cut pieces from."""
    import numpy as np

    numbers = range(min(16, _TEMPLATE_BYTES // (4 * length)))
    ids = [np.full(length, number, np.int32).data for number in numbers]
    return np.arange(length, dtype=np.int32).data, ids


def _not_a_column(name: Any, values: Any) -> TypeError:
    return TypeError(
        "pack takes 1-D arrays or lists of numbers, or dicts of them, but "
        f"{name!r} is {show(values)}. A map can convert or drop that, or keep= can name it"
    )
