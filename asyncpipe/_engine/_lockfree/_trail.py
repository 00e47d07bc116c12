"""A stage's notes for resume."""

from collections import deque
from typing import Generic, TypeVar

T = TypeVar("T")


class PositionLog(Generic[T]):
    """What a stage has to remember about its past, since it runs ahead of what was delivered.

    The stage's thread adds to it while another looks up ever later indices.
    """

    def __init__(self, index: int, entry: T) -> None:
        self._entries = deque(((index, entry),))

    def add(self, index: int, entry: T) -> None:
        """Record what holds once there have been `index` outputs."""
        if self._entries[-1][0] == index:
            self._entries[-1] = index, entry
        else:
            self._entries.append((index, entry))

    def at(self, index: int) -> tuple[int, T]:
        """Return the last entry up to `index`, with the outputs since. Forget those before it."""
        entries = self._entries
        while len(entries) > 1 and entries[1][0] <= index:
            entries.popleft()
        since, entry = entries[0]
        return index - since, entry
