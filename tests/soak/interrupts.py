"""Ctrl-C comes at any moment while the main thread reads a pipeline, with or without a loop."""

import contextlib
import queue
import signal
import sys
import threading
import time
import warnings

import anyio

from .pipelines import an_exact_case
from .scenario import through_json


@contextlib.contextmanager
def ctrl_c(delay):
    """Yield a function. A `delay` after its first call, the main thread gets a SIGINT."""
    presses, is_due = queue.SimpleQueue(), [True]  # no signal can cut a `put` short

    def press():
        if is_due:
            presses.put(is_due.pop())

    def send():
        while presses.get():
            time.sleep(delay)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    def press_again_if_lost(event):  # as Python loses it in any finalizer
        presses.put(True) if event.exc_type is KeyboardInterrupt else hook(event)

    # It may come between a call and its `await`, in any program.
    warnings.filterwarnings("ignore", "coroutine .* was never awaited")
    hook, sys.unraisablehook = sys.unraisablehook, press_again_if_lost
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    (finger := threading.Thread(target=send, daemon=True)).start()
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield press
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        presses.put(False)
        finger.join()
        signal.signal(signal.SIGINT, usual)
        sys.unraisablehook = hook


def press_ctrl_c(scenario):
    case, form = an_exact_case(scenario), scenario.pick("with", "async with")
    expected, concurrency, options = case.expect(0, ()), scenario.concurrency(), scenario.options()
    count, delay = scenario.pick(0, 0, 1, 4), scenario.pick(0, 0, 1e-4, 1e-3)
    scenario.say(f"{form}, {delay} after {count} items, {concurrency=}, {options}")
    run, found = case.build(concurrency).open(epoch=0, **options), []

    def consume():
        with run:
            while True:
                if len(found) == min(count, len(expected)):
                    press()
                if (x := next(run, None)) is None:
                    time.sleep(1e-3)
                else:
                    found.append(x)

    async def consume_on_loop():
        async with run:
            while True:
                if len(found) == min(count, len(expected)):
                    press()
                if (x := await anext(run, None)) is None:
                    await anyio.sleep(1e-3)
                else:
                    found.append(x)

    with ctrl_c(delay) as press:
        consume() if form == "with" else scenario.run(consume_on_loop)
    assert found == expected[: len(found)], f"{found}, not {expected}"
    with case.build(1).open(state=through_json(run.state_dict())) as again:
        rest = list(again)
    # It may come between the delivery of an item and its use.
    assert rest in (expected[len(found) :], expected[len(found) + 1 :]), f"{found}, then {rest}"
