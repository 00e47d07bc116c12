"""Runs a stage's generator, in a thread or on the loop, and counts and times what it makes.

Neighbouring stages are fused: each reads the generator before it directly, so an item passes
through a whole row of them at the cost of a few calls. Where the row ends, `start_feeding` starts
the one thread or task that runs it, and that puts its items in a buffer.
"""

import abc
import asyncio
import contextlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, compress, islice
from operator import length_hint
from types import AsyncGeneratorType, GeneratorType
from typing import Any

import anyio

from .._coordination import is_unwinding, this_task, uncancelled
from .._waiting import Stopped, block_on, clock, stoppable, take_turns, time_slice, uninterrupted
from .buffer import StageBuffer
from .live_calls import thread_clock
from .scope import StageScope
from .stage import Chunks

_STRETCH = 0.001  # seconds, at most
# A rank's parts take turns, so each is slow by the clock, and would have every item timed.
_STRETCH_IN_A_PART = 0.1
_LONGEST = 2048


class ItemMeter:
    """Counts a fused stage's items, times a sample of them, and cuts the stage off at a stop.

    A wrapper in Python around each item would double the cost of a fused stage. So the meter works
    in stretches: it times one item, then lets up to a millisecond's worth pass through iterators
    written in C, which count them. A stage that is slow enough to matter has every item timed.
    """

    def __init__(self, stretch: float = _STRETCH) -> None:
        self._stretch = stretch
        # Each item of a stretch uses up a ticket. Without tickets, the stretch ends at once.
        self._roll = [True] * _LONGEST
        self._tally: tuple[int, Iterator[bool] | None] = 0, None
        self._cut = self._is_ended = False

    def count(self) -> int:
        counted, tickets = self._tally
        if tickets is None:
            return counted
        used = _LONGEST - length_hint(tickets)
        return self._tally[0] if self._cut else counted + used

    def cut(self) -> None:
        """From any thread, make the iterator raise `Stopped` in place of its next item."""
        self._tally = self.count(), None
        self._cut = True
        self._roll.clear()

    def end(self) -> None:
        """From any thread, end the iterator after the stretch under way, which drops no item."""
        self._is_ended = True

    def measure(
        self,
        items: Iterator[Any],
        on_sample: Callable[[float, float, float], None],
        on_end: Callable[[], None],
    ) -> Iterator[Any]:
        """Pass `items` on. `on_sample` gets a call's start and end, and the work it stands for."""
        return chain.from_iterable(self._stretches(items, on_sample, on_end))

    def _stretches(
        self,
        items: Iterator[Any],
        on_sample: Callable[[float, float, float], None],
        on_end: Callable[[], None],
    ) -> Iterator[Iterable[Any]]:
        count, weight, longest = 0, 1, 0
        pace, last = 0.0, clock()
        last_seen = thread_clock.last_seen
        while not self._cut:
            waited = thread_clock.waited
            last_seen[0] = began = clock()
            sample = [] if self._is_ended else list(islice(items, 1))
            last_seen[0] = ended = clock()
            on_sample(began, ended, weight * (ended - began - (thread_clock.waited - waited)))
            if self._cut:
                break
            if not sample:
                on_end()
                return
            self._tally = (count := count + 1), None
            yield sample
            del sample

            pace += ((ended - last) / weight - pace) / 4
            last, weight = ended, 1
            longest = min(int(self._stretch / (pace + 1e-9)), 2 * longest + 1, _LONGEST)
            # The clock's last digits vary the length, or the sample could keep step with a batch.
            if (
                longest
                and (length := int(ended * 1e9) % longest)
                and not (self._cut or self._is_ended)
            ):
                tickets = iter(self._roll)
                self._tally = count, tickets
                yield compress(islice(items, length), tickets)
                weight += self.count() - count
                self._tally = (count := self.count()), None
        raise Stopped


class StageDriver(abc.ABC):
    """Pulls the items out of a stage's generator, and closes it.

    One task or thread does both. Others may only `count`, `cut` and `end`.
    """

    has_run_out = False

    def __init__(self, scope: StageScope, generator: Any, close_inputs: Callable[[], None]) -> None:
        self.is_ended = False
        self._scope = scope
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
                with self._scope.cleaning_up():
                    if type(generator) is GeneratorType:
                        generator.close()
                    else:
                        await generator.aclose()
        finally:
            close_inputs, self._close_inputs = self._close_inputs, None
            if close_inputs is not None:
                close_inputs()

    async def _end(self) -> None:
        self.has_run_out = True
        await self.finish()
        if not self.count() and (failure := self._scope.error_of_empty_pass()) is not None:
            raise failure


