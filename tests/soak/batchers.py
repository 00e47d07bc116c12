"""Callers come and go, from tasks and threads, while a Batcher's function fails and it closes."""

import contextlib
import math
import threading
import time
from collections import Counter
from functools import partial

import anyio

import asyncpipe

from ..helpers import notes
from ..leaks import threads
from .scenario import in_thread, moment, pause


class BadItemError(Exception):
    pass


class Service:
    """The function gives `-x`. An item that is `refused` fails alone, one that is `fatal` all."""

    def __init__(self, scenario):
        self._scenario = scenario
        self.refused = set(scenario.rng.sample(range(60), scenario.pick(0, 5)))
        self.fatal = set(scenario.rng.sample(range(60), scenario.pick(0, 0, 3)))
        self.patient = set(scenario.rng.sample(range(60), scenario.pick(0, 20)))
        self.options = {
            "max_batch_size": scenario.pick(1, 4, 32),
            "max_wait": scenario.pick(0, 0, 5e-4),
            "max_pending": scenario.pick(2, 8, 1024),
            "when_full": scenario.pick("raise", "wait"),
            "concurrency": scenario.pick(1, 1, 3),
            "key": scenario.pick(None, lambda x: x % 3),
            "isolate_errors": scenario.chance(0.5),
            **scenario.pick({}, {"cost": lambda x: x % 5, "max_cost": 6}),
        }
        fn, executor = scenario.pick(
            (self._in_task, None), (self._in_thread, None), (self._answer, "inline")
        )
        self.options["timeout"] = None if executor else scenario.pick(None, None, 2e-4, 60)
        spare = scenario.pick(None, None, 0, 5e-4, 60)
        self.options["max_queue_time"] = None if spare is None else self.options["max_wait"] + spare
        scenario.say(f"{fn.__name__}, {self.options}")
        self.batcher = asyncpipe.Batcher(fn, executor=executor, **self.options)
        self.batches, self.outcomes = [], {}

    async def call_each(self, items, rng, is_thread):
        for x in items:
            if is_thread:
                await in_thread(self._call_in_thread, x, rng.choice([None, None, 0, 2e-4]))
            else:
                await self._scenario.impatiently(rng, partial(self._call, x, rng.randrange(3)))

    async def _call(self, x, priority):
        with self._recording(x):
            when_full = "wait" if x in self.patient else None
            self.outcomes[x] = await self.batcher(x, priority, when_full=when_full)

    def _call_in_thread(self, x, timeout):
        self.patient.discard(x)
        with contextlib.suppress(TimeoutError), self._recording(x):
            self.outcomes[x] = self.batcher.blocking(x, timeout=timeout)

    @contextlib.contextmanager
    def _recording(self, x):
        try:
            yield
        except (BadItemError, asyncpipe.OverloadedError, asyncpipe.QueueClosedError) as error:
            self.outcomes[x] = error
        except TimeoutError as error:
            if "in the function of the batcher" not in notes(error):
                raise  # the caller's own
            self.outcomes[x] = error

    async def _in_task(self, items):
        await pause(items[0] % 4 or 1e-4)
        return self._answer(items)

    def _in_thread(self, items):
        time.sleep(1e-4 * (items[0] % 3))
        return self._answer(items)

    def _answer(self, items):
        self.batches.append(items)
        if self.fatal.intersection(items):
            raise BadItemError(*items)
        return [BadItemError(x) if x in self.refused else -x for x in items]

    def check(self, ending):
        options = self.options
        for batch in self.batches:
            assert 0 < len(batch) <= options["max_batch_size"]
            assert not options["key"] or len(set(map(options["key"], batch))) == 1
            assert "cost" not in options or sum(map(options["cost"], batch)) <= options["max_cost"]
        runs = Counter(x for batch in self.batches if self.fatal.isdisjoint(batch) for x in batch)
        assert max(runs.values(), default=1) == 1, f"ran twice: {runs.most_common(3)}"
        for x, outcome in self.outcomes.items():
            if isinstance(outcome, BadItemError):
                assert x in outcome.args, f"{x} got {outcome!r}"
                assert not options["isolate_errors"] or x in self.fatal | self.refused
            elif isinstance(outcome, asyncpipe.OverloadedError):
                assert options["when_full"] == "raise" or options["max_queue_time"] is not None
                assert outcome.retry_after >= 0
                assert x not in runs and x not in self.patient
            elif isinstance(outcome, TimeoutError):
                assert options["timeout"] < 1
            elif isinstance(outcome, asyncpipe.QueueClosedError):
                assert ending == "cancel" or (ending != "wait" and x not in runs)
            else:
                assert outcome == -x, f"{x} got {outcome!r}"
                assert x not in self.fatal | self.refused
        now = self.batcher.statistics()
        assert now.accepted == now.succeeded + now.failed + now.dropped + now.abandoned, now
        assert now.wait_histogram[math.inf] == sum(now.batch_sizes.elements()), now


