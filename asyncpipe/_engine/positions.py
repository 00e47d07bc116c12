"""Where a pass is. Items carry no tags: each stage maps an output's index to its inputs' places."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

Position = dict[str, Any]

_FAR_BEHIND = 1 << 16


def position(index: int, *inputs: Position | None, **details: Any) -> Position:
    """Say where a stage is: its count of outputs, its inputs' positions, and its own details."""
    return {"index": index, "inputs": list(inputs), **details}


class Replay(NamedTuple):
    """A resumed stage reads its input again up to `end`, but needs only what it still owes."""

    end: int = 0
    owed: frozenset[int] = frozenset()

    def spares(self, index: int) -> bool:
        return index < self.end and index not in self.owed


NO_REPLAY = Replay()


class Bookmark:
    """Asks a pass for its position at ever later indices."""

    _pinned: Mapping[int, Position | None] = {}

    def __init__(self, saved: Position | None, first: int) -> None:
        self.marked = first
        self.locate: Callable[[int], Position | None] | None = None  # until the stage has begun
        self._saved = saved

    def mark(self, index: int) -> Position | None:
        self.marked = index
        return self._saved if self.locate is None else self.locate(index)

    def mark_oldest(self, held: Sequence[int], count: int) -> Position | None:
        """Those far behind get a copy of their position, so that the pass can forget its past."""
        pinned = {index: self._pinned[index] for index in held if index in self._pinned}
        self._pinned = pinned
        for index in held:
            if index not in pinned:
                found = self.mark(min(index, count))
                if count - index < _FAR_BEHIND:
                    return pinned.get(held[0], found)
                pinned[index] = copy.deepcopy(found)
        return pinned[held[0]]
