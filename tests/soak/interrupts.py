"""Ctrl-C comes at any moment while the main thread reads a pipeline, with or without a loop."""

import queue
import signal
import threading
import time

import anyio

from .pipelines import an_exact_case
from .scenario import through_json


class Finger:
    """Sends one SIGINT, a `delay` after the first `press`."""

    def __init__(self, delay):
        self._delay, self._presses = delay, queue.SimpleQueue()  # whose `put` no signal can cut
        self._thread = threading.Thread(target=self._wait, daemon=True)
        self._thread.start()

    def press(self):
        self._presses.put(True)

    def lift(self):
        self._presses.put(False)
        self._thread.join()

    def _wait(self):
        if self._presses.get():
            time.sleep(self._delay)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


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
                    finger.press()
                if (x := next(run, None)) is None:
                    time.sleep(1e-3)
                else:
                    found.append(x)

    async def consume_on_loop():
        async with run:
            while True:
                if len(found) == min(count, len(expected)):
                    finger.press()
                if (x := await anext(run, None)) is None:
                    await anyio.sleep(1e-3)
                else:
                    found.append(x)

    usual, finger = signal.signal(signal.SIGINT, signal.default_int_handler), Finger(delay)
    try:
        consume() if form == "with" else scenario.run(consume_on_loop)
    except KeyboardInterrupt:
        pass
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        finger.lift()
        signal.signal(signal.SIGINT, usual)
    assert found == expected[: len(found)], f"{found}, not {expected}"
    with case.build(1).open(state=through_json(run.state_dict())) as again:
        rest = list(again)
    # It may come between the delivery of an item and its use.
    assert rest in (expected[len(found) :], expected[len(found) + 1 :]), f"{found}, then {rest}"
