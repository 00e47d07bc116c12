"""Ways for a test to wait for something to happen, and not for time to pass."""

import threading

import anyio


async def until(condition):
    """Wait for a condition that another thread will make true."""
    with anyio.fail_after(30):
        while not condition():  # noqa: ASYNC110
            await anyio.sleep(0.001)


async def until_thread_ends(name):
    """Wait for the abandoned threads whose names hold `name`, so the leak check finds none."""
    await until(lambda: not any(name in thread.name for thread in threading.enumerate()))


def notes(error):
    return "\n".join(getattr(error, "__notes__", ()))
