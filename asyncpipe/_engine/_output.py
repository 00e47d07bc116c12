"""The items of one pass, as the next stage or the consumer reads them."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Sequence
from types import AsyncGeneratorType
from typing import Any, Self

from .._waiting import WaitQueue, block_on, clock, take_turns, wait_for_any
from ._feeding import start_feeding
from ._lockfree import Handoff, Stopwatch, Tap, waits
from ._making import LoopMaker, ThreadMaker
from ._site import Site
from .positions import Bookmark, Position


class Output:
    """An `StageInput`. Until it is `buffered`, its reader runs the stage too, and must `close` it.

    `waiting` runs while the reader waits for it.
    """

    def __init__(
        self,
        site: Site,
        bookmark: Bookmark,
        reader: Output | None,
        waiting: Stopwatch,
        is_read_on_loop: bool,
    ) -> None:
        self.outlet: Handoff | None = None
        self.maker: LoopMaker | ThreadMaker | None = None
        self.site = site
        self.first = bookmark.marked
        self.bookmark = bookmark
        self.is_source = False  # one that a drain ends
        self._at_drain: tuple[Callable[[], None], ...] = ()
        self.upstream: set[Output] = set()
        self._reader = None if reader is None else weakref.ref(reader)
        self.waiting = waiting
        self._is_read_on_loop = is_read_on_loop
        site.blame.next_index = self.next_index
        site.node.begin_pass(self)
        site.life.at_stop(self._on_stop)

    def begin(self, made: Any, on_loop: bool) -> None:
        """Take what the stage's `start` returned."""
        site, traits = self.site, self.site.node.traits
        if isinstance(made, Handoff):
            self.outlet, site.node.is_buffered = made, True
        elif not on_loop:
            self.maker = ThreadMaker(site, made, self._close_inputs)
        elif type(made) is AsyncGeneratorType:
            self.maker = LoopMaker(site, made, self._close_inputs)
        if site.commons.is_draining:
            self._end_if_source()
        if traits.kept_ready:
            self.buffered(traits.kept_ready, fixed=True)
        elif site.node.has_tasks and self.outlet is None:
            self.buffered()
        if site.life.stopped:
            self._on_stop()

    @property
    def count(self) -> int:
        if self.outlet is not None:
            return self.first + self.outlet.taken
        return self.first + (0 if self.maker is None else self.maker.given())

    def next_index(self) -> int:
        """That of the next item to be made."""
        return self.first + self.made_so_far()

    def made_so_far(self) -> int:
        if self.maker is not None:
            return self.maker.count()
        return 0 if self.outlet is None else self.outlet.taken + len(self.outlet.items)

    def __iter__(self) -> Iterator[Any]:
        if self.outlet is not None:
            return self._each(self.outlet)
        assert isinstance(self.maker, ThreadMaker), "a stage that runs anywhere must read chunks"
        return self.maker.items

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Iterator[Any]:
        if (chunk := await self.next_chunk(None)) is None:
            raise StopAsyncIteration
        return chunk

    async def next_chunk(self, timeout: float | None, needed: int = 1) -> Iterator[Any] | None:
        is_fused = isinstance(self.maker, LoopMaker) or not self._is_read_on_loop
        if self.outlet is None and self.maker is not None and is_fused:
            return await self.maker.next_chunk()
        outlet = self.buffered()
        if self._is_read_on_loop:
            await take_turns()
        return self._at_hand(outlet) if await self._wait(outlet, timeout, needed) else None

    def read_ahead(self, least: int) -> None:
        self.buffered(least)

    def buffered(self, least: int = 2, *, fixed: bool = False) -> Handoff:
        """Return a queue of the items, and have a task or a thread fill it if none does."""
        if self.outlet is None:
            site = self.site
            site.node.is_buffered = True
            if (items := site.node.stage.in_memory(self.first)) is not None:
                self.outlet, self.maker = Tap(site.commons.budget, least, items), None
                if site.commons.is_draining:
                    self._end_if_source()
            elif self.maker is not None:
                self.outlet = Handoff(site.commons.budget, least, fixed=fixed)
                start_feeding(site, self.maker, self.outlet)
            if site.life.stopped:
                self._on_stop()
        assert self.outlet is not None
        return self.outlet

    def mark(self, index: int) -> Position | None:
        return self.bookmark.mark(index)

    def mark_oldest(self, held: Sequence[int]) -> Position | None:
        return self.bookmark.mark_oldest(held, self.count)

    def close(self) -> None:
        self.site.life.stop()
        if self.outlet is None and self.maker is not None:
            block_on(self.maker.finish())
        if self._reader is not None and (reader := self._reader()) is not None:
            reader.upstream.discard(self)

    def drain(self) -> None:
        """End the sources that this is made from. Whatever they have given goes on."""
        self._end_if_source()
        for callback in self._at_drain:
            callback()
        for each in tuple(self.upstream):
            each.drain()

    def at_drain(self, callback: Callable[[], None]) -> None:
        self._at_drain += (callback,)
        if self.site.commons.is_draining:
            callback()

    def _end_if_source(self) -> None:
        if self.is_source:
            if isinstance(self.outlet, Tap):
                self.outlet.end()
            elif self.maker is not None:
                self.maker.end()
                if self.site.node.has_tasks:
                    self.site.life.cancel_tasks_soon()

    def _each(self, outlet: Handoff) -> Iterator[Any]:
        while block_on(self._wait(outlet, None)):
            yield from self._at_hand(outlet)

    def _at_hand(self, outlet: Handoff) -> Iterator[Any]:
        take = outlet.take
        try:
            for _ in range(len(outlet.items)):
                yield take()
        except IndexError:  # it has been stopped, which the next wait says
            pass

    async def _wait(self, outlet: Handoff, timeout: float | None, needed: int = 1) -> bool:
        """Return false at the end, or raise the error that stands in its place."""
        if not outlet.has_news():
            began = clock()
            with self.waiting:
                if not await outlet.wait_for_item(timeout, needed=needed):
                    await self._wait_while_unwanted(outlet)
            self._discount(began)
        has_ended = outlet.has_ended()
        if has_ended:
            outlet.raise_error()
        self.site.life.check()  # last, as a stop makes the outlet look as if it had ended
        return not has_ended

    async def _wait_while_unwanted(self, outlet: Handoff) -> None:
        """A timeout only hurries the reader along, which is in vain while nobody waits for it."""
        reader = None if self._reader is None else self._reader()
        if reader is not None and (after := reader.outlet) is not None:
            after.demand = demand = WaitQueue() if after.demand is None else after.demand
            await wait_for_any(
                [outlet.readable, demand, after.writable],
                lambda: outlet.has_news() or reader._is_wanted(after),
            )

    def _is_wanted(self, outlet: Handoff) -> bool:
        """Consumers may be several, and those that an item leaves waiting do not ask again."""
        consumers = self.waiting.running if self._reader is None else 0
        return outlet.is_wanted() or consumers > len(outlet.items)

    def _discount(self, began: float) -> None:
        if not self._is_read_on_loop and not self.site.is_nested:
            waits.seconds += clock() - began

    def _close_inputs(self) -> None:
        for each in tuple(self.upstream):
            each.close()

    def _on_stop(self) -> None:
        site = self.site
        if self.maker is not None:
            self.maker.cut()
        self._at_drain = ()
        site.blame.freeze(self.first + site.node.end_pass(self))
        if self.outlet is not None:
            self.outlet.abort()
        if self.upstream:
            for each in tuple(self.upstream):
                each.site.life.stop()


async def first_ready(outputs: Sequence[Output]) -> list[Output]:
    """Wait for those of one reader's inputs whose next chunk needs no waiting."""
    outlets = [each.buffered() for each in outputs]
    for outlet in (empty := [each for each in outlets if not each.has_news()]):
        outlet.want()  # even if there is no need to wait: another may always have something
    if len(empty) == len(outlets):
        began = clock()
        with outputs[0].waiting:
            await wait_for_any(
                [each.readable for each in outlets],
                lambda: any(each.has_news() for each in outlets),
            )
        outputs[0]._discount(began)
    return [each for each, outlet in zip(outputs, outlets, strict=True) if outlet.has_news()]
