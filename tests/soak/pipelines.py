"""A random pipeline is read in legs. Each ends in some abuse, and the next resumes from it."""

import contextlib
import threading
import time
from collections import Counter

import anyio

import asyncpipe

from ..pipeline import model
from .scenario import InjectedError, in_thread, moment, pause, through_json


def an_exact_case(scenario):
    """Choose a short pipeline whose output the model knows, in order."""
    while True:
        start = scenario.pick(model.a_source, model.a_source, model.a_shuffled_sequence)
        case = model.a_case(scenario.rng, 4, model.STAGES, start)
        if len(case.expect(0, ())) <= 50:
            scenario.say(case.text)
            return case


class Tripwire:
    """A stage that passes its items on, dawdles over some, and while armed fails at one."""

    def __init__(self, scenario):
        self._scenario = scenario
        self.poison = None
        self.has_tripped = False

    def add_to(self, case):
        fn = self._scenario.pick(self._in_thread, self._in_task)
        stage = lambda pipe, n: pipe.map(fn, concurrency=n)  # noqa: E731
        return case.then(fn.__name__, stage, lambda items, *_: items, is_sequence=case.is_sequence)

    def _in_thread(self, x):
        if x % 8 == 0:
            time.sleep(1e-4)
        return self._pass(x)

    async def _in_task(self, x):
        await pause(x % 3)
        return self._pass(x)

    def _pass(self, x):
        if x == self.poison:
            self.has_tripped = True
            raise self._scenario.inject()
        return x


class Generators:
    """Sources that know whether they were closed, and on the thread that ran them."""

    def __init__(self):
        self.open = []

    def a_source(self, scenario):
        items = range(scenario.pick(1, 7, 30))

        def blocking():
            self.open.append(thread := threading.get_ident())
            try:
                for item in items:
                    time.sleep(1e-4 * (item % 4 == 1))
                    yield item
            finally:
                if thread == threading.get_ident():
                    self.open.remove(thread)

        async def waiting():
            self.open.append("task")
            try:
                for item in items:
                    await pause(item % 2)
                    yield item
            finally:
                self.open.remove("task")

        fn = scenario.pick(blocking, waiting)
        text = f"source({fn.__name__} of {items})"
        return model.Case(lambda n: asyncpipe.source(fn), lambda *_: list(items), text)


class Subject:
    """A pipeline, what it should give, and what it has given so far."""

    def __init__(self, scenario):
        rng = scenario.rng
        self.generators, self.tripwire = Generators(), Tripwire(scenario)
        self.epoch = rng.randrange(3)
        while True:
            case = self.generators.a_source(scenario) if scenario.chance(0.4) else None
            start = scenario.pick(model.a_source, model.a_source, model.a_shuffled_sequence)
            case = self._extend(case or start(rng), rng, scenario.pick(0, 1, 2, 3))
            passing = case.expect(self.epoch, ())
            case = wired = self.tripwire.add_to(case)
            case = self._extend(case, rng, scenario.pick(0, 0, 1, 2, 3))
            if scenario.chance(0.3):
                case = model.a_timing_dependent_end(case, rng)
            self.expected = case.expect(self.epoch, ())
            if len(self.expected) <= 80:
                break
        if passing and scenario.chance(0.35):
            self.tripwire.poison = rng.choice(passing)
        self.case, self.trips_last, self.found = case, case is wired, []
        scenario.say(f"{case.text}, epoch {self.epoch}, failing at {self.tripwire.poison}")

    def _extend(self, case, rng, count):
        for _ in range(count):
            case = rng.choice(model.STAGES)(case, rng)
        return case

    def check(self, outcome):
        found, expected, poison = self.found, self.expected, self.tripwire.poison
        assert not self.generators.open, "a generator was left open, or closed by another thread"
        if self.tripwire.has_tripped and not self.trips_last:
            return  # on its way out, an error flushes buffers and cuts batches short
        if outcome == "failed":
            expected = expected[: expected.index(poison)]
        if self.case.is_exact:
            wanted = expected if outcome in ("ended", "failed") else expected[: len(found)]
            assert found == wanted, f"{outcome} with {found}, not {wanted}"
        else:
            extra, lost = Counter(found) - Counter(expected), Counter(expected) - Counter(found)
            assert not extra, f"doubled or made up {extra}"
            assert not lost or outcome != "ended", f"lost {lost}"


