"""Loopers in tasks and threads run until a failure, a stop or a cancellation."""

import anyio

import asyncpipe

from .scenario import InjectedError, in_thread, moment, pause


class Plain(asyncpipe.Looper):
    """Notes its calls, and has `last` called in place of call number `count`."""

    def __init__(self, coord, interval, count, last):
        super().__init__(coord, interval)
        self.coord, self.count, self.last = coord, count, last
        self.calls, self.late, self.has_failed = [], 0, False

    def start_loop(self):
        self.calls.append("start")

    def run_loop(self):
        self.calls.append("run")
        self.late += self.coord.should_stop()
        if len(self.calls) - 1 == self.count:
            self.has_failed = True
            self.last()
            self.has_failed = False

    def stop_loop(self):
        self.calls.append("stop")


class Waiting(Plain):
    async def run_loop(self):
        super().run_loop()
        await pause(len(self.calls) % 3)


async def run_loopers(scenario):
    ending, delay = scenario.pick("fail", "stop", "thread", "leave", "cancel"), moment(scenario.rng)
    coord, loopers, failures = asyncpipe.Coordinator(stop_grace_period_secs=10), [], []

    def fail():
        raise scenario.inject()

    last = {"fail": fail, "stop": coord.request_stop}.get(ending, lambda: None)
    for number in range(scenario.pick(1, 2, 4)):
        # The first must come to its last call. Another may sleep until the stop wakes it.
        interval = scenario.pick(None, 1e-4, 1e-3, *[3600] * bool(number))
        kind, count = scenario.pick(Plain, Waiting), scenario.pick(1, 2, 5)
        scenario.say(f"{kind.__name__} every {interval}, to call {count}")
        loopers.append(kind(coord, interval, count, last))

    async def supervise():
        try:
            async with coord:
                for looper in loopers:
                    looper.start()
                await pause(delay)
                if ending == "thread":
                    await in_thread(coord.request_stop)
                if ending != "leave":
                    async with anyio.create_task_group() as group:
                        for looper in 2 * loopers:
                            group.start_soon(looper.join)
        except InjectedError as error:
            scenario.caught(error)
            failures.append(error)

    scenario.say(f"{ending} after {delay}")
    if ending == "cancel":
        await scenario.canceller(scenario.rng)(supervise, delay)
    else:
        await supervise()
    scenario.check_that_threads_have_ended()
    assert bool(failures) == (ending == "fail")
    for looper in loopers:
        calls = looper.calls
        assert not looper.is_alive() and looper.late <= 1, f"{looper.late} calls after the stop"
        whole = ["start", *["run"] * calls.count("run"), *["stop"] * (not looper.has_failed)]
        assert calls == (whole[: len(calls)] if ending == "cancel" else whole), calls
