"""How a task or a thread waits, and how any thread wakes it.

Code that waits is written once, as a coroutine. In a task its waits suspend. In a plain thread
they block, so the coroutine never suspends and `block_on` can run it without a loop.
"""

from _thread import RLock  # what `threading.RLock` returns, without the call between

from ._backends import asyncio_loop, block_on, current_backend, in_anyio_scope, refuse_on_loop
from ._interrupts import interruptible, tell_trio, uninterrupted
from ._signal import WaitQueue, wait_for_any
from ._stop import Stopped, StopToken, stoppable, stoppable_while
from ._turns import check_in, clock, next_check_in, pass_turn, take_turns, time_slice
from ._waiters import ThreadWaiter, Waiter, new_waiter, now

__all__ = [
    "RLock",
    "StopToken",
    "Stopped",
    "ThreadWaiter",
    "WaitQueue",
    "Waiter",
    "asyncio_loop",
    "block_on",
    "check_in",
    "clock",
    "current_backend",
    "in_anyio_scope",
    "interruptible",
    "new_waiter",
    "next_check_in",
    "now",
    "pass_turn",
    "refuse_on_loop",
    "stoppable",
    "stoppable_while",
    "take_turns",
    "tell_trio",
    "time_slice",
    "uninterrupted",
    "wait_for_any",
]
