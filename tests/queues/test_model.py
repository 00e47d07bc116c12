"""Random enqueues, dequeues, cancellations and closes, held against a plain list."""

import asyncio
import contextlib
import itertools
import random
from dataclasses import dataclass, field

import anyio
import pytest

from asyncpipe import (
    EnqueueCancelledError,
    FIFOQueue,
    OutOfRangeError,
    PriorityQueue,
    RandomShuffleQueue,
)


@dataclass(eq=False)
class Call:
    method: str
    count: int
    items: list  # those it offers, or those it got
    began: int | None = None
    ended: int | None = None
    outcome: str = "cancelled"
    scope: anyio.CancelScope = field(default_factory=anyio.CancelScope)
    task: asyncio.Task | None = None

    @property
    def enqueues(self):
        return self.method.startswith("enqueue")


class Scenario:
    def __init__(self, kind, seed):
        self.rng = rng = random.Random(seed)
        self.kind = kind
        self.capacity = rng.choice([1, 2, 3, 8, 20, None])
        self.reserve = rng.randrange(min(self.capacity or 4, 4)) if kind == "shuffle" else 0
        if kind == "fifo":
            self.queue = FIFOQueue(self.capacity)
        elif kind == "shuffle":
            self.queue = RandomShuffleQueue(self.capacity, self.reserve, seed=seed)
        else:
            self.queue = PriorityQueue(self.capacity, key=lambda item: 0)  # all ties: so in order
        self.clock, self.numbers = itertools.count(), itertools.count()
        self.calls = []
        self.received = []
        self.closed_at = None

    async def play(self):
        rng = self.rng
        async with anyio.create_task_group() as group:
            for _ in range(rng.randrange(10, 80)):
                roll = rng.random()
                if roll < 0.55:
                    group.start_soon(self.work, rng.choice(["enqueue", "dequeue"]))
                elif roll < 0.65:
                    self.cancel_one()
                elif roll < 0.66:
                    self.close(rng.random() < 0.5)
                elif roll < 0.97:
                    await anyio.lowlevel.checkpoint()
                else:
                    await self.settle()
            await self.settle()
            self.close(rng.random() < 0.5)
            async for item in self.queue:
                self.received.append(item)

    async def work(self, side):
        """Make some calls in a row, as only a task that comes straight back can pass a line."""
        rng = self.rng
        for _ in range(rng.choice([1, 1, 5])):
            forms = ["", "", "", "_nowait", "_many"] + ["_up_to"] * (side == "dequeue")
            form = rng.choice(forms)
            count = 1 if form in ("", "_nowait") else rng.randrange(7)
            items = list(itertools.islice(self.numbers, count)) if side == "enqueue" else []
            call = Call(side + form, count, items, began=next(self.clock))
            with contextlib.suppress(RuntimeError):
                call.task = asyncio.current_task()
            self.calls.append(call)
            try:
                with call.scope:
                    await self.make(call)
                    call.outcome = "done"
            except (anyio.WouldBlock, OutOfRangeError, EnqueueCancelledError) as error:
                call.outcome = type(error).__name__
                assert isinstance(error, anyio.WouldBlock) or self.closed_at is not None
            except asyncio.CancelledError:
                return  # else anyio would cancel the whole task group
            finally:
                call.ended = next(self.clock)

    async def make(self, call):
        method = getattr(self.queue, call.method)
        if call.method == "enqueue_nowait":
            method(*call.items)
        elif call.enqueues:
            await method(call.items if call.method == "enqueue_many" else call.items[0])
        else:
            if call.method == "dequeue_nowait":
                call.items = [method()]
            else:
                call.items = await method(call.count) if "_" in call.method else [await method()]
            self.received += call.items
            if self.closed_at is None:
                assert len(call.items) == call.count
                assert not call.count or self.queue.size() >= self.reserve

    def unfinished(self):
        return [call for call in self.calls if call.ended is None]

    def cancel_one(self):
        if calls := self.unfinished():
            call = self.rng.choice(calls)
            (call.task if call.task and self.rng.random() < 0.5 else call.scope).cancel()

    def close(self, cancel_pending_enqueues):
        self.queue.close(cancel_pending_enqueues)
        self.closed_at = self.closed_at or next(self.clock)

    async def settle(self):
        """Let everything run that can, and check that whoever still waits has a reason to."""
        quiet = 0
        while quiet < 8:
            before = len(self.calls), len(self.unfinished()), self.queue.size()
            await anyio.lowlevel.checkpoint()
            moved = before != (len(self.calls), len(self.unfinished()), self.queue.size())
            quiet = 0 if moved else quiet + 1
        enqueues = [call for call in self.unfinished() if call.enqueues]
        dequeues = [call for call in self.unfinished() if not call.enqueues]
        state = self.queue.statistics()
        assert (state.waiting_enqueues, state.waiting_dequeues) == (len(enqueues), len(dequeues))
        assert not (enqueues and dequeues)
        if enqueues:
            assert state.size >= self.capacity
        if dequeues:
            assert not state.closed
            assert state.size < max(call.count for call in dequeues) + self.reserve
        assert state.size <= max(self.capacity or state.size, 6 + self.reserve)

    def check(self):
        place = {item: index for index, item in enumerate(self.received)}
        assert len(place) == len(self.received), "an item was doubled"
        assert self.queue.statistics().unfinished_tasks == len(place), "an item was lost"
        stored = []
        for call in self.calls:
            if not call.enqueues:
                assert call.method != "dequeue_many" or len(call.items) in (0, call.count)
                continue
            places = [place[item] for item in call.items if item in place]
            assert all(item in place for item in call.items[: len(places)]), "not a prefix"
            assert (len(places) == call.count) == (call.outcome == "done") or not call.count
            assert call.began < self.closed_at or call.outcome != "done"
            if places and self.kind != "shuffle":
                assert places == list(range(places[0], places[0] + len(places))), "interleaved"
                stored.append((places[0], call))
        stored.sort()
        for (_, earlier), (_, later) in itertools.combinations(stored, 2):
            assert earlier.began < later.ended, "an item passed one that was stored before it"


@pytest.mark.parametrize("kind", ["fifo", "shuffle", "priority"])
async def test_no_item_is_lost_doubled_or_out_of_order(kind):
    for seed in range(100):
        scenario = Scenario(kind, seed)
        try:
            await scenario.play()
            scenario.check()
        except BaseException as error:
            error.add_note(f"seed {seed}")
            raise
