"""Which stage `source(x)` makes, and the sources that can only be read in order."""

from __future__ import annotations

import asyncio
import inspect
import logging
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
from contextlib import closing
from dataclasses import field
from itertools import islice, repeat
from typing import Any

from .._coordination import is_async, is_unwinding, name_of
from .._engine import (
    Chunks,
    Items,
    Order,
    Placement,
    Position,
    Stage,
    StageContext,
    StageInput,
    StageTraits,
    position,
    stage_dataclass,
    too_short,
)
from .._queues import Queue
from .sequences import IN_MEMORY, SequenceSource, set_epoch_of
from .sharding import refuse_to_shard

logger = logging.getLogger("asyncpipe")


class PipelineBase:
    """The base of `Pipeline`, so that stages can recognise one without importing it."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage


def stage_for(x: Any) -> Stage:
    """Make the source stage that suits `x`."""
    kind = type(x)
    if kind in IN_MEMORY:
        return SequenceSource((), x)
    if isinstance(x, PipelineBase):
        return x._stage
    if isinstance(x, str | bytes | bytearray):
        raise TypeError(f"source got one {kind.__name__}: pass [x], or read a file with read_lines")
    if isinstance(x, Mapping):
        raise TypeError("source got a mapping: pass its .keys(), .values() or .items()")
    if hasattr(kind, "columns") and (hasattr(kind, "iloc") or hasattr(kind, "iter_rows")):
        raise TypeError("source got a data frame: pass its rows, as in frame.to_dict('records')")
    if hasattr(kind, "iloc"):  # a pandas Series, whose [] goes by label
        return IterableSource((), x)
    streams = any(base.__name__ == "IterableDataset" for base in kind.__mro__)
    if hasattr(kind, "__len__") and hasattr(kind, "__getitem__") and not streams:
        return SequenceSource((), x)
    if isinstance(x, AsyncIterable) or inspect.isasyncgenfunction(x):
        return AsyncIterableSource((), x)
    if isinstance(x, Iterable):
        return IterableSource((), x)
    if callable(x):
        return FunctionSource((), x)
    if isinstance(x, asyncio.Queue):
        raise TypeError(
            "source got an asyncio.Queue, which cannot say when it has ended. Use an "
            "asyncpipe.FIFOQueue and close it, or pass an async generator function:\n"
            "    async def items():\n"
            "        while (item := await queue.get()) is not None:\n"
            "            yield item"
        )
    raise TypeError(
        "source takes a sequence, an iterable, an async iterable, a queue or a function that "
        f"returns one, got {x!r}"
    )


def stage_in_chunks(x: Any, chunk_size: int) -> Stage:
    if not (isinstance(stage_for(x), SequenceSource) and hasattr(x, "__getitems__")):
        raise TypeError(
            f"chunk_size needs a sequence that has __getitems__, got a {type(x).__name__}"
        )
    return SequenceSource((), x, chunk_size=chunk_size)


@stage_dataclass
class _StreamSource(Stage):
    """The base of the sources that can be read only in order, so that a resume reads them again."""

    kind = "source"
    data: Any
    _opened: list[int] = field(default_factory=list)  # the id of the iterator that it has read

    def announce_epoch(self, epoch: int) -> int:
        return set_epoch_of(self.data, epoch)

    def _warn_of_unused_state(self, context: StageContext) -> None:
        if context.first and callable(getattr(self.data, "load_state_dict", None)):
            logger.warning(
                "stage %r resumes by reading its first %d items again, and never calls the "
                "load_state_dict of its %s. Do not call that yourself either, or items are skipped "
                "twice. For a source with a place of its own, use asyncpipe.paginate",
                context.name,
                context.first,
                type(self.data).__name__,
            )

    def _claim(self, is_one_shot: bool) -> None:
        """Refuse a second pass over an iterator, which would be empty without a word."""
        if is_one_shot:
            if self._opened:
                raise RuntimeError(
                    f"the source {self.data!r} can be read only once, and was opened before: "
                    "pass a function that makes a new one"
                )
            self._opened.append(id(self.data))


class IterableSource(_StreamSource):
    """`source(x)` for a plain iterable, which is read on one thread."""

    @property
    def length(self) -> int | None:
        # Not `Sized`: the length of an iterable dataset is often only an estimate.
        return len(self.data) if isinstance(self.data, Set | MappingView) else None

    @property
    def traits(self) -> StageTraits:
        is_set = isinstance(self.data, set | frozenset)  # each process hashes in its own way
        return StageTraits(order=Order.UNSEEDED if is_set else Order.FIXED)

    def start(self, context: StageContext) -> Items:
        context.locate = position
        self._warn_of_unused_state(context)
        try:
            self._claim(isinstance(self.data, Iterator))
        except RuntimeError as error:
            raise context.blame(error, 0)  # noqa: B904
        items = iterate(context, self.data, context.first, context.blame)
        with context.until_drained() as drain, closing(items):
            for item in items:
                yield item
                if drain.stopped:  # the engine looks less often, and the next item may block
                    break
                del item


def iterate(
    context: StageContext, iterable: Any, skip: int, blame: Callable[[Exception], BaseException]
) -> Items:
    """Yield from a user's iterable, past its first `skip` items, and close it if a generator."""
    items = None
    try:
        items = iter(iterable)
        if not hasattr(items, "__iter__"):  # a `for` loop does without it, but `islice` does not
            items = map(next, repeat(items))
        for skipped in range(skip):
            context.check()
            if not list(islice(items, 1)):
                raise too_short(context, skipped, skip)
        yield from islice(items, None)  # bare, it would close a file that the user still owns
    except Exception as error:
        raise blame(error)  # noqa: B904
    finally:
        if inspect.isgenerator(items):
            with context.cleaning_up():
                items.close()


