"""trio raises Ctrl-C in the middle of whichever task runs, and a run must end all the same."""

import gc
import itertools
import signal
import sys

import anyio.lowlevel
import pytest
import trio

from asyncpipe import source


async def same(x):
    await anyio.lowlevel.checkpoint()
    return x


async def numbers():
    yield 1


def press_ctrl_c_at(moment, pressed):
    """Call the handler as Python would: when a function begins, or one of C's has returned."""
    moments = itertools.count()

    def profile(frame, event, called):
        # Not in the callbacks of weak references, since Python drops what those raise.
        is_ours = frame.f_globals["__name__"].startswith(("asyncpipe", "anyio", "trio._core._run"))
        begins = event == "call" and frame.f_lasti <= 8  # or else it resumes
        # Nor between `__enter__` and its block, where only Python 3.14 lets a signal in.
        has_returned = event == "c_return" and called.__name__ != "__enter__"
        if is_ours and (begins or has_returned) and next(moments) == moment:
            pressed.append(moment)
            signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)

    sys.setprofile(profile)


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_ctrl_c_at_any_moment_of_a_read_ends_the_run():
    pipe = source(numbers).flat_map(lambda x: source([x]).map(same, concurrency=2))

    async def read():
        async with pipe.open() as run:
            press_ctrl_c_at(moment, pressed)
            try:
                await anext(run)
            finally:
                sys.setprofile(None)
            await trio.lowlevel.checkpoint()

    for moment in itertools.count(step=3):  # noqa: B007
        pressed = []
        try:
            trio.run(read)
        except KeyboardInterrupt:
            continue
        break
    gc.collect()
    assert moment > 100 and not pressed


@pytest.mark.parametrize("place", ["map", "generator", "inline"])
def test_ctrl_c_reaches_a_function_that_never_waits(place):
    went_on = []

    def spin(_=None):
        signal.raise_signal(signal.SIGINT)
        went_on.append(True)

    async def call(x):
        spin()

    async def generator():
        yield spin()

    pipes = {
        "map": source([1]).map(call),
        "generator": source(generator),
        "inline": source([1]).map(spin, executor="inline"),
    }
    with pytest.raises(KeyboardInterrupt):
        trio.run(pipes[place].to_list)
    assert not went_on
