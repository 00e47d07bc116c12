"""The lineage of `pack`, which cuts items: one is finished with when all its pieces are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

from .._engine import Position, StageContext, StageInput, position, tracker_for

Piece = tuple[int, int, int]  # the index of an input, and a start and a stop in its tokens


class PieceLineage:
    """Which pieces of which inputs went into each row that is not finished with.

    A position pins the inputs of which some pieces are finished with, and lists those pieces.
    """

    def __init__(self, context: StageContext, source: StageInput) -> None:
        self.sizes: dict[int, int] = {}  # of the inputs that are in a row
        self._context = context
        self._input = tracker_for(context, source)
        self._done: dict[int, list[list[int]]] = {}  # a start and a stop for each piece
        self._next = self._finished = context.first
        for index, (size, done) in enumerate(context.saved.get("partial", ()), source.first):
            self.sizes[index], self._done[index] = size, [list(each) for each in done]
        self.pinned_rows = [
            [(source.first + place, start, stop) for place, start, stop in row]
            for row in context.saved.get("pinned_rows", ())
        ]
        self._rows: dict[int, list[Piece]] = dict(enumerate(self.pinned_rows, context.first))
        self.left_over = [piece for index in self.sizes for piece in self._pieces_left(index)]
        self._next += len(self.pinned_rows)
        context.tracker = self

    def add(self, row: list[Piece]) -> None:
        self._rows[self._next] = row
        self._next += 1

    def drop(self, index: int) -> None:
        self._context.defer(partial(self._input.finish, (index,)))

    def finish(self, indices: Sequence[int]) -> None:
        self._finished += len(indices)
        whole = []
        for index, start, stop in (piece for row in indices for piece in self._rows.pop(row)):
            done = self._done.setdefault(index, [])
            if done and done[-1][1] == start:
                done[-1][1] = stop
            else:
                done.append([start, stop])
            if sum(stop - start for start, stop in done) == self.sizes[index]:
                del self._done[index], self.sizes[index]
                whole.append(index)
        self._input.finish(whole)

    def save(self, pinned: Sequence[int]) -> Position:
        rows = [self._rows[each] for each in pinned]
        inputs = sorted({*self._done, *(piece[0] for row in rows for piece in row)})
        places = {index: place for place, index in enumerate(inputs)}
        return position(
            self._finished,
            self._input.save(inputs),
            partial=[[self.sizes[index], self._done.get(index, [])] for index in inputs],
            pinned_rows=[[[places[index], *span] for index, *span in row] for row in rows],
        )

    def output_of(self, source: StageInput, index: int) -> int | None:
        rows = self._rows.copy().items()
        return next((row for row, pieces in rows if any(each[0] == index for each in pieces)), None)

    def _pieces_left(self, index: int) -> Iterator[Piece]:
        """Iterate over what is neither finished with nor in a pinned row, of a saved input."""
        pinned = [[*span] for row in self.pinned_rows for own, *span in row if own == index]
        start = 0
        for taken, after in sorted([*self._done[index], *pinned, [self.sizes[index]] * 2]):
            if taken > start:
                yield index, start, taken
            start = after
