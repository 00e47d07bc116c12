"""Runs the scenario of one seed, and makes the checks that every scenario must pass."""

import contextlib
import gc
import inspect
import logging
import random
import resource
import signal
import sys
import threading
import traceback
import warnings

from ..backends import LOOPS
from ..leaks import no_leaks
from . import (
    batchers,
    draining,
    interrupts,
    loaders,
    loopers,
    pipelines,
    processes,
    queues,
    ranks,
    readers,
    retrying,
    servers,
)
from .scenario import Scenario

HANG = 20  # seconds

# In a thousand. Those that cost more come up less often.
WORKLOADS = {
    pipelines.read_in_legs: 130,
    readers.share_a_run: 40,
    draining.drain_a_queue: 120,
    draining.drain_and_resume: 50,
    retrying.call_a_flaky_service: 150,
    loaders.drive_a_loader: 25,
    ranks.move_parts_of_a_sequence: 8,
    ranks.move_parts_of_files: 8,
    ranks.move_a_plain_shard: 7,
    servers.read_from_a_faulty_server: 10,
    interrupts.press_ctrl_c: 50,
    queues.share_a_queue: 90,
    queues.chain_runners: 90,
    loopers.run_loopers: 100,
    batchers.call_a_batcher: 80,
    batchers.miss_deadlines: 40,
    processes.kill_a_worker: 2,
}
KINDS = {workload.__name__: workload for workload in WORKLOADS}


def kind_of(seed):
    (workload,) = random.Random(f"kind {seed}").choices(list(WORKLOADS), list(WORKLOADS.values()))
    return workload.__name__


def run_scenario(seed):
    """Return `None` if all went well, or else a report. Call it in the main thread."""
    scenario, workload = Scenario(seed), KINDS[kind_of(seed)]
    # By a fraction, so that the rest is the same on a Python that has no eager tasks.
    backends = ["trio", *LOOPS]
    scenario.backend = backends[int(scenario.rng.random() * len(backends))]
    interval = scenario.pick(1e-6, 1e-6, 1e-5, 1e-4, 5e-3)
    scenario.say(f"{workload.__name__} on {scenario.backend}, switching every {interval} s")
    try:
        with no_leaks(), _switching_every(interval), _listening(scenario.log) as noise:
            if inspect.iscoroutinefunction(workload):
                _watch(lambda: scenario.run(workload, scenario))
            else:  # it takes signals
                _watch_in_this_thread(lambda: workload(scenario))
        assert not noise, f"something complained: {noise}"
        scenario.check_that_no_error_was_hidden()
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt):
            raise
        story = "\n  ".join(scenario.story)
        return f"FAILED seed {seed}: {story}\n{''.join(traceback.format_exception(error))}"
    return None


def run_and_time(seed):
    """Return its CPU seconds too."""
    before = _cpu_seconds()
    return run_scenario(seed), _cpu_seconds() - before


def _cpu_seconds():
    uses = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(use.ru_utime + use.ru_stime for use in uses)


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
        raise _hang(earlier)
    if errors:
        raise errors.pop()


def _watch_in_this_thread(run):
    earlier = set(threading.enumerate()) - {threading.current_thread()}

    def give_up(*_):
        raise _hang(earlier)

    usual = signal.signal(signal.SIGUSR1, give_up)
    timer = threading.Timer(HANG, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1))
    timer.start()
    try:
        run()
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGUSR1, usual)


def _hang(earlier):
    frames = sys._current_frames()
    stacks = [
        f"--- {each.name}\n{''.join(traceback.format_stack(frames[each.ident], 12))}"
        for each in threading.enumerate()
        if each not in earlier and each.ident in frames
    ]
    return AssertionError(f"no end after {HANG} s\n{''.join(stacks)}")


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
            gc.collect(1)  # or a later scenario is blamed for what this one dropped
        noise.extend(str(warning.message) for warning in caught)
    finally:
        sys.unraisablehook, threading.excepthook = hooks
        logging.root.removeHandler(listener)
