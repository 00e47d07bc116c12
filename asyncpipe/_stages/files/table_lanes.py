"""Takes a row from each open file in turn, as `ReadInTurn` does, but many rows at a time."""

from __future__ import annotations

from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._engine import Position, StageContext
from ..._errors import DataError
from ..._waiting import Stopped
from .digest import digest
from .list_files import Turn

if TYPE_CHECKING:
    from ..._formats import Block, Columns, Cursor, ParquetColumns
    from ..._storage import File, Storage


class Taken(NamedTuple):
    rows: Columns | None
    order: Any  # the indices of the rows as they are due, or None if they stand so
    failure: BaseException | None  # which is due after them


@dataclass(eq=False)
class _Lane:
    """A file. Its next row is `used` rows after `cursor`, and `left` more are in `block`."""

    number: int
    blocks: Generator[Block, None, None]
    cursor: Cursor | None
    block: Columns | None = None
    used: int = 0
    left: int = 0

    def refill(self) -> bool:
        if (found := next(self.blocks, None)) is not None:
            self.block, self.cursor = found.records[0], found.cursor
            self.used, self.left = 0, found.records[0].size
        return found is not None


@dataclass
class _Share:
    """The rows that one block has given: the first, and their places among all that were taken."""

    start: int
    places: list[range] = field(default_factory=list)


class Lanes:
    """The files of a pass. One that ends passes its turn, and the next file goes to the back."""

    def __init__(
        self,
        context: StageContext,
        storage: Storage,
        format: ParquetColumns,
        width: int,
        skips: bool,
    ) -> None:
        self._here, self._storage, self._format = context, storage, format
        self._width, self._skips = width, skips
        self._source = context.input()
        self._turns = iter(self._source)
        self._unread: int = context.saved.get("unread", 0)
        self._taken: int = context.saved.get("rows", 0)
        self._layout: str | None = context.saved.get("layout")  # a digest of the columns' names
        self._names: set[str] = set()
        saved = dict(context.saved.get("lanes", ()))
        begun = islice(self._turns, self._unread - self._source.first)
        turns = {turn.number: turn for turn in begun if turn.number in saved}
        # Starting with the one whose turn it is.
        self._open = deque(self._lane(turns[number], cursor) for number, cursor in saved.items())

    def place(self) -> Position:
        """What `context.saved` must hold to go on from here."""
        after = self._format.after
        lanes = [
            [each.number, each.cursor and after(each.cursor, each.used)] for each in self._open
        ]
        return {"lanes": lanes, "unread": self._unread, "rows": self._taken, "layout": self._layout}

    def mark(self, place: Position) -> Position | None:
        return self._source.mark_oldest(sorted([*dict(place["lanes"]), place["unread"]]))

    def take(self, count: int) -> Taken:
        """Take fewer rows only at the end, or before a failure."""
        shares: dict[Columns, _Share] = {}
        first = self._taken
        try:
            while (done := self._taken - first) < count and self._is_ready():
                self._deal(shares, done, count - done)
        except Exception as error:
            return Taken(*self._gather(shares), error)
        return Taken(*self._gather(shares), None)

    def close(self) -> None:
        while self._open:
            self._open.pop().blocks.close()

    def _is_ready(self) -> bool:
        """See to it that the lane whose turn it is has a row, if any is left."""
        while True:
            for turn in islice(self._turns, self._width - len(self._open)):
                self._open.append(self._lane(turn, None))
                self._unread += 1
            if not self._open or self._open[0].left or self._open[0].refill():
                return bool(self._open)
            self._open.popleft()

    def _deal(self, shares: dict[Columns, _Share], done: int, most: int) -> None:
        """Go round until it is the turn of a lane that has no row at hand."""
        width = len(self._open)
        count = min(most, *(lane.left * width + turn for turn, lane in enumerate(self._open)))
        for turn, lane in enumerate(islice(self._open, count)):
            assert lane.block is not None
            places = range(done + turn, done + count, width)
            shares.setdefault(lane.block, _Share(lane.used)).places.append(places)
            lane.used, lane.left = lane.used + len(places), lane.left - len(places)
        self._open.rotate(-(count % width))
        self._taken += count

    def _gather(self, shares: dict[Columns, _Share]) -> tuple[Columns | None, Any]:
        import numpy as np

        parts = [
            block.part(share.start, share.start + sum(map(len, share.places)))
            for block, share in shares.items()
        ]
        rows, order = parts[0].join(parts) if parts else None, None
        if len(parts) > 1 and self._width > 1:
            ranges = (each for share in shares.values() for each in share.places)
            places = np.concatenate(
                [np.arange(each.start, each.stop, each.step) for each in ranges]
            )
            order = np.empty_like(places)
            order[places] = np.arange(len(places))
        return rows, order

    def _lane(self, turn: Turn, cursor: Cursor | None) -> _Lane:
        return _Lane(turn.number, self._blocks(turn, cursor), cursor)

    def _blocks(self, turn: Turn, cursor: Cursor | None) -> Generator[Block, None, None]:
        from ..._storage import StoppedError

        context, failure = self._here, None
        try:
            # Among the files after one that a resume opens again are some that it has finished.
            file = turn.file(
                self._storage, max(0, context.saved.get("unread", 0) - turn.number - 1)
            )
            with closing(self._format.read(file, cursor)) as blocks:
                for block in blocks:
                    context.check()
                    if not isinstance(block, DataError):
                        self._check_names(file, block)
                        yield block
                    elif not self._skips:
                        raise block
                    elif not context.skip(block, self._taken):
                        failure = block
                        break
        except StoppedError:
            raise Stopped from None
        except Exception as error:
            raise context.blame(error)  # noqa: B904
        if failure is not None:
            raise failure

    def _check_names(self, file: File, block: Block) -> None:
        """This is never skipped: the odd file may be the first, and all the others be lost."""
        if (names := block.records[0].by_name.keys()) == self._names:
            return
        if self._layout not in (None, layout := digest(sorted(names))):
            odd = f"only one side has {sorted(names ^ self._names)}" if self._names else None
            raise DataError(
                f"{file.path} does not have the columns of the files before it "
                f"({odd or f'it has {list(names)}'}), and batches need the same in all: name "
                "those that they share with columns=",
                file.path,
                0,
            )
        self._layout, self._names = layout, set(names)
