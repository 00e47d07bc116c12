"""Runs the scenario of one seed, and makes the checks that every scenario must pass."""

import asyncio
import contextlib
import logging
import sys
import threading
import traceback
import warnings

import trio

from ..backends import LOOPS
from ..leaks import no_leaks
from . import batchers, pipelines, processes, queues
from .scenario import Scenario

HANG = 20  # seconds

WORKLOADS = {
    pipelines.read_in_legs: 120,
    queues.share_a_queue: 35,
    queues.chain_runners: 15,
    batchers.call_a_batcher: 30,
    processes.kill_a_worker: 1,  # rarely, since starting processes takes as long as fifty others
}


def run_scenario(seed):
    """Return `None` if all went well, or else a report."""
    scenario = Scenario(seed)
    (workload,) = scenario.rng.choices(list(WORKLOADS), list(WORKLOADS.values()))
    # By a fraction, so that the rest is the same on a Python that has no eager tasks.
    backends = ["trio", *LOOPS]
    scenario.backend = backends[int(scenario.rng.random() * len(backends))]
    interval = scenario.pick(1e-6, 1e-6, 1e-5, 1e-4, 5e-3)
    scenario.say(f"{workload.__name__} on {scenario.backend}, switching every {interval} s")
    try:
        with no_leaks(), _switching_every(interval), _listening(scenario.log) as noise:
            _watch(lambda: _run_on_backend(workload, scenario))
        assert not noise, f"something complained: {noise}"
        scenario.check_that_no_error_was_hidden()
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt):
            raise
        story = "\n  ".join(scenario.story)
        return f"FAILED seed {seed}: {story}\n{''.join(traceback.format_exception(error))}"
    return None


def _run_on_backend(workload, scenario):
    async def alone():
        await workload(scenario)
        assert asyncio.all_tasks() == {asyncio.current_task()}, "tasks were left running"

    if scenario.backend == "trio":
        trio.run(workload, scenario)
    else:
        with asyncio.Runner(loop_factory=LOOPS[scenario.backend]) as runner:
            runner.run(alone())


def _watch(run):
    """Call `run` in a thread, so that a hang can be described and left behind."""
    errors, earlier = [], set(threading.enumerate())

    def call():
        try:
            run()
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=call, name="soak", daemon=True)
    thread.start()
    thread.join(HANG)
    if thread.is_alive():
        frames = sys._current_frames()
        stacks = [
            f"--- {each.name}\n{''.join(traceback.format_stack(frames[each.ident], 12))}"
            for each in threading.enumerate()
            if each not in earlier and each.ident in frames
        ]
        raise TimeoutError(f"no end after {HANG} s\n{''.join(stacks)}")
    if errors:
        raise errors.pop()


@contextlib.contextmanager
def _switching_every(interval):
    usual = sys.getswitchinterval()
    sys.setswitchinterval(interval)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


@contextlib.contextmanager
def _listening(log):
    """Keep the library's messages in `log`, and yield a list of those that nothing excuses."""
    noise = []

    class Listener(logging.Handler):
        def emit(self, record):
            log.append(text := self.format(record))
            if record.name != "asyncpipe" or "abandoned" in record.getMessage():
                noise.append(text)

    listener, hooks = Listener(logging.WARNING), (sys.unraisablehook, threading.excepthook)
    logging.root.addHandler(listener)
    sys.unraisablehook = threading.excepthook = lambda event: noise.append(repr(event.exc_value))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield noise
        noise.extend(str(warning.message) for warning in caught)
    finally:
        sys.unraisablehook, threading.excepthook = hooks
        logging.root.removeHandler(listener)
