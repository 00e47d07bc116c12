"""The plan of a run: a node for each use of a stage, holding what outlasts a single pass."""

from __future__ import annotations

import contextlib
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

from .._waiting import Stopped
from ._stage import Stage

if TYPE_CHECKING:
    from ._stream import Stream

T = TypeVar("T")


class Stopwatch:
    """Adds up the time of any number of overlapping activities, finished or not."""

    def __init__(self, running: int = 0) -> None:
        self._total, self.running = 0.0, 0
        self.change(running)

    def change(self, count: int) -> None:
        """Start `count` activities, or end as many if it is negative."""
        moment = count * perf_counter()
        self._total -= moment
        self.running += count

    def read(self) -> float:
        now = perf_counter()
        return self._total + self.running * now

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        self.change(-1)
        try:
            yield
        finally:
            self.change(+1)

    def __enter__(self) -> None:
        self.change(+1)

    def __exit__(self, *exc_info: object) -> None:
        self.change(-1)


class Node:
    def __init__(self, stage: Stage, branch: tuple[int, ...] = ()) -> None:
        self.stage = stage
        self.name = stage.name
        self.branch = branch  # which input was followed at each fork, from the consumer up
        self.downstream: Node | None = None
        forks = len(stage.inputs) > 1
        self.inputs = [
            Node(each, (*branch, number) if forks else branch)
            for number, each in enumerate(stage.inputs)
        ]
        for node in self.inputs:
            node.downstream = self
        self.draws: int = len(stage.seeds) + sum(node.draws for node in self.inputs)
        self.shards: tuple[tuple[int, int], ...] = (
            *(shard for node in self.inputs for shard in node.shards),
            *stage.own_shards,
        )

        self.passes: set[Stream] = set()  # those under way
        self.items = 0  # of the passes that are over
        self.errors = 0
        self.has_own_thread = False
        self.worked = 0.0  # seconds in its generator and in those fused before it
        self.offloaded = 0.0  # seconds moved here from the stage whose workers did its part
        self.calls = Stopwatch()
        self.slots = Stopwatch(max(1, stage.workers))
        self.starved = Stopwatch()
        self.blocked = Stopwatch()

        self._lock = threading.RLock()
        self._kept: dict[object, Any] = {}
        self._closers: list[Callable[[], None]] | None = []

    def walk(self) -> Iterator[Node]:
        """Yield every node up to this one, sources first."""
        for node in self.inputs:
            yield from node.walk()
        yield self

    def fused_names(self) -> list[str]:
        """Name the stages that share this one's thread."""
        fused = [] if self.stage.workers else self.inputs
        before = [node for node in fused if not (node.stage.workers or node.stage.prefetches)]
        return [*(name for node in before for name in node.fused_names()), self.name]

    def keep(self, key: object, make: Callable[[], T]) -> T:
        """Make something on first use, and return the same in every later pass."""
        if key not in self._kept:
            self._kept.setdefault(key, make())
        kept: T = self._kept[key]
        return kept

    def close_later(self, close: Callable[[], None]) -> None:
        """Have `close` called, off the loop, when the run is done with this node."""
        with self._lock:
            if self._closers is None:
                raise Stopped
            self._closers.append(close)

    def take_closers(self) -> list[Callable[[], None]]:
        with self._lock:
            closers, self._closers = self._closers or [], None
        return closers


def plan(stage: Stage) -> Node:
    """Make the nodes for a pipeline, with names that tell them apart."""
    root = Node(stage)
    uses: Counter[str] = Counter()
    for node in root.walk():
        uses[node.name] += 1
        if uses[node.name] > 1:
            node.name = f"{node.name}#{uses[node.name]}"
    return root
