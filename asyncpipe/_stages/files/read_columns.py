"""The stage behind `read_parquet(batch_size=)`, which moves rows by the thousand, as columns."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._engine import (
    Indices,
    Items,
    Order,
    Position,
    PositionLog,
    StageContext,
    StageTraits,
    position,
    stage_dataclass,
)
from ..._errors import DataError
from .fingerprint import digest
from .list_files import QueuedPiece
from .read_records import FileReader, PieceOpener, window_order

if TYPE_CHECKING:
    from ..._formats import ColumnBlock, Cursor, ParquetColumns, RecordBlock


@stage_dataclass
class ReadColumns(FileReader):
    """Gives the rows of `Read` or `ReadInTurn`, and of any `ShuffleRows`, in batches of columns.

    It reads a window at a time: the rows to permute, or else those of a batch. A position says
    where the files were at the start of the window that holds the next row.
    """

    kind = "read_columns"
    format: ParquetColumns
    cycle_length: int
    batch_size: int
    shuffle_rows: int | None
    seed: int | None

    @property
    def settings(self) -> dict[str, Any]:
        own = {"batch_size": self.batch_size, "cycle_length": self.cycle_length}
        shuffle = {"shuffle_rows": self.shuffle_rows, "seed": self.seed}
        return {**self.format.settings(), **own, **(shuffle if self.shuffle_rows else {})}

    @property
    def traits(self) -> StageTraits:
        seeds = (self.seed,) if self.shuffle_rows else ()
        return super().traits._replace(order=Order.by_seeds(*seeds), seeds=seeds)

    def start(self, context: StageContext) -> Items:
        with (
            self.opener(context, self.cycle_length) as opener,
            closing(_RowInterleaver(context, self, opener)) as files,
        ):
            yield from self._batches(context, files)

    def _batches(self, context: StageContext, files: _RowInterleaver) -> Items:
        size, given = self.shuffle_rows or self.batch_size, context.first
        key, done = context.key(self.seed), context.saved.get("done", 0)
        # The files at the start of a window, and how many of its rows are behind us.
        log = PositionLog(given, (place := files.place(), done))

        def locate(index: int) -> Position:
            _, (place, done) = log.at(index)
            return position(index, files.mark(place), **place, done=done)

        context.locate = locate
        held: list[ColumnBlock] = []
        room = self.batch_size
        while True:
            rows, order, failure = files.take(size)
            found, later = rows.size if rows else 0, files.place()
            if failure is not None and (held or found > done):
                context.flush_for(failure)  # the rows before a failing one are delivered first
            if rows is not None and self.shuffle_rows:
                shuffled = window_order(key, place["rows"] // size, found)
                order = shuffled if order is None else order[shuffled]
            while rows is not None and done < found:
                stop = min(done + room, found)
                held.append(rows.part(done, stop) if order is None else rows.take(order[done:stop]))
                room, done = room - (stop - done), stop
                if not room:
                    given += 1
                    log.add(given, (later, 0) if done == size else (place, done))
                    batch, held, room = held[0].join(held).as_batch(), [], self.batch_size
                    yield batch
            if found < size:
                break
            place, done = later, 0
        if held:
            log.add(given + 1, (place, done))
            yield held[0].join(held).as_batch()
        if failure is not None:
            raise failure


class _RowWindow(NamedTuple):
    """Rows that have been taken from the open files."""

    rows: ColumnBlock | None
    order: Indices | None  # the indices of the rows as they are due, or None if they stand so
    failure: BaseException | None  # which is due after them


@dataclass(eq=False)
class _OpenTable:
    """An open file. Its next row is `used` rows after `cursor`, and `left` more are in `block`."""

    number: int
    blocks: Generator[RecordBlock, None, None]
    cursor: Cursor | None
    block: ColumnBlock | None = None
    used: int = 0
    left: int = 0

    def refill(self) -> bool:
        if (found := next(self.blocks, None)) is not None:
            self.block, self.cursor = found.records[0], found.cursor
            self.used, self.left = 0, found.records[0].size
        return found is not None


@dataclass
class _RowsFromBlock:
    """The rows that one block gives a window: the first of them, and their places in the window."""

    start: int
    places: list[range] = field(default_factory=list)


class _RowInterleaver:
    """Takes a row from each open file in turn, in the order of `ReadInTurn`, but many at a time.

    A file that ends passes its turn, and the next file goes to the back.
    """

    def __init__(self, context: StageContext, stage: ReadColumns, opener: PieceOpener) -> None:
        self._context, self._opener = context, opener
        self._format, self._cycle_length = stage.format, stage.cycle_length
        self._source = context.input()
        self._pieces = iter(self._source)
        self._unread: int = context.saved.get("unread", 0)
        self._taken: int = context.saved.get("rows", 0)
        self._layout: str | None = context.saved.get("layout")  # a digest of the columns' names
        self._names: set[str] = set()
        saved = dict(context.saved.get("lanes", ()))
        begun = islice(self._pieces, self._unread - self._source.first)
        pieces = {each.number: each for each in begun if each.number in saved}
        # Starting with the one whose turn it is.
        self._open = deque(self._table(pieces[number], cursor) for number, cursor in saved.items())

    def place(self) -> Position:
        """What `context.saved` must hold to go on from here."""
        after = self._format.after
        lanes = [
            [each.number, each.cursor and after(each.cursor, each.used)] for each in self._open
        ]
        return {"lanes": lanes, "unread": self._unread, "rows": self._taken, "layout": self._layout}

    def mark(self, place: Position) -> Position | None:
        """The position of the listing at a `place`."""
        return self._source.mark_oldest(sorted([*dict(place["lanes"]), place["unread"]]))

    def take(self, count: int) -> _RowWindow:
        """Take `count` rows, or fewer at the end or before a failure."""
        taken: dict[ColumnBlock, _RowsFromBlock] = {}
        first = self._taken
        try:
            while (done := self._taken - first) < count and self._is_ready():
                self._go_round(taken, done, count - done)
        except Exception as error:
            return _RowWindow(*self._gather(taken), error)
        return _RowWindow(*self._gather(taken), None)

    def close(self) -> None:
        while self._open:
            self._open.pop().blocks.close()

    def _is_ready(self) -> bool:
        """See to it that the file whose turn it is has a row at hand, if any is left."""
        while True:
            for queued in islice(self._pieces, self._cycle_length - len(self._open)):
                self._open.append(self._table(queued, None))
                self._unread += 1
            if not self._open or self._open[0].left or self._open[0].refill():
                return bool(self._open)
            self._open.popleft()

    def _go_round(self, taken: dict[ColumnBlock, _RowsFromBlock], done: int, most: int) -> None:
        """Take up to `most` rows, until it is the turn of a file that has none at hand."""
        width = len(self._open)
        count = min(most, *(table.left * width + turn for turn, table in enumerate(self._open)))
        for turn, table in enumerate(islice(self._open, count)):
            assert table.block is not None
            places = range(done + turn, done + count, width)
            taken.setdefault(table.block, _RowsFromBlock(table.used)).places.append(places)
            table.used, table.left = table.used + len(places), table.left - len(places)
        self._open.rotate(-(count % width))
        self._taken += count

    def _gather(
        self, taken: dict[ColumnBlock, _RowsFromBlock]
    ) -> tuple[ColumnBlock | None, Indices | None]:
        import numpy as np

        parts = [
            block.part(rows.start, rows.start + sum(map(len, rows.places)))
            for block, rows in taken.items()
        ]
        joined, order = parts[0].join(parts) if parts else None, None
        if len(parts) > 1 and self._cycle_length > 1:
            ranges = (each for rows in taken.values() for each in rows.places)
            places = np.concatenate(
                [np.arange(each.start, each.stop, each.step) for each in ranges]
            )
            order = np.empty_like(places)
            order[places] = np.arange(len(places))
        return joined, order

    def _table(self, queued: QueuedPiece, cursor: Cursor | None) -> _OpenTable:
        return _OpenTable(queued.number, self._blocks(queued, cursor), cursor)

    def _blocks(
        self, queued: QueuedPiece, cursor: Cursor | None
    ) -> Generator[RecordBlock, None, None]:
        context, reader = self._context, self._opener.open(queued)
        blocks = reader.blocks(context, cursor, lambda error: context.skip(error, self._taken))
        with closing(blocks):
            for block in blocks:
                self._check_names(reader.file.path, block.records[0])
                yield block

    def _check_names(self, path: str, rows: ColumnBlock) -> None:
        """This is never skipped: the odd file may be the first, and all the others be lost."""
        if (names := rows.by_name.keys()) == self._names:
            return
        if self._layout not in (None, layout := digest(sorted(names))):
            odd = f"only one side has {sorted(names ^ self._names)}" if self._names else None
            message = (
                f"{path} does not have the columns of the files before it "
                f"({odd or f'it has {list(names)}'}), and batches need the same in all: name "
                "those that they share with columns="
            )
            raise self._context.blame(DataError(message, path, 0))
        self._layout, self._names = layout, set(names)