async def call_a_batcher(scenario):
    service, ending = Service(scenario), scenario.pick("wait", "wait", "leave", "raise", "cancel")
    count, delay = scenario.pick(1, 4, 12), moment(scenario.rng)
    callers = [
        partial(service.call_each, range(first, 60, count)[:8], scenario.fork(), is_thread)
        for first, is_thread in enumerate(scenario.chance(0.2) for _ in range(count))
    ]
    scenario.say(f"{count} callers, {ending} after {delay}")
    finished = anyio.Event()

    async def call():
        async with anyio.create_task_group() as group:
            for caller in callers:
                group.start_soon(caller)
        finished.set()

    async def serve():
        error = scenario.inject() if ending == "raise" else None
        try:
            async with service.batcher:
                outside.start_soon(call)
                await (pause(delay) if ending in ("leave", "raise") else finished.wait())
                if error is not None:
                    raise error
        except Exception as raised:
            if raised is not error:
                raise
            scenario.caught(raised)

    async with anyio.create_task_group() as outside:
        if ending == "cancel":
            await scenario.canceller(scenario.rng)(serve, delay)
        else:
            await serve()
        scenario.check_that_threads_have_ended()
    service.check(ending)


async def miss_deadlines(scenario):
    """Some batches never end. Their callers are told so, and the others are served."""
    stuck, released = set(scenario.rng.sample(range(8), scenario.pick(1, 2))), threading.Event()
    batches, unfinished, outcomes = [], [], {}

    @contextlib.contextmanager
    def running(items):
        unfinished.append(items)
        batches.append(items)
        try:
            yield not stuck.isdisjoint(items)
        finally:
            unfinished.remove(items)

    async def in_task(items):
        with running(items) as is_stuck:
            await (anyio.sleep_forever() if is_stuck else pause(items[0] % 3))
        return [-x for x in items]

    def blocking(items):
        with running(items) as is_stuck:
            released.wait(None if is_stuck else 0)
        return [-x for x in items]

    async def call(x, delay):
        await pause(delay)
        began = time.monotonic()
        try:
            outcomes[x] = await batcher(x)
        except TimeoutError as error:
            outcomes[x] = error
            # uvloop's clock has whole milliseconds.
            assert time.monotonic() - began >= options["timeout"] - 2e-3, "it came early"
        except asyncpipe.OverloadedError as error:
            outcomes[x] = error

    fn, threads_before = scenario.pick(in_task, blocking), threads()
    options = {
        "max_batch_size": scenario.pick(1, 3),
        "max_wait": 0,
        "concurrency": scenario.pick(1, 2),
        "timeout": 0.02,
        "max_queue_time": scenario.pick(None, 1e-3, 0.01),
    }
    scenario.say(f"{fn.__name__}, {stuck=}, {options}")
    async with asyncpipe.Batcher(fn, **options) as batcher:
        try:
            async with anyio.create_task_group() as group:
                for x in range(8):
                    group.start_soon(call, x, moment(scenario.rng))
        finally:
            released.set()
    for thread in threads() - threads_before:  # which were abandoned
        await in_thread(thread.join, 5)
    assert not unfinished, f"never cancelled: {unfinished}"
    ran = Counter(x for batch in batches for x in batch)
    for x, outcome in outcomes.items():
        if isinstance(outcome, asyncpipe.OverloadedError):
            assert options["max_queue_time"] and not ran[x], f"{x} got {outcome!r}"
        elif not isinstance(outcome, TimeoutError):  # which a busy machine can give any batch
            assert (outcome, ran[x]) == (-x, 1) and x not in stuck, f"{x} got {outcome!r}"
    assert ran or any(isinstance(each, TimeoutError) for each in outcomes.values()), "all refused"
    assert batcher.statistics().succeeded == sum(type(each) is int for each in outcomes.values())
