"""Where a `flat_map` or `interleave` is: which inputs it is expanding, and how far each has come.

In a fixed order that is one input, and a position in its iterable. Where the order varies, any
number of inputs may have had some of their outputs delivered.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

from .._engine import (
    Position,
    PositionLog,
    StageContext,
    StageInput,
    StreamLineage,
    Unfinished,
    position,
    take_again,
    tracker_for,
)
from .resuming import SparsePositions

Mark = Callable[[int], Position | None]
OpenFor = Callable[[int, Any], Awaitable[StageInput]]  # the iterable for an input's index and item


def expansions_of(
    context: StageContext, source: StageInput
) -> OrderedExpansions | ExpansionLineage:
    return (ExpansionLineage if context.is_tracked else OrderedExpansions)(context, source)


class OrderedExpansions:
    """Locates a `flat_map` whose order is fixed. `ExpansionLineage` has the same methods."""

    def __init__(self, context: StageContext, source: StageInput) -> None:
        self.reopened: dict[int, StageInput] = {}
        self._given = context.first  # the outputs of the inputs before the current one
        self._saved = saved = context.saved.get("inner")
        self._source = source
        self._log: PositionLog[tuple[int, int, Mark]] = PositionLog(
            self._given, (source.first, 0, lambda _: saved)
        )
        context.locate = SparsePositions(self._place, source, lambda: self._given).locate

    async def read_pinned_with(self, open_for: OpenFor) -> list[Any] | None:
        """Return the outputs that must come first, or `None` if the stage must end."""
        return []

    def start_of(self, index: int) -> tuple[Position | None, int]:
        """Where an input's iterable resumes, and the number that its randomness goes by."""
        return self._saved if index == self._source.first else None, index

    def takes_list(self, index: int, length: int) -> bool:
        """Account for an input's whole list at once, or return false if that cannot be done."""
        if self._saved is not None and index == self._source.first:
            return False
        self._log.add(self._given, (index, 0, position))
        self._given += length
        return True

    def begin(self, index: int, stream: StageInput) -> None:
        self._log.add(self._given, (index, stream.first, stream.mark))

    def pass_on(self, index: int, chunk: Iterable[Any]) -> Iterable[Any]:
        return chunk

    def end_of(self, index: int, stream: StageInput) -> None:
        self._given += stream.count - stream.first

    def end_of_input(self) -> None:
        """Move past the last input, so that a resume after a drain does not expand it again."""
        if self._source.count > self._source.first:
            self._log.add(self._given, (self._source.count, 0, lambda _: None))

    def _place(self, index: int) -> tuple[int, dict[str, Any]]:
        since, (expanding, first, mark) = self._log.at(index)
        return expanding, {"inner": mark(first + since)}


class ExpansionLineage(StreamLineage):
    """An input is finished with once its iterable has ended, and all that it gave is finished with.

    A position pins the inputs of which only a part is, and holds a position in each one's iterable.
    """

    def __init__(self, context: StageContext, source: StageInput) -> None:
        saved = dict(enumerate(context.saved.get("partial", ()), source.first))
        super().__init__(context, saved)
        self._stage_context, self._source = context, source
        self._resumed = range(source.first, source.first + len(saved))
        self._input = tracker_for(context, source)
        numbers = context.saved.get("numbers")
        self._numbers_of_inputs = Unfinished.load(numbers) if numbers else Unfinished(source.first)
        context.tracker = self

    async def read_pinned_with(self, open_for: OpenFor) -> list[Any] | None:
        if not self.pinned_outputs:
            return []
        items = await take_again(
            self._stage_context, self._source, len(self._resumed), give_back=True
        )
        if items is None:
            return None
        return await self.reopen_pinned(lambda key: open_for(key, items[key - self._resumed.start]))

    def start_of(self, index: int) -> tuple[Position | None, int]:
        return self.saved_for(index), self._numbers_of_inputs.number(index)

    def takes_list(self, index: int, length: int) -> bool:
        return False

    def end_of(self, index: int, stream: StageInput) -> None:
        self.end(index)

    def end_of_input(self) -> None:
        pass

    def save(self, pinned: Sequence[int]) -> Position:
        needed = set(map(self.key_of, pinned))
        partial = [key for key in self.kept() if key in needed or self.has_finished_any(key)]
        inner, details = self.save_streams(partial, pinned)
        numbers = self._numbers_of_inputs.save(partial)
        return position(
            self.finished, self._input.save(partial), partial=inner, numbers=numbers, **details
        )

    def output_of(self, source: StageInput, index: int) -> int | None:
        return self.first_output_from(index)

    def forget(self, key: int) -> None:
        super().forget(key)
        self._numbers_of_inputs.finish((key,))
        self._input.finish((key,))