class Leg:
    """One run, left by `ending` after `limit` items or a `delay`, if its input lasts that long."""

    def __init__(self, scenario, subject, state, is_last):
        self._scenario, self._subject, self._rng = scenario, subject, scenario.fork()
        self.outcome = "left"
        self._ending = scenario.pick("read on", "break", "raise", "cancel")
        self._ending = "read on" if is_last else self._ending
        self._form = scenario.pick("patient", "impatient", "several", "sync")
        self._limit = len(subject.found) + scenario.pick(0, 1, 2, 5, 15)
        concurrency, options = scenario.concurrency(), scenario.options()
        scenario.say(f"{self._form}, {self._ending} at {self._limit}, {concurrency=}, {options}")
        self.run = subject.case.build(concurrency).open(epoch=subject.epoch, state=state, **options)

    async def go(self):
        if self._form == "sync":
            await in_thread(self._consume_in_thread)
        elif self._ending == "cancel":
            delay = self._rng.choice([moment(self._rng), self._rng.random() * 0.01])
            await self._scenario.canceller(self._rng)(self._consume, delay)
        else:
            await self._consume()

    async def _consume(self):
        with self._catching():
            async with self.run:
                if self._form == "several":
                    await self._read_together()
                else:
                    await self._read(self._rng)
                self._raise_if_due()

    def _consume_in_thread(self):
        with self._catching(), self.run:
            while self._wants_more():
                with self._reading():
                    self._subject.found.append(next(self.run))
            self._raise_if_due()

    async def _read_together(self):
        errors = []

        async def read():
            try:
                await self._read(self._rng)
            except InjectedError as error:
                self._scenario.caught(error)  # here, as a cancellation may overtake it
                errors.append(error)

        async with anyio.create_task_group() as group:
            for _ in range(3):
                group.start_soon(read)
        if errors:
            raise errors[0]

    async def _read(self, rng):
        async def read_one():
            with self._reading():
                self._subject.found.append(await anext(self.run))

        while self._wants_more():
            # Cancellations are not nested: asyncio's own helpers then drop errors.
            if self._form == "patient" or self._ending == "cancel":
                await read_one()
            else:
                await self._scenario.impatiently(rng, read_one)
            if rng.random() < 0.1:
                self.run.statistics()
                await pause(moment(rng))

    def _wants_more(self):
        is_due = self._ending in ("break", "raise") and len(self._subject.found) >= self._limit
        return self.outcome == "left" and not is_due

    def _raise_if_due(self):
        if self._ending == "raise":
            raise self._scenario.inject()

    @contextlib.contextmanager
    def _reading(self):
        try:
            yield
        except (StopIteration, StopAsyncIteration):
            self.outcome = "ended"
        except InjectedError as error:
            assert "in stage" in error.__notes__[0]
            self.outcome = "failed"
            raise

    @contextlib.contextmanager
    def _catching(self):
        try:
            yield
        except InjectedError as error:
            self._scenario.caught(error)


async def read_in_legs(scenario):
    subject, state = Subject(scenario), None
    for legs_left in reversed(range(3)):
        leg = Leg(scenario, subject, state, is_last=not legs_left)
        await leg.go()
        scenario.check_that_threads_have_ended()
        subject.check(leg.outcome)
        if leg.outcome == "ended":
            return
        if subject.case.is_exact and (subject.trips_last or not subject.tripwire.has_tripped):
            state = through_json(leg.run.state_dict())
        else:
            state, subject.found = None, []
        subject.tripwire.has_tripped = False
        if leg.outcome == "failed":
            subject.tripwire.poison = None