class AsyncIterableSource(_StreamSource):
    """`source(x)` for an async iterable, an async generator function or a queue, read by a task."""

    @property
    def traits(self) -> StageTraits:
        is_queue = isinstance(self.data, Queue)
        order = Order.TIMING if is_queue else Order.FIXED
        return StageTraits(Placement.IN_TASK, order, workers=1, may_idle=is_queue)

    @property
    def why_unsaveable(self) -> str | None:
        is_queue = isinstance(self.data, Queue)
        return "depends on timing: a queue never gives the same items again" if is_queue else None

    async def start(self, context: StageContext) -> Chunks:
        context.locate = position
        self._warn_of_unused_state(context)
        index, items = 0, None
        try:
            self._claim(isinstance(self.data, AsyncIterator) and not isinstance(self.data, Queue))
            items = aiter(self.data if isinstance(self.data, AsyncIterable) else self.data())
            step = anext(items)
            while True:
                item = await step
                index += 1
                try:
                    yield (item,) if index > context.first else ()
                except asyncio.CancelledError as error:  # maybe from a scope of the generator's
                    if not inspect.isasyncgen(items):
                        raise
                    step = items.athrow(error)
                else:
                    step = anext(items)
                del item
        except StopAsyncIteration:
            if index < context.first:
                raise context.blame(too_short(context, index, context.first), index) from None
        except BaseException as error:
            if is_unwinding(error) or isinstance(error, KeyboardInterrupt):
                raise
            raise context.blame(error, index)  # noqa: B904
        finally:
            if inspect.isasyncgen(items):
                with context.cleaning_up():
                    await items.aclose()


class FunctionSource(_StreamSource):
    """`source(fn)`: the function is called at the start of each pass, and its result is read."""

    @property
    def traits(self) -> StageTraits:
        return StageTraits(
            Placement.ANYWHERE if is_async(self.data) else Placement.IN_THREAD,
            is_source=False,
            forwards=True,
        )

    async def start(self, context: StageContext) -> Chunks:
        if context.is_draining():  # the function may take items from somewhere
            return
        made = await context.call_anywhere(lambda _: self.data(), ..., 0)
        try:
            stage = stage_for(made)
        except TypeError as error:
            raise context.blame(error, 0)  # noqa: B904
        is_spent = self._looks_spent(made)
        inner = nest(context, stage, 0, context.saved or None, 0)
        context.forward(inner)
        async for chunk in inner:
            yield chunk
        if inner.count:
            self._opened[:] = [id(made)]
        elif is_spent:
            logger.warning(
                "stage %r gave nothing: its function %r returned an iterator that seems to be "
                "spent. It must make a new one at each call",
                context.name,
                name_of(self.data),
            )

    def _looks_spent(self, made: Any) -> bool:
        if inspect.isgenerator(made):
            return made.gi_frame is None
        if inspect.isasyncgen(made):
            return made.ag_frame is None
        # An id may be reused, but keeping the iterator itself could keep a file open.
        is_one_shot = isinstance(made, Iterator | AsyncIterator) and not isinstance(made, Queue)
        return is_one_shot and id(made) in self._opened


def nest(
    context: StageContext, stage: Stage, place: int | None, saved: Position | None, index: int
) -> StageInput:
    """`context.nest`, for a pipeline of the user's, which a later `shard` could not check."""
    if context.config.sharded:
        context.call(refuse_to_shard, stage, index)
    return context.nest(stage, place, saved)
