import functools

import trio
import trio.testing


def on_virtual_time(test):
    """Run a coroutine test on trio, with a clock that starts at 0 and jumps over every wait."""

    def run(**fixtures):
        clock = trio.testing.MockClock(autojump_threshold=0)
        trio.run(functools.partial(test, **fixtures), clock=clock)

    return functools.wraps(test)(run)
