"""Tasks and threads share a queue while their calls are cancelled; runners fill a chain of them."""

import contextlib
from collections import Counter
from functools import partial

import anyio

import asyncpipe
from asyncpipe import EnqueueCancelledError, OutOfRangeError

from .scenario import InjectedError, in_thread, moment, pause


def a_queue(scenario):
    capacity = scenario.pick(1, 2, 5, 16, None)
    reserve = scenario.rng.randrange(capacity or 8)
    queue = scenario.pick(
        asyncpipe.FIFOQueue(capacity),
        asyncpipe.PriorityQueue(capacity),
        asyncpipe.RandomShuffleQueue(capacity, reserve, seed=0),
    )
    scenario.say(f"{queue!r}, with a reserve of {reserve} if it shuffles")
    return queue


class Traffic:
    """Producers offer groups of items, `(producer, group, place)`, and consumers take them."""

    def __init__(self, scenario):
        self._scenario = scenario
        self.queue = a_queue(scenario)
        self.offered = []
        self.stored = []  # the groups whose enqueue returned
        self.taken = []  # a list for each consumer
        self.ends = []

    async def produce(self, number, rng, is_thread):
        with contextlib.suppress(EnqueueCancelledError):
            for serial in range(rng.randrange(15)):
                group = [(number, serial, place) for place in range(rng.choice([1, 1, 3, 7]))]
                self.offered.append(group)
                if is_thread:
                    await in_thread(self._offer_in_thread, group, rng.choice([None, 0, 1e-4]))
                else:
                    await self._scenario.impatiently(rng, partial(self._offer, group))

    async def consume(self, rng, is_thread):
        self.taken.append(taken := [])
        try:
            if is_thread:
                await in_thread(self._take_in_thread, taken, rng)
            while True:
                await self._scenario.impatiently(rng, partial(self._take, taken, rng))
        except (OutOfRangeError, InjectedError) as error:
            self.ends.append(error)

    async def _offer(self, group):
        await (self.queue.enqueue_many(group) if group[1:] else self.queue.enqueue(group[0]))
        self.stored.append(group)

    def _offer_in_thread(self, group, timeout):
        with contextlib.suppress(TimeoutError):
            if group[1:]:
                self.queue.blocking.enqueue_many(group, timeout)
            else:
                self.queue.blocking.enqueue(group[0], timeout)
            self.stored.append(group)

    async def _take(self, taken, rng):
        match rng.choice([1, 1, 1, 3, 9]), rng.random() < 0.5:
            case 1, _:
                taken.append(await self.queue.dequeue())
            case count, True:
                taken += await self.queue.dequeue_up_to(count)
            case count, False:
                items = await self.queue.dequeue_many(count)
                assert len(items) == count
                taken += items

    def _take_in_thread(self, taken, rng):
        while True:
            with contextlib.suppress(TimeoutError):
                count, timeout = rng.choice([1, 1, 4]), rng.choice([None, 0, 1e-4])
                if count == 1:
                    taken.append(self.queue.blocking.dequeue(timeout))
                else:
                    taken += self.queue.blocking.dequeue_up_to(count, timeout)

    def check(self):
        arrived = Counter(item for taken in self.taken for item in taken)
        assert max(arrived.values(), default=1) == 1, f"doubled: {arrived.most_common(3)}"
        for group in self.offered:
            got = [item for item in group if item in arrived]
            if group in self.stored:
                assert got == group, f"lost some of {group}"
            else:
                assert got == group[: len(got)] != group, f"{got} of an enqueue that was cut short"
        if isinstance(self.queue, asyncpipe.FIFOQueue):
            for taken in self.taken:
                for number in {item[0] for item in taken}:
                    own = [item for item in taken if item[0] == number]
                    assert own == sorted(own), f"out of order: {own}"
                groups = [item[:2] for item in taken]
                changes = [a for a, b in zip(groups, [*groups[1:], None], strict=False) if a != b]
                assert len(changes) == len(set(groups)), f"interleaved: {taken}"


async def share_a_queue(scenario):
    traffic = Traffic(scenario)
    queue, error = traffic.queue, scenario.inject() if scenario.chance(0.3) else None
    close = partial(queue.close, scenario.chance(0.5), error=error)
    early, delay = scenario.chance(0.4), moment(scenario.rng)
    scenario.say(f"{close}, {early=}")
    async with anyio.create_task_group() as consumers:
        for _ in range(scenario.pick(1, 2, 4)):
            consumers.start_soon(traffic.consume, scenario.fork(), scenario.chance(0.3))
        async with anyio.create_task_group() as producers:
            for number in range(scenario.pick(1, 2, 4)):
                producers.start_soon(traffic.produce, number, scenario.fork(), scenario.chance(0.3))
            if early:
                await pause(delay)
                await in_thread(close)
        close()
    traffic.taken.append([queue.dequeue_nowait() for _ in range(queue.size())])
    traffic.check()
    for end in traffic.ends:
        assert end is error if error else isinstance(end, OutOfRangeError), repr(end)
        scenario.caught(end)
    statistics = queue.statistics()
    assert statistics.waiting_enqueues == statistics.waiting_dequeues == 0


async def chain_runners(scenario):
    count, ending = scenario.pick(0, 5, 40), scenario.pick("read on", "break", "fail", "cancel")
    poison, limit = scenario.rng.randrange(count + 1), scenario.rng.randrange(count + 1)
    queues = [asyncpipe.FIFOQueue(None), *(a_queue(scenario) for _ in range(scenario.pick(1, 3)))]
    await queues[0].enqueue_many(range(count))
    queues[0].close()
    found, failures = [], []

    def a_runner(inlet, outlet):
        def checked(item):
            if ending == "fail" and item == poison:
                raise scenario.inject()
            return item

        async def in_task():
            await outlet.enqueue(checked(await inlet.dequeue()))

        def blocking():
            outlet.blocking.enqueue(checked(inlet.blocking.dequeue()))

        ops = [scenario.pick(in_task, blocking) for _ in range(scenario.pick(1, 2, 3))]
        scenario.say(f"{[op.__name__ for op in ops]}")
        return asyncpipe.QueueRunner(outlet, ops)

    async def consume():
        try:
            async with asyncpipe.Coordinator(stop_grace_period_secs=10) as coord:
                for runner in runners:
                    runner.create_tasks(coord)
                async for item in queues[-1]:
                    found.append(item)
                    if ending == "break" and len(found) >= limit:
                        break
        except InjectedError as error:
            scenario.caught(error)
            failures.append(error)

    runners = list(map(a_runner, queues, queues[1:]))
    scenario.say(f"{count} items, {ending}, {poison=}, {limit=}")
    if ending == "cancel":
        await scenario.canceller(scenario.rng)(consume, moment(scenario.rng))
    else:
        await consume()
    scenario.check_that_threads_have_ended()
    assert len(found) == len(set(found)), f"doubled: {found}"
    assert bool(failures) == (ending == "fail" and poison < count)
    if ending in ("read on", "fail") and not failures:
        assert sorted(found) == list(range(count)), f"lost: {found}"
