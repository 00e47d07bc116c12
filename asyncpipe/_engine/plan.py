"""The plan of a run: a node for each use of a stage, holding what outlasts a single pass."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

from .._waiting import RLock, clock
from .free_threading import atomic
from .stage import Order, Placement, Stage

T = TypeVar("T")

_SEEDS_OF_A_MIXTURE = 1 << 20  # more than any of its inputs has, so that no later key is theirs


class Stopwatch:
    """Adds up the time of any number of overlapping activities, finished or not."""

    running = 0
    _total = 0.0

    @atomic
    def change(self, count: int) -> None:
        """Start `count` activities, or end as many if it is negative."""
        moment = count * clock()
        self._total -= moment
        self.running += count

    @atomic
    def read(self, now: float) -> float:
        return self._total + self.running * now

    def instead_of(self, other: Stopwatch) -> _StopwatchSwitch:
        """Within the block, one activity of `other` counts for this stopwatch."""
        return _StopwatchSwitch(other, self)

    def __enter__(self) -> None:
        self.change(+1)

    def __exit__(self, *exc_info: object) -> None:
        self.change(-1)


class _StopwatchSwitch:
    """Moves one activity to another stopwatch for the length of a block."""

    __slots__ = ("_away", "_to")

    def __init__(self, away: Stopwatch, to: Stopwatch) -> None:
        self._away, self._to = away, to

    def __enter__(self) -> None:
        self._away.change(-1)
        self._to.change(+1)

    def __exit__(self, *exc_info: object) -> None:
        self._to.change(-1)
        self._away.change(+1)


class ItemCounter(Protocol):
    """A pass under way, which a node asks for its count of outputs."""

    def made_so_far(self) -> int: ...


class StageNode:
    """One use of a stage in a run: its name, its statistics, and what all its passes share."""

    errors = retries = 0
    is_tracked = False  # it, or a stage before it, needs to hear which items are finished with
    is_unordered = False  # and that gives its positions too, as no resume could replay it
    redelivers = False  # it resumes a `ReplayEdge`
    is_buffered = False  # whether a queue follows it, rather than a stage in the same thread
    worked = 0.0  # seconds in its generator and in those fused before it
    offloaded = 0.0  # seconds moved here from the stage whose workers did its part
    added_workers = Stopwatch()  # never started: a tuner gives the node one of its own
    _streams: tuple[int, tuple[tuple[int, int], ...]] | None = None
    _items = 0  # of the passes that are over

    def __init__(
        self,
        stage: Stage,
        branch: tuple[int | str, ...] = (),
        part: int | None = None,
        shared: dict[object, Any] | None = None,
    ) -> None:
        self._shared = shared = {} if shared is None else shared
        self.stage = stage
        self.name = stage.name
        self.traits = traits = stage.traits
        self.branch = branch  # which input was followed at each fork, from the consumer up
        self.part = part
        self.inputs: list[StageNode] = []
        self.is_source = not stage.inputs if traits.is_source is None else traits.is_source
        self.has_tasks = traits.runs is Placement.IN_TASK
        # Whether its items can reach a reader on the loop without a thread between.
        self.never_blocks = traits.runs is not Placement.IN_THREAD
        # A source can only be read again, or else cannot be saved at all.
        if (traits.order is Order.TIMING and not self.is_source) or stage.acknowledges:
            self.is_tracked = self.is_unordered = True
        elif traits.tracks:
            self.is_tracked = True
        for number, each in enumerate(stage.inputs):
            if traits.parts:  # by a number that is the same on any rank
                own = traits.parts[number]
                self.connect(StageNode(each, (*branch, own), own, shared))
            elif stage.input_names:  # by a name that stays when other inputs come or go
                self.connect(StageNode(each, (*branch, stage.input_names[number]), part, shared))
            else:
                fork = (*branch, number) if len(stage.inputs) > 1 else branch
                self.connect(StageNode(each, fork, part, shared))

        self.calls = Stopwatch()  # in the user's code, for workers and for stages on the loop
        self.starved = Stopwatch()
        self.blocked = Stopwatch()

        self._lock = RLock()
        self._passes: set[ItemCounter] = set()  # those under way
        self._kept: dict[object, Any] = {}

    def connect(self, node: StageNode) -> None:
        """Add an input."""
        self.inputs.append(node)
        if node.is_tracked:
            self.is_tracked = True
            self.is_unordered |= node.is_unordered
        self.never_blocks &= node.never_blocks or self.has_tasks

    def behind(self, stage: Stage) -> StageNode:
        """Make a node that reads this one, for a stage that the engine adds and nobody sees."""
        node = StageNode(stage, self.branch, self.part, self._shared)
        node.name = self.name
        node.connect(self)
        return node

    @property
    def concurrency(self) -> int:
        return (self.traits.workers or 1) + self.added_workers.running

    @property
    def streams(self) -> tuple[int, tuple[tuple[int, int], ...]]:
        """What sets its random numbers apart: the count of seeds up to here, and the shards."""
        if self._streams is not None:
            return self._streams
        seeds, shards = 0, cast("tuple[tuple[int, int], ...]", ())
        for node in self.inputs:
            more_seeds, more_shards = node.streams
            seeds, shards = seeds + more_seeds, shards + more_shards
        if self.stage.input_names:  # later stages keep their numbers when inputs come or go
            seeds, shards = _SEEDS_OF_A_MIXTURE, tuple(sorted(set(shards)))
        self._streams = seeds + len(self.traits.seeds), shards + self.traits.shards
        return self._streams

    def walk(self) -> list[StageNode]:
        """List every node up to this one, sources first."""
        nodes, unseen = [], [self]
        while unseen:
            nodes.append(node := unseen.pop())
            unseen += node.inputs
        return nodes[::-1]

    def fused_names(self) -> list[str]:
        """Name the stages that share this one's thread."""
        names = []
        for node in () if self.traits.workers else self.inputs:
            if not (node.traits.workers or node.traits.kept_ready):
                names += node.fused_names()
        return [*names, self.name]

    def keep(self, key: object, make: Callable[[], T]) -> T:
        """Make something on first use, and return the same in every later pass."""
        if key not in self._kept:
            self._kept.setdefault(key, make())
        kept: T = self._kept[key]
        return kept

    def forget(self, key: object) -> None:
        self._kept.pop(key, None)

    def share(self, key: object, make: Callable[[], T]) -> T:
        """`keep`, for all nodes of the plan. It blocks while another thread makes the same."""
        shared = self._shared
        if key not in shared:
            with shared.setdefault((threading.Lock, key), threading.Lock()):
                if key not in shared:
                    shared[key] = make()
        found: T = shared[key]
        return found

    @atomic
    def count_error(self) -> None:
        self.errors += 1

    @atomic
    def count_retry(self) -> None:
        self.retries += 1

    def begin_pass(self, counter: ItemCounter) -> None:
        self._passes.add(counter)

    def end_pass(self, counter: ItemCounter) -> int:
        """Return how many items the pass has made."""
        with self._lock:
            made = counter.made_so_far()
            if counter in self._passes:
                self._passes.remove(counter)
                self._items += made
        return made

    def items(self) -> int:
        with self._lock:
            return self._items + sum(each.made_so_far() for each in self._passes.copy())


def plan(stage: Stage) -> list[StageNode]:
    """List the nodes for a pipeline, the consumer's last.

    Their names tell them apart, but for the copies of one stage in a rank's parts.
    """
    return _named(StageNode(stage), {}, "")


def _named(node: StageNode, uses: dict[str, int], prefix: str) -> list[StageNode]:
    nodes, before = [], uses.copy() if node.traits.parts else None
    names = node.stage.input_names
    for number, each in enumerate(node.inputs):
        own_uses = uses if before is None or not number else before.copy()
        nodes += _named(each, own_uses, f"{prefix}{names[number]}/" if names else prefix)
    node.name = prefix + node.name
    uses[node.name] = count = uses.get(node.name, 0) + 1
    if count > 1:
        node.name = f"{node.name}#{count}"
    nodes.append(node)
    return nodes
