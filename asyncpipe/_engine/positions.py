"""Positions: where a pass is, as JSON from which it can resume.

Items carry no tags. Each stage maps the index of an output to the positions of its inputs.
"""

import json
from collections import deque
from typing import Any, Generic, NamedTuple, TypeVar

from .free_threading import atomic

T = TypeVar("T")

Position = dict[str, Any]


def position(index: int, *inputs: Position | None, **details: Any) -> Position:
    """Say where a stage is: its count of outputs, its inputs' positions, and its own details."""
    return {"index": index, "inputs": list(inputs), **details}


def input_index(saved: Position) -> int:
    """Return the index of the next item of the first input, at a position."""
    before = saved["inputs"][0] if saved["inputs"] else None
    return int(before["index"]) if before else 0


def copy_position(original: Position | None) -> Position | None:
    """Copy a position, whose lists the stages may go on changing. `deepcopy` recurses too deep."""
    copied: Position | None = json.loads(json.dumps(original))
    return copied


class Replay(NamedTuple):
    """A resumed stage reads its input again up to `end`, but needs only the items it is `owed`."""

    end: int = 0
    owed: frozenset[int] = frozenset()

    def spares(self, index: int) -> bool:
        """Whether the item will be thrown away, so that nobody has to compute it."""
        return index < self.end and index not in self.owed


NO_REPLAY = Replay()


class PositionLog(Generic[T]):
    """A stage's notes on its own past, by the count of its outputs.

    A stage runs ahead of what has been delivered, so it is asked for positions that it has passed.
    The stage's thread adds notes while another thread looks up ever later indices.
    """

    def __init__(self, index: int, note: T, *, is_read: bool = True) -> None:
        self._notes = deque(((index, note),), None if is_read else 1)

    @atomic
    def add(self, index: int, note: T) -> None:
        """Record what holds once there have been `index` outputs."""
        if self._notes[-1][0] == index:
            self._notes[-1] = index, note
        else:
            self._notes.append((index, note))

    @atomic
    def at(self, index: int) -> tuple[int, T]:
        """Return the outputs since the last note up to `index`, and that note. Drop older ones."""
        notes = self._notes
        while len(notes) > 1 and notes[1][0] <= index:
            notes.popleft()
        since, note = notes[0]
        return index - since, note
