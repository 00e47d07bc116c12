"""One pass of one stage: how its items reach the next stage, how it stops, and where it is."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from time import perf_counter
from typing import TYPE_CHECKING, Any

from .._coordination._crew import uncancelled
from .._errors import add_note
from .._queues._handoff import Handoff
from .._waiting import Stopped, block_on
from ._meter import Meter, waits
from ._plan import Node
from ._random import derive_key
from ._scope import Scope
from ._stage import Chunks, Position, Stage

if TYPE_CHECKING:
    from ._engine import Engine

_FAR_BEHIND = 1 << 16


@dataclass(frozen=True)
class Setting:
    """What a pass inherits from the stages after it."""

    entropy: int  # stands in for the seeds that were not given
    epoch: int
    nesting: tuple[Any, ...] = ()  # in a pipeline made for an item: which item, of which stage
    sharded: bool = False


class Stream(Scope):
    """A stage calls its own stream `here`, and opens those of its inputs through it.

    Items are numbered from 0 within a pass, and keep their numbers after a resume. Seeds, error
    notes and positions all go by these indices.

    A stream is read by one thread, which also closes it. `stop` may come from any thread.
    """

    def __init__(
        self,
        engine: Engine,
        node: Node,
        setting: Setting,
        saved: Position | None,
        reader: Stream | None = None,
        owner: Stream | None = None,
    ) -> None:
        super().__init__(engine, node, owner)
        self.setting = setting
        self.saved: Position = saved or {}
        self.first: int = self.saved.get("index", 0)
        self.locate: Callable[[int], Position | None] = lambda index: saved
        self.last_skipped: BaseException | None = None
        self.upstream: set[Stream] = set()
        self.outlet: Handoff | None = None
        self._reader = reader
        self._is_fed = False
        self._generator: Any = None
        self._items: Iterator[Any] = iter(())
        self._meter: Meter | None = None
        self._marked = self.first
        self._pinned: dict[int, Position | None] = {}

    def start(self) -> Stream:
        self.node.passes.add(self)
        output = self.node.stage.start(self)
        if isinstance(output, Handoff):
            self.outlet = output
        else:
            self._generator = output.chunks if isinstance(output, Chunks) else output
            items = chain.from_iterable(output.chunks) if isinstance(output, Chunks) else output
            self._meter = Meter()
            self._items = self._meter.measure(items, self._on_sample, self._on_end)
            if size := self.node.stage.prefetches:
                self.buffered(size, fixed=True)
        if self.stopped:
            self._cut_off()
        return self

    # Reading it, as the next stage does.

    @property
    def count(self) -> int:
        """The index of the next item that the reader will get."""
        return self.made if self.outlet is None else self.first + self.outlet.taken

    @property
    def made(self) -> int:
        if self._meter is not None:
            return self.first + self._meter.count()
        return self.first + (self.outlet.taken + len(self.outlet.items) if self.outlet else 0)

    def __iter__(self) -> Iterator[Any]:
        """Iterate in the caller's thread, which does the work too unless the stream is buffered."""
        return self._items if self.outlet is None else self._drain(self.outlet)

    def buffered(self, least: int = 2, *, fixed: bool = False) -> Handoff:
        """Return a queue of the items, giving the stream a thread to fill it if it has none."""
        if self.outlet is None:
            outlet = Handoff(self.engine.budget, least, fixed=fixed)
            items, self.outlet = self._items, outlet
            self._start_feeding(items, outlet, outlet.close)
        return self.outlet

    def feed(self, outlet: Handoff, on_end: Callable[[], None]) -> None:
        """Start a thread that moves the items to `outlet`, and then calls `on_end`."""
        self._start_feeding(iter(self), outlet, on_end)

    def _start_feeding(
        self, items: Iterator[Any], outlet: Handoff, on_end: Callable[[], None]
    ) -> None:
        finishes = not self._is_fed  # only the thread that runs the generators may close them
        self._is_fed = self.node.has_own_thread = True
        self.start_thread(lambda: self._feed(items, outlet, on_end, finishes))
        if self.stopped:
            self._cut_off()

    def close(self) -> None:
        """Stop the stream and finish its generators. Its position can still be asked for."""
        self.stop()
        if not self._is_fed:
            self._finish()
        if self._reader is not None:
            self._reader.upstream.discard(self)

    def mark(self, index: int) -> Position | None:
        """Say how to resume at `index`, and forget what only an earlier one would need."""
        self._marked = index
        return self.locate(index)

    def mark_oldest(self, held: Sequence[int]) -> Position | None:
        """`mark` the first of the ascending indices that the reader may have to go back to.

        A reader can hold on to one for ever. Those far behind get a copy of their position, so
        that this stream's memory of its past need not reach back to them.
        """
        pinned = {index: self._pinned[index] for index in held if index in self._pinned}
        self._pinned = pinned
        for index in held:
            if index not in pinned:
                found = self.mark(min(index, self.count))
                if self.count - index < _FAR_BEHIND:
                    return pinned.get(held[0], found)
                pinned[index] = copy.deepcopy(found)
        return pinned[held[0]]

    # Running it, as its stage does.

    def input(self, number: int = 0, **changes: Any) -> Stream:
        """Open an input where it was saved. `changes` alter its `Setting`."""
        saved = self.saved["inputs"][number] if self.saved else None
        return self.input_at(saved, number, **changes)

    def input_at(self, saved: Position | None, number: int = 0, **changes: Any) -> Stream:
        setting = replace(self.setting, **changes) if changes else self.setting
        owner = None if self.owner is self else self.owner
        return self._open(
            Stream(self.engine, self.node.inputs[number], setting, saved, self, owner)
        )

    def nest(self, stage: Stage, index: int, saved: Position | None) -> Stream:
        """Open the pipeline that was made for the input at `index`."""
        node = self.engine.plan_nested(stage, self)
        place = (*self.setting.nesting, self.node.branch, self.node.draws, self.node.shards, index)
        setting = replace(self.setting, nesting=place)
        return self._open(Stream(self.engine, node, setting, saved, self, self.owner))

    def origin(self, seed: int | None) -> tuple[object, ...]:
        """What this pass's randomness comes from, whichever stage draws on it."""
        setting = self.setting
        root = (setting.entropy, self.node.branch) if seed is None else seed
        return root, setting.epoch, setting.nesting

    def key(self, seed: int | None) -> int:
        return derive_key(self.origin(seed), self.node.draws, self.node.shards)

    def flush_for(self, failure: BaseException) -> None:
        """Say that the outputs from now on are what the stage held when `failure` came."""
        index = self.made
        self.engine.failures.shapes(failure, lambda: self._marked > index)

    def failure_of_pass(self) -> BaseException | None:
        """At the end of a pass, return the last skipped error if all that it did was skip."""
        failure, self.last_skipped = self.last_skipped, None
        if failure is not None:
            add_note(failure, "every item of this pass was skipped")
            self.engine.failures.add(failure)
        return failure

    def waiting_for(self) -> Stream:
        """Find the stream that is keeping this one's reader waiting."""
        if not self.node.calls.running:
            for stream in tuple(self.upstream):
                if stream.owner is stream and self._waits_for(stream):
                    return stream.waiting_for()
        return self

    def _waits_for(self, stream: Stream) -> bool:
        if stream.outlet is not None:
            return bool(self.node.starved.running and not stream.outlet.items)
        # A stage that gave its input away as a chunk is at work while that input is.
        is_running = getattr(stream._generator, "gi_running", False)
        return is_running or any(map(stream._waits_for, tuple(stream.upstream)))

    def _open(self, stream: Stream) -> Stream:
        self.upstream.add(stream)
        if self.stopped:
            raise Stopped
        return stream.start()

    def _drain(self, outlet: Handoff) -> Iterator[Any]:
        take = outlet.take
        while True:
            try:
                while True:
                    yield take()
            except IndexError:
                pass
            if not self.wait_for_item(outlet):
                return

    def wait_for_item(self, outlet: Handoff, timeout: float | None = None) -> bool:
        """In the reader's thread, `Handoff.wait_for_item`."""
        began = perf_counter()
        starved = self._reader.node.starved if self._reader and self.owner is self else None
        try:
            with starved or self.node.starved:
                more = block_on(outlet.wait_for_item(timeout))
        finally:
            if starved is not None:
                waits.seconds += perf_counter() - began
        if self.stopped:
            raise Stopped
        return more

    def _feed(
        self, items: Iterator[Any], outlet: Handoff, on_end: Callable[[], None], finishes: bool
    ) -> None:
        try:
            outlet.put_all(items)
            on_end()
        except Stopped:
            pass
        except BaseException as error:
            outlet.close(uncancelled(error))
        finally:
            if self.stopped:
                outlet.abort()  # again, for an item that was put as it stopped
            if finishes:
                self._finish()

    def _on_sample(self, began: float, ended: float, work: float) -> None:
        self.node.worked += work
        if self.engine.trace is not None and self.owner is self:
            self.engine.trace.add(self.node.name, began, ended)

    def _on_end(self) -> None:
        self._finish()
        if self.made == 0 and (failure := self.failure_of_pass()) is not None:
            raise failure

    def _finish(self) -> None:
        if self._generator is not None:
            with self.cleaning_up():
                self._generator.close()
        self._items = iter(())
        for stream in tuple(self.upstream):
            stream.close()

    def _cut_off(self) -> None:
        if self._meter is not None:
            self._meter.cut()
        self.engine.retire(self)
        if self.outlet is not None:
            self.outlet.abort()
        self.last_skipped = None
        super()._cut_off()
        for stream in tuple(self.upstream):
            stream.stop()
