"""Stages that need only the indices of a sequence source, and so never load an unwanted item."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol, cast

from .._engine import (
    Indices,
    Order,
    Placement,
    Position,
    Stage,
    StageTraits,
    derive_key,
    permutation,
)

Lookup = Callable[[Indices], Indices]
Origin = Callable[[int | None], tuple[object, ...]]  # `StageContext.origin`


@dataclass(frozen=True)
class View(abc.ABC):
    @abc.abstractmethod
    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        """Return the function from this view's indices to those of its `length` inputs."""

    def length(self, length: int) -> int:
        return length

    @property
    def name(self) -> str:
        """That of the method which adds it."""
        return type(self).__name__.lower()

    @property
    def settings(self) -> dict[str, Any]:
        return {type(self).__name__.lower(): asdict(self)}


@dataclass(frozen=True)
class Permute(View):
    seed: int | None

    name = "shuffle"

    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        # Not `context.key`, which covers later shards too: all ranks must agree on this order.
        draws = sum(isinstance(view, Permute) for view in earlier)
        return permutation(derive_key(origin(self.seed), draws, shards_of(earlier)), length)


@dataclass(frozen=True)
class Slice(View):
    start: int
    stop: int | None

    @property
    def name(self) -> str:
        return "skip" if self.stop is None else "take"

    def length(self, length: int) -> int:
        return len(range(length)[self.start : self.stop])

    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        return lambda indices: indices + self.start


@dataclass(frozen=True)
class Share(View):
    """Every `count`-th item. A rank that `pad` leaves short repeats its own last item."""

    count: int
    index: int
    remainder: str

    def length(self, length: int) -> int:
        groups, rest = divmod(length, self.count)
        extra = {"keep": rest > self.index, "pad": rest > 0, "drop": False}[self.remainder]
        return groups + extra

    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        def choose(indices: Indices) -> Indices:
            chosen: Indices = indices * self.count + self.index
            if length < self.count:
                return chosen % length
            chosen[chosen >= length] -= self.count
            return chosen

        return choose


@dataclass(frozen=True)
class _Rebased(Share):
    """A share of what other ranks have left: from output `first` on, of the inputs from `start`."""

    first: int
    start: int

    def length(self, length: int) -> int:
        return self.first + super().length(max(0, length - self.start))

    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        choose = super().bind(origin, earlier, length - self.start)
        return lambda indices: choose(indices - self.first) + self.start


@dataclass(frozen=True)
class Part(View):
    """Every `count`-th item, of an order that stays the same in all passes of a `Parts` stage."""

    count: int
    index: int

    def length(self, length: int) -> int:
        return len(range(self.index, length, self.count))

    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        return lambda indices: indices * self.count + self.index


@dataclass(frozen=True)
class Portion(View):
    """A part of a `split`: a range, in fractions, of a permutation that no epoch changes."""

    low: float
    high: float
    seed: int

    name = "split"

    def bounds(self, length: int) -> tuple[int, int]:
        return round(self.low * length), round(self.high * length)

    def length(self, length: int) -> int:
        return len(range(*self.bounds(length)))

    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        permute = permutation(derive_key("split", self.seed), length)
        start, _ = self.bounds(length)
        return lambda indices: permute(indices + start)


@dataclass(frozen=True)
class Picked(View):
    """Marks a source that is read by `PassConfig.picks`, and so cannot simply be iterated."""

    def bind(self, origin: Origin, earlier: tuple[View, ...], length: int) -> Lookup:
        return lambda indices: indices


class Seekable(Protocol):
    def viewed(self, view: View) -> Stage: ...


def shards_of(views: tuple[View, ...]) -> tuple[tuple[int, int], ...]:
    return tuple((view.count, view.index) for view in views if isinstance(view, Share | Part))


def rebased(views: tuple[View, ...], saved: Position) -> tuple[View, ...]:
    """Have the last share go on from the `base` that a resume on other ranks puts in a position."""
    if "base" not in saved:
        return views
    at, share = [(n, view) for n, view in enumerate(views) if isinstance(view, Share)][-1]
    moved = _Rebased(share.count, share.index, share.remainder, *saved["base"])
    return (*views[:at], moved, *views[at + 1 :])


def base_of(saved: Position) -> dict[str, Any]:
    """What the later positions of such a pass must hold too."""
    return {"base": saved["base"]} if "base" in saved else {}


def length_through(views: tuple[View, ...], length: int) -> int:
    for view in views:
        length = view.length(length)
    return length


def traits_through(views: tuple[View, ...], runs: Placement = Placement.IN_THREAD) -> StageTraits:
    seeds = tuple(view.seed for view in views if isinstance(view, Permute))
    return StageTraits(
        runs,
        Order.by_seeds(*seeds),
        is_source=True,
        seekable=True,
        seeds=seeds,
        shards=shards_of(views),
    )


def beneath(stage: Stage, view: View) -> Stage | None:
    """Return `stage` with `view` applied to its sequence source's indices, if it can be."""
    traits = stage.traits
    if traits.seekable:
        return cast(Seekable, stage).viewed(view)
    # A take or skip after a map still makes the calls.
    if (
        not traits.one_to_one
        or traits.counts
        or (isinstance(view, Slice) and not traits.kept_ready)
    ):
        return None
    source = beneath(stage.inputs[0], view)
    return None if source is None else replace(stage, inputs=(source,))
