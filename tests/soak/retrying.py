"""A map calls a service that fails as planned, under random rules for retries and errors."""

import time
from collections import defaultdict

import asyncpipe

from .scenario import InjectedError, moment, pause


class BusyError(Exception):
    """Is worth another try."""


class RefusedError(Exception):
    """Is not."""


class Service:
    def __init__(self, scenario):
        self._scenario, self.retries = scenario, scenario.pick(0, 1, 3)
        self.items = range(scenario.pick(1, 6, 16))
        # What each item's calls raise, before one returns. A pass needs one that does well.
        plans = [
            [],
            [],
            [],
            [BusyError],
            [BusyError] * 2,
            [RefusedError],
            [BusyError, RefusedError],
        ]
        self.plans = [scenario.pick(*plans) if x else [] for x in self.items]
        self.fatal = scenario.pick(None, None, None, scenario.rng.choice(self.items))
        self.calls, self.attempts, self.reports = defaultdict(int), defaultdict(list), []

    def tries(self, x):
        plan = [*self.plans[x], None]
        return min(1 + self.retries, 1 + next(n for n, e in enumerate(plan) if e is not BusyError))

    def fails(self, x):
        return self.tries(x) <= len(self.plans[x])

    def blocking(self, x):
        self.calls[x] += 1
        if self.calls[x] <= len(self.plans[x]):
            raise self.plans[x][self.calls[x] - 1](x)
        return x

    async def waiting(self, x):
        await pause(x % 3)
        return self.blocking(x)

    def backoff(self, error, attempt):
        self.attempts[error.args[0]].append(attempt)
        return 1e-4 * (error.args[0] % 2)

    def report(self, x, error):
        assert (type(error), error.args) == (self.plans[x][self.tries(x) - 1], (x,))
        self.reports.append(x)
        if x == self.fatal:
            raise self._scenario.inject()

    async def report_later(self, x, error):
        await pause(x % 2)
        self.report(x, error)


async def call_a_flaky_service(scenario):
    service, is_cancelled, found, errors = Service(scenario), scenario.chance(0.25), [], []
    fn = scenario.pick(service.blocking, service.waiting)
    rules = {
        "concurrency": scenario.concurrency(),
        "ordered": scenario.chance(0.7),
        "retries": service.retries,
        "retry_on": scenario.pick(BusyError, (OSError, BusyError), lambda e: type(e) is BusyError),
        "rate": scenario.pick(None, None, 5000),
        "timeout": scenario.pick(None, None, 60),
        "on_error": scenario.pick("raise", "skip", service.report, service.report_later),
    }
    pipe = asyncpipe.source(service.items).map(fn, backoff=service.backoff, **rules)
    options, on_error = scenario.options(), rules["on_error"]
    scenario.say(f"{fn.__name__}, {vars(service)}, {rules}, {options}, {is_cancelled=}")

    async def consume():
        try:
            async with pipe.open(**options) as run:
                async for x in run:
                    found.append(x)
        except (BusyError, RefusedError, InjectedError) as error:
            scenario.caught(error)
            errors.append(error)

    began = time.monotonic()
    if is_cancelled:
        await scenario.canceller(scenario.rng)(consume, moment(scenario.rng))
    else:
        await consume()
    seconds = time.monotonic() - began
    scenario.check_that_threads_have_ended()

    bad = [x for x in service.items if service.fails(x)]
    enders = [x for x in bad if on_error == "raise" or (callable(on_error) and x == service.fatal)]
    good = [x for x in service.items if x not in bad]
    assert all(count <= service.tries(x) for x, count in service.calls.items()), service.calls
    assert all(each == list(range(1, len(each) + 1)) for each in service.attempts.values())
    assert len(set(service.reports)) == len(service.reports), f"twice: {service.reports}"
    assert len(set(found)) == len(found) and set(found) <= set(good), found
    assert not rules["ordered"] or found == good[: len(found)], found
    assert not rules["rate"] or sum(service.calls.values()) <= rules["rate"] * (seconds + 5e-3)
    if is_cancelled:
        return
    assert bool(errors) == bool(enders), f"{errors} for {enders}"
    if not enders:
        assert sorted(found) == good, f"lost: {found}"
        assert service.calls == {x: service.tries(x) for x in service.items}, service.calls
        assert sorted(service.reports) == (bad if callable(on_error) else []), service.reports
    elif rules["ordered"]:
        assert found == [x for x in good if x < enders[0]], f"{found} before {errors}"
