"""What every stage is: an immutable description that knows how to make one pass."""

from __future__ import annotations

import abc
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

from .._coordination._functions import name_of
from .._queues._handoff import Handoff

if TYPE_CHECKING:
    from ._plan import Node
    from ._stream import Stream

T = TypeVar("T")

Items = Generator[Any, None, None]
Position = dict[str, Any]


class Chunks(NamedTuple):
    """A stage's items, many at a time. The engine flattens them without running Python code."""

    chunks: Generator[Iterable[Any], None, None]


@dataclass(frozen=True, eq=False, repr=False)
class Stage(abc.ABC):
    inputs: tuple[Stage, ...]

    kind: ClassVar[str]

    @abc.abstractmethod
    def start(self, here: Stream) -> Items | Chunks | Handoff:
        """Begin a pass, from `here.saved` on, without blocking.

        Most stages are generators. They pull from `here.input()`, and so run fused with their
        neighbours in one thread. The others start workers, and return the queue that those fill.
        Either way a stage sets `here.locate`, which says how to resume after n of its outputs.
        """

    @property
    def name(self) -> str:
        return self.kind

    @property
    def settings(self) -> dict[str, Any]:
        """What decides the output, as JSON. A state fits only a stage with the same settings."""
        return {}

    @property
    def length(self) -> float | None:
        """The number of outputs: `math.inf` if endless, `None` if unknown."""
        return None

    @property
    def is_timing_dependent(self) -> bool:
        return False

    @property
    def has_unseeded_order(self) -> bool:
        return False

    @property
    def seeds(self) -> tuple[int | None, ...]:
        """One for each random stream of the stage's. Counting them keeps equal seeds apart."""
        return ()

    @property
    def own_shards(self) -> tuple[tuple[int, int], ...]:
        return ()

    @property
    def own_entropy(self) -> tuple[int, ...]:
        """Randomness that the stage keeps from one run to the next, and a state must record."""
        return ()

    @property
    def workers(self) -> int:
        """How many calls run at once, or 0 for a stage that is a generator."""
        return 0

    @property
    def prefetches(self) -> int:
        """How many outputs a thread of the stage's own keeps ready, if that is its purpose."""
        return 0

    @property
    def remote_place(self) -> object:
        """Where the stage runs, if that is another process whose job later stages may join."""
        return None

    def can_follow(self, place: object) -> bool:
        """Return whether the stage can join the job of the one before it."""
        return self.remote_place == place

    def beneath(self, view: Any) -> Stage | None:
        """Return this stage with `view` applied to its sequence source's indices, if it can be."""
        return None

    def walk(self) -> Iterator[Stage]:
        """Yield every stage up to this one, sources first."""
        for stage in self.inputs:
            yield from stage.walk()
        yield self


class Prepared(Stage):
    """A stage that depends on the world outside: a state fits only while that stays the same."""

    @abc.abstractmethod
    def fingerprint(self, node: Node) -> dict[str, Any]:
        """Look at the world, once a run and off the loop, and describe it as JSON."""


class Described:
    """The base of `Pipeline`, so that stages can recognise one without importing it."""

    _stage: Stage


def called(kind: str, fn: object) -> str:
    """Name a stage after its function, if that has a name."""
    return kind if (name := name_of(fn)) == "<lambda>" else f"{kind}({name})"


def position(index: int, *inputs: Position | None, **details: Any) -> Position:
    """Say where a stage is: its count of outputs, its inputs' positions, and its own details."""
    return {"index": index, "inputs": list(inputs), **details}


class Trail(Generic[T]):
    """What a stage has to remember about its past, since it runs ahead of what was delivered.

    The stage's thread adds to it while another looks up ever later indices.
    """

    def __init__(self, index: int, entry: T) -> None:
        self._entries = deque([(index, entry)])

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
