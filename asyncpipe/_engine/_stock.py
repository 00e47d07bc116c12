"""A source in memory, as workers read it. It cannot block, wait or fail, and so needs no pass."""

from collections.abc import Iterator
from typing import Any, Self

from ._lockfree import Budget, Tap
from ._plan import StageNode
from .positions import Position, position


class Stock(Tap):
    def __init__(self, node: StageNode, budget: Budget, first: int, items: Iterator[Any]) -> None:
        super().__init__(budget, 2, items)
        self.first = first
        self._node = node
        node.is_buffered = True
        node.begin_pass(self)

    def buffered(self, least: int) -> Self:
        self.least = least
        return self

    def mark(self, index: int) -> Position:
        return position(index)

    def made_so_far(self) -> int:
        return self.taken + len(self.items)

    def stop(self) -> None:
        self._node.end_pass(self)
        self.abort()