class ThreadDriver(StageDriver):
    """Drives a stage in a thread. A wait simply blocks there, so all items are one lazy chunk."""

    _listed: Iterator[Any] = iter(())

    def __init__(self, scope: StageScope, generator: Any, close_inputs: Callable[[], None]) -> None:
        super().__init__(scope, generator, close_inputs)
        if type(generator) is AsyncGeneratorType:
            generator = chain.from_iterable(map(self._begin, _without_loop(generator)))
        # A drain ends a source only after its stretch, so that one stays short.
        is_in_part = scope.node.part is not None and not (scope.node.is_source or scope.trace)
        self._meter = ItemMeter(_STRETCH_IN_A_PART if is_in_part else _STRETCH)
        self._trace = scope.trace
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
        self._scope.node.worked += work
        self._scope.run.keep_house(False)
        if self._trace is not None:
            self._trace.add(self._scope.node.name, began, ended)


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


class LoopDriver(StageDriver):
    """Drives a stage on the event loop. Each chunk is what can be made without waiting."""

    _count = 0  # the items of lazy chunks
    _listed: tuple[int, Iterator[Any]] = 0, iter(())  # those of lists, and the list being read

    async def next_chunk(self, thrown: BaseException | None = None) -> Iterator[Any] | None:
        self._scope.check()
        if (chunks := self._generator) is not None:
            try:
                if self.is_ended:
                    raise StopAsyncIteration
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


def start_feeding(
    scope: StageScope, driver: LoopDriver | ThreadDriver, buffer: StageBuffer
) -> None:
    """Start the task or thread that moves the driver's items into `buffer`."""
    if isinstance(driver, LoopDriver):
        scope.start_task(lambda: _feed_in_task(scope, driver, buffer))
    else:
        scope.start_thread(lambda: _feed_in_thread(scope, driver, buffer))


def _feed_in_thread(scope: StageScope, driver: ThreadDriver, buffer: StageBuffer) -> None:
    try:
        if (items := block_on(driver.next_chunk())) is not None:
            while not buffer.closed and buffer.put_some(items, driver.at_hand()):
                if buffer.is_full():
                    block_on(buffer.wait_for_room())
        buffer.close()
    except BaseException as error:
        if is_unwinding(error) and scope.stopped:
            raise
        buffer.close(uncancelled(error))
    finally:
        items = None
        if scope.stopped:
            buffer.abort()  # again, for an item that was put as it stopped
        with stoppable(None):
            block_on(driver.finish())


async def _feed_in_task(scope: StageScope, driver: LoopDriver, buffer: StageBuffer) -> None:
    node, thrown = scope.node, None
    has_scopes = node.has_tasks
    try:
        with node.calls if has_scopes else contextlib.nullcontext():
            while not (buffer.closed or driver.is_ended):
                if (items := await driver.next_chunk(thrown)) is None:
                    break
                has_answered, thrown, has_more = thrown is not None, None, True
                while has_more and not buffer.closed:
                    has_more = buffer.put_some(items)
                    if buffer.is_full() or clock() >= time_slice.ends:
                        if not has_scopes:
                            await _pause(scope, buffer)
                        elif thrown is None:
                            thrown = await _pause_within_scopes(scope, buffer, has_answered)
        buffer.close()
    except BaseException as error:
        if is_unwinding(error) or isinstance(error, KeyboardInterrupt):
            if driver.is_ended and this_task().cancelled:
                buffer.close()
            raise
        buffer.close(uncancelled(error))
    finally:
        items = thrown = None
        if scope.stopped:
            buffer.abort()
        this_task().begin_cleanup()
        await driver.finish()


async def _pause(scope: StageScope, buffer: StageBuffer) -> None:
    scope.run.keep_house(True)
    if buffer.is_full():
        await buffer.wait_for_room()
    await take_turns()


@uninterrupted
async def _pause_within_scopes(
    scope: StageScope, buffer: StageBuffer, has_answered: bool
) -> asyncio.CancelledError | None:
    """Pause while a user's generator stands at a `yield`, maybe inside scopes of its own.

    Their cancellation is for the generator. anyio's and trio's keep until it runs again, and
    asyncio's is returned, to be thrown into it. A stop closes the outlet, and needs none.

    If the generator `has_answered` one with an item, the next waits for room, or memory would fill.
    """
    cancellation = None
    with scope.node.blocked.instead_of(scope.node.calls), anyio.CancelScope(shield=True):
        while cancellation is None or has_answered:
            try:
                await _pause(scope, buffer)
                break
            except asyncio.CancelledError as error:
                cancellation = error
    return cancellation
