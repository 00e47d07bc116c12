"""Running a stage's generator, in a thread or on the loop, and counting what it makes."""

import abc
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from operator import length_hint
from types import AsyncGeneratorType, GeneratorType
from typing import Any

from .._waiting import block_on
from ._lockfree import Meter
from ._site import Site
from .stage import Chunks


class Maker(abc.ABC):
    """One task or thread uses it, and also calls `finish`. Others may `count` and `cut`."""

    def __init__(self, site: Site, generator: Any, close_inputs: Callable[[], None]) -> None:
        self.is_ended = False
        self._site = site
        self._generator = generator
        self._close_inputs: Callable[[], None] | None = close_inputs

    @abc.abstractmethod
    async def next_chunk(self) -> Iterator[Any] | None: ...

    @abc.abstractmethod
    def count(self) -> int: ...

    def given(self) -> int:
        """How many of those the reader has had."""
        return self.count()

    def cut(self) -> None:  # noqa: B027
        """Make no more items."""

    def end(self) -> None:
        """Act as if the generator had ended."""
        self.is_ended = True

    def is_running(self) -> bool:
        generator = self._generator
        return getattr(generator, "gi_running", False) or getattr(generator, "ag_running", False)

    async def finish(self) -> None:
        """Close the generator and its inputs. It suspends only for a stage with its own task."""
        generator, self._generator = self._generator, None
        try:
            if getattr(generator, "gi_frame", None) or getattr(generator, "ag_frame", None):
                with self._site.blame.cleaning_up():
                    if type(generator) is GeneratorType:
                        generator.close()
                    else:
                        await generator.aclose()
        finally:
            close_inputs, self._close_inputs = self._close_inputs, None
            if close_inputs is not None:
                close_inputs()

    async def _end(self) -> None:
        await self.finish()
        if not self.count() and (failure := self._site.failure_of_pass()) is not None:
            raise failure


class ThreadMaker(Maker):
    """Here a wait simply blocks, so all the items are one lazy chunk."""

    _listed: Iterator[Any] = iter(())

    def __init__(self, site: Site, generator: Any, close_inputs: Callable[[], None]) -> None:
        super().__init__(site, generator, close_inputs)
        if type(generator) is AsyncGeneratorType:
            generator = chain.from_iterable(map(self._begin, _without_loop(generator)))
        self._meter = Meter()
        self._trace = site.trace
        self.items = self._meter.measure(generator, self._on_sample, lambda: block_on(self._end()))
        self._is_given = False

    async def next_chunk(self) -> Iterator[Any] | None:
        was_given, self._is_given = self._is_given, True
        return None if was_given else self.items

    def count(self) -> int:
        return self._meter.count()

    def cut(self) -> None:
        self._meter.cut()

    def end(self) -> None:
        self._meter.end()

    async def finish(self) -> None:
        self.items = self._listed = iter(())
        await super().finish()

    def at_hand(self) -> int:
        """How many of the next items have been made already."""
        return length_hint(self._listed)

    def _begin(self, chunk: Iterable[Any]) -> Iterable[Any]:
        if type(chunk) is list:
            chunk = self._listed = iter(chunk)
        return chunk

    def _on_sample(self, began: float, ended: float, work: float) -> None:
        self._site.node.worked += work
        self._site.commons.tend(False)
        if self._trace is not None:
            self._trace.add(self._site.node.name, began, ended)


def _without_loop(chunks: Chunks) -> Iterator[Iterable[Any]]:
    while True:
        try:
            chunks.asend(None).send(None)
        except StopIteration as made:
            yield made.value
        except StopAsyncIteration:
            return
        else:
            raise RuntimeError(f"{chunks!r} tried to suspend, but has no loop")


class LoopMaker(Maker):
    """Here a chunk is what can be made without waiting."""

    _count = 0  # the items of lazy chunks
    _listed: tuple[int, Iterator[Any]] = 0, iter(())  # those of lists, and the list being read

    async def next_chunk(self, thrown: BaseException | None = None) -> Iterator[Any] | None:
        self._site.life.check()
        if (chunks := self._generator) is not None:
            try:
                chunk = await (anext(chunks) if thrown is None else chunks.athrow(thrown))
            except StopAsyncIteration:
                pass
            else:
                if type(chunk) is not list and type(chunk) is not tuple:
                    return self._counted(chunk)
                self._listed = self._listed[0] + len(chunk), iter(chunk)
                return self._listed[1]
            await self._end()
        return None

    def count(self) -> int:
        return self._count + self._listed[0]

    def given(self) -> int:
        listed, unread = self._listed
        return self._count + listed - length_hint(unread)

    async def finish(self) -> None:
        listed, unread = self._listed
        self._listed = listed, iter(range(length_hint(unread)))  # as many, but not the items
        await super().finish()

    def _counted(self, chunk: Iterable[Any]) -> Iterator[Any]:
        for item in chunk:
            self._count += 1
            yield item
