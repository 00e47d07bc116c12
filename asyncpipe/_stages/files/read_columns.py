"""The stages behind `read_parquet(batch_size=, shuffle_rows=)`."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from itertools import count, islice
from typing import TYPE_CHECKING, Any

from ..._engine import (
    Indices,
    Items,
    Order,
    Position,
    PositionLog,
    Stage,
    StageContext,
    StageTraits,
    derive_key,
    permutation,
    position,
    stage_dataclass,
)
from .list_files import ListFiles
from .read_records import Read, ReadInTurn
from .table_lanes import Lanes

if TYPE_CHECKING:
    from ..._formats import Columns, ParquetColumns


@stage_dataclass
class ShuffleRows(Stage):
    """Permutes each window of `size` records of a reader."""

    kind = "shuffle_rows"
    size: int
    seed: int | None

    @property
    def settings(self) -> dict[str, Any]:
        return {"shuffle_rows": self.size, "seed": self.seed}

    @property
    def traits(self) -> StageTraits:
        return StageTraits(order=Order.by_seeds(self.seed), seeds=(self.seed,))

    def cut(self, parts: int, number: int) -> Stage:
        read = self.inputs[0]
        assert isinstance(read, Read | ReadInTurn)
        return replace(self, inputs=(read.cut(parts, number),))

    def start(self, context: StageContext) -> Items:
        source, key, size = context.input(), context.key(self.seed), self.size
        context.locate = lambda index: position(index, source.mark(index - index % size))
        records, (first, done) = iter(source), divmod(context.first, size)
        for number in count(first):
            window: list[Any] = []
            try:
                window.extend(islice(records, size))
            except Exception as error:  # the records before a failing one are delivered first
                context.flush_for(error)
                yield from map(window.__getitem__, _order(key, number, len(window))[done:].tolist())
                raise
            yield from map(window.__getitem__, _order(key, number, len(window))[done:].tolist())
            if len(window) < size:
                return
            done = 0


@stage_dataclass
class ReadColumns(Stage):
    """The rows of `Read` or `ReadInTurn`, and of any `ShuffleRows`, in batches of columns.

    It reads a window at a time: the rows to permute, or else those of a batch. A position says
    where the files were at the start of the window that holds the next row.
    """

    kind = "read_columns"
    label: str
    format: ParquetColumns
    skips: bool
    cycle_length: int
    batch_size: int
    shuffle_rows: int | None
    seed: int | None

    @property
    def name(self) -> str:
        return self.label

    @property
    def settings(self) -> dict[str, Any]:
        own = {"batch_size": self.batch_size, "cycle_length": self.cycle_length}
        shuffle = {"shuffle_rows": self.shuffle_rows, "seed": self.seed}
        return {**self.format.settings(), **own, **(shuffle if self.shuffle_rows else {})}

    @property
    def traits(self) -> StageTraits:
        seeds = (self.seed,) if self.shuffle_rows else ()
        return StageTraits(order=Order.by_seeds(*seeds), seeds=seeds, is_source=True)

    @property
    def _listing(self) -> ListFiles:
        listing = self.inputs[0]
        assert isinstance(listing, ListFiles)
        return listing

    def cut(self, parts: int, number: int) -> Stage:
        return replace(self, inputs=(self._listing.cut(parts, number, self.format),))

    def start(self, context: StageContext) -> Items:
        reading = {"allowance": context.allowance, "lanes": self.cycle_length}
        with self._listing.storage(context.at_stop, **reading) as storage:
            lanes = Lanes(context, storage, self.format, self.cycle_length, self.skips)
            with closing(lanes):
                yield from self._batches(context, lanes)

    def _batches(self, context: StageContext, lanes: Lanes) -> Items:
        size, given = self.shuffle_rows or self.batch_size, context.first
        key, done = context.key(self.seed), context.saved.get("done", 0)
        # The files at the start of a window, and how many of its rows are behind us.
        log = PositionLog(given, (place := lanes.place(), done))

        def locate(index: int) -> Position:
            _, (place, done) = log.at(index)
            return position(index, lanes.mark(place), **place, done=done)

        context.locate = locate
        held: list[Columns] = []
        room = self.batch_size
        while True:
            rows, order, failure = lanes.take(size)
            found, later = rows.size if rows else 0, lanes.place()
            if failure is not None and (held or found > done):
                context.flush_for(failure)  # the rows before a failing one are delivered first
            if rows is not None and self.shuffle_rows:
                shuffled = _order(key, place["rows"] // size, found)
                order = shuffled if order is None else order[shuffled]
            while rows is not None and done < found:
                stop = min(done + room, found)
                held.append(rows.part(done, stop) if order is None else rows.take(order[done:stop]))
                room, done = room - (stop - done), stop
                if not room:
                    given += 1
                    log.add(given, (later, 0) if done == size else (place, done))
                    batch, held, room = _batch(held), [], self.batch_size
                    yield batch
            if found < size:
                break
            place, done = later, 0
        if held:
            log.add(given + 1, (place, done))
            yield _batch(held)
        if failure is not None:
            raise failure


def _order(key: int, window: int, size: int) -> Indices:
    import numpy as np

    return permutation(derive_key(key, window), size)(np.arange(size, dtype=np.uint64))


def _batch(parts: list[Columns]) -> dict[str, Any]:
    return parts[0].join(parts).as_batch()
