"""Views: a shuffle, shard, split, take or skip that works on the indices of a sequence.

A view needs no items, so a source that has views never loads an item that is not wanted.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from .._engine import (
    Indices,
    Position,
    derive_key,
    permutation,
)

Lookup = Callable[[Indices], Indices]
Origin = Callable[[int | None], tuple[object, ...]]  # `StageContext.origin`


@dataclass(frozen=True)
class SequenceView(abc.ABC):
    """Chooses and orders the indices of a sequence, or of the view before it."""

    name: ClassVar[str]  # of the method of `Pipeline` that adds it
    key: ClassVar[str]  # what states call it

    @abc.abstractmethod
    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        """Return the function from this view's indices to those of its `length` inputs."""

    def length(self, length: int) -> int:
        return length

    def for_cut(self, epoch: int, length: int) -> SequenceView:
        """Return the view as it is in the cut of that epoch, of `length` inputs."""
        return self

    @property
    def settings(self) -> dict[str, Any]:
        return {self.key: asdict(self)}


@dataclass(frozen=True)
class ShuffleView(SequenceView):
    """`shuffle()`: a permutation, which is another in each epoch."""

    seed: int | None

    name, key = "shuffle", "permute"

    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        # Not `context.key`, which covers later shards too: all ranks must agree on this order.
        draws = sum(isinstance(view, ShuffleView) for view in earlier)
        return permutation(derive_key(origin(self.seed), draws, shards_of(earlier)), length)


@dataclass(frozen=True)
class SliceView(SequenceView):
    """`take` or `skip`: the indices from `start` to `stop`."""

    start: int
    stop: int | None

    key = "slice"

    @property
    def name(self) -> str:  # type: ignore[override]
        return "skip" if self.stop is None else "take"

    def length(self, length: int) -> int:
        return len(range(length)[self.start : self.stop])

    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        return lambda indices: indices + self.start


@dataclass(frozen=True)
class ShardView(SequenceView):
    """`shard`: every `count`-th item. A rank that `pad` leaves short repeats its own last item."""

    count: int
    index: int
    remainder: str

    name, key = "shard", "share"

    def length(self, length: int) -> int:
        groups, rest = divmod(length, self.count)
        extra = {"keep": rest > self.index, "pad": rest > 0, "drop": False}[self.remainder]
        return groups + extra

    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        def choose(indices: Indices) -> Indices:
            chosen: Indices = indices * self.count + self.index
            if length < self.count:
                return chosen % length
            chosen[chosen >= length] -= self.count
            return chosen

        return choose


@dataclass(frozen=True)
class _ResumedShardView(ShardView):
    """A share of what other ranks have left: from output `first` on, of the inputs from `start`."""

    first: int
    start: int

    def length(self, length: int) -> int:
        return self.first + super().length(max(0, length - self.start))

    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        choose = super().bind(origin, earlier, length - self.start)
        return lambda indices: choose(indices - self.first) + self.start


@dataclass(frozen=True)
class PartView(SequenceView):
    """One part of `shard(parts=)`: every `count`-th item, of the order of the cut's epoch."""

    count: int
    index: int

    name, key = "shard", "part"

    def length(self, length: int) -> int:
        return len(range(self.index, length, self.count))

    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        return lambda indices: indices * self.count + self.index


@dataclass(frozen=True)
class EndlessPartView(PartView):
    """A part that is cut anew for each pass, and is dealt on from where the last pass ended.

    Otherwise the parts with one item less would go round sooner, and their items weigh more.
    """

    key = "endless_part"

    def for_cut(self, epoch: int, length: int) -> SequenceView:
        return PartView(self.count, (self.index - epoch * length) % self.count)


@dataclass(frozen=True)
class SplitView(SequenceView):
    """One share of a `split`: a range, in fractions, of a permutation that no epoch changes."""

    low: float
    high: float
    seed: int

    name, key = "split", "portion"

    def bounds(self, length: int) -> tuple[int, int]:
        return round(self.low * length), round(self.high * length)

    def length(self, length: int) -> int:
        return len(range(*self.bounds(length)))

    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        permute = permutation(derive_key("split", self.seed), length)
        start, _ = self.bounds(length)
        return lambda indices: permute(indices + start)


@dataclass(frozen=True)
class ChainMemberView(SequenceView):
    """Marks a sequence whose indices its chain chooses, through `PassConfig.picks`."""

    name, key = "chain", "picked"

    def bind(self, origin: Origin, earlier: tuple[SequenceView, ...], length: int) -> Lookup:
        return lambda indices: indices


def shards_of(views: tuple[SequenceView, ...]) -> tuple[tuple[int, int], ...]:
    return tuple(
        (view.count, view.index) for view in views if isinstance(view, ShardView | PartView)
    )


def rebased(views: tuple[SequenceView, ...], saved: Position) -> tuple[SequenceView, ...]:
    """Have the last share go on from the `base` that a resume on other ranks puts in a position."""
    if "base" not in saved:
        return views
    at, share = [(n, view) for n, view in enumerate(views) if isinstance(view, ShardView)][-1]
    moved = _ResumedShardView(share.count, share.index, share.remainder, *saved["base"])
    return (*views[:at], moved, *views[at + 1 :])


def base_of(saved: Position) -> dict[str, Any]:
    """Return the `base` of a saved position, if any: later positions must hold it too."""
    return {"base": saved["base"]} if "base" in saved else {}


def length_through(views: tuple[SequenceView, ...], length: int) -> int:
    for view in views:
        length = view.length(length)
    return length
