"""Where items come from: sequences, iterables, async iterables, queues and functions."""

from __future__ import annotations

import inspect
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Callable,
    Iterable,
    Iterator,
    Mapping,
    MappingView,
    Set,
)
from dataclasses import dataclass, field, replace
from itertools import islice, repeat
from typing import Any

import anyio

from ..._coordination._crew import is_unwinding
from ..._errors import CheckpointError
from ..._queues import Queue
from ..._queues._handoff import Handoff
from ..._waiting import take_turns
from .._random import in_blocks
from .._stage import Chunks, Described, Items, Stage, position
from .._stream import Stream
from .views import Permute, View, shards_of

_CLEANUP_SECONDS = 2.5  # for an async generator's `finally`; just under the run's grace period


def stage_for(x: Any) -> Stage:
    """Make the source stage that suits `x`."""
    kind = type(x)
    if isinstance(x, Described):
        return x._stage
    if isinstance(x, str | bytes | bytearray):
        raise TypeError(f"source got one {kind.__name__}: pass [x], or read a file with read_lines")
    if isinstance(x, Mapping):
        raise TypeError("source got a mapping: pass its .keys(), .values() or .items()")
    if hasattr(kind, "columns") and (hasattr(kind, "iloc") or hasattr(kind, "iter_rows")):
        raise TypeError("source got a data frame: pass its rows, as in frame.to_dict('records')")
    if hasattr(kind, "iloc"):  # a pandas Series, whose [] goes by label
        return Iterated((), x)
    streams = any(base.__name__ == "IterableDataset" for base in kind.__mro__)
    if hasattr(kind, "__len__") and hasattr(kind, "__getitem__") and not streams:
        return Indexed((), x)
    if isinstance(x, AsyncIterable) or inspect.isasyncgenfunction(x):
        return AsyncIterated((), x)
    if isinstance(x, Iterable):
        return Iterated((), x)
    if callable(x):
        return Made((), x)
    raise TypeError(
        "source takes a sequence, an iterable, an async iterable, a queue or a function that "
        f"returns one, got {x!r}"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Indexed(Stage):
    """A sequence. Its views choose and order indices, so only wanted items are ever loaded."""

    kind = "source"
    data: Any
    views: tuple[View, ...] = ()

    @property
    def settings(self) -> dict[str, Any]:
        return {"length": len(self.data), "then": [view.settings for view in self.views]}

    @property
    def length(self) -> int:
        length = len(self.data)
        for view in self.views:
            length = view.length(length)
        return length

    @property
    def has_unseeded_order(self) -> bool:
        return None in self.seeds

    @property
    def seeds(self) -> tuple[int | None, ...]:
        return tuple(view.seed for view in self.views if isinstance(view, Permute))

    @property
    def own_shards(self) -> tuple[tuple[int, int], ...]:
        return shards_of(self.views)

    def beneath(self, view: View) -> Stage:
        return replace(self, views=(*self.views, view))

    def start(self, here: Stream) -> Items | Chunks:
        here.locate = position
        if self.views or type(self.data) not in (range, list, tuple):
            return self._load(here)
        items = iter(self.data)  # these three cannot fail
        items.__setstate__(here.first)
        return Chunks(chunk for chunk in [items])

    def _load(self, here: Stream) -> Items:
        data = self.data
        for index in self._indices(here):
            try:
                item = data[index]
            except Exception as error:
                raise here.blame(error, index)  # noqa: B904
            yield item

    def _indices(self, here: Stream) -> Iterable[int]:
        length, steps = len(self.data), []
        if not self.views:
            return range(here.first, length)
        for number, view in enumerate(self.views):
            steps.append(view.bind(here, self.views[:number], length))
            length = view.length(length)

        def trace_back(indices: Any) -> Any:
            for step in reversed(steps):
                indices = step(indices)
            return indices

        return in_blocks(here.first, length, trace_back)


@dataclass(frozen=True, eq=False, repr=False)
class _Unindexed(Stage):
    kind = "source"
    data: Any
    _opened: list[bool] = field(default_factory=list)

    def _claim(self, is_one_shot: bool) -> None:
        if is_one_shot:
            if self._opened:
                raise RuntimeError(
                    f"the source {self.data!r} can be read only once, and was opened before: "
                    "pass a function that makes a new one"
                )
            self._opened.append(True)


class Iterated(_Unindexed):
    @property
    def length(self) -> int | None:
        # Not `Sized`: the length of an iterable dataset is often only an estimate.
        return len(self.data) if isinstance(self.data, Set | MappingView) else None

    @property
    def has_unseeded_order(self) -> bool:
        return isinstance(self.data, set | frozenset)  # each process hashes in its own way

    def start(self, here: Stream) -> Items:
        here.locate = position
        try:
            self._claim(isinstance(self.data, Iterator))
        except RuntimeError as error:
            raise here.blame(error, 0)  # noqa: B904
        yield from iterate(here, self.data, here.first, lambda error: here.blame(error, here.made))


def iterate(
    here: Stream, iterable: Any, skip: int, blame: Callable[[Exception], BaseException]
) -> Items:
    """Yield from a user's iterable, past its first `skip` items, and close it if a generator."""
    items = None
    try:
        items = iter(iterable)
        if not hasattr(items, "__iter__"):  # a `for` loop does without it, but `islice` does not
            items = map(next, repeat(items))
        for skipped in range(skip):
            here.check()
            if not list(islice(items, 1)):
                raise CheckpointError(too_short(here, skipped, skip))
        yield from islice(items, None)  # bare, it would close a file that the user still owns
    except Exception as error:
        raise blame(error)  # noqa: B904
    finally:
        if inspect.isgenerator(items):
            with here.cleaning_up():
                items.close()


def too_short(here: Stream, found: int, needed: int) -> str:
    return f"stage {here.node.name!r} got {found} items, but had {needed} when the state was saved"


class AsyncIterated(_Unindexed):
    @property
    def is_timing_dependent(self) -> bool:
        return isinstance(self.data, Queue)

    @property
    def workers(self) -> int:
        return 1

    def start(self, here: Stream) -> Handoff:
        here.locate = position
        outlet = Handoff(here.engine.budget, 2)
        here.start_task(lambda: self._fill(here, outlet))
        return outlet

    async def _fill(self, here: Stream, outlet: Handoff) -> None:
        if here.stopped:
            return
        node, index, items = here.node, 0, None
        try:
            self._claim(isinstance(self.data, AsyncIterator) and not self.is_timing_dependent)
            items = aiter(self.data if isinstance(self.data, AsyncIterable) else self.data())
            with node.calls:
                async for item in items:
                    index += 1
                    if index <= here.first or (outlet.put(item) and not outlet.review(item)):
                        del item
                        with node.calls.paused(), node.blocked:
                            await outlet.wait_for_room()
                    await take_turns()
                    if here.stopped:
                        return
            if index < here.first:
                raise CheckpointError(too_short(here, index, here.first))
            outlet.close()
        except BaseException as error:
            if is_unwinding(error) or isinstance(error, KeyboardInterrupt):
                raise
            outlet.close(here.blame(error, index))
        finally:
            if inspect.isasyncgen(items):
                with here.cleaning_up(), anyio.fail_after(_CLEANUP_SECONDS, shield=True):
                    await items.aclose()


class Made(_Unindexed):
    """A function, called at the start of each pass for the source to read."""

    def start(self, here: Stream) -> Chunks:
        return Chunks(self._chunks(here))

    def _chunks(self, here: Stream) -> Items:
        try:
            stage = stage_for(here.resolve(self.data()))
        except Exception as error:
            raise here.blame(error, 0)  # noqa: B904
        inner = here.nest(stage, 0, here.saved or None)
        here.locate = inner.mark
        yield inner
