"""How a task or a thread waits, and how any thread wakes it.

Code that waits is written once, as a coroutine. In a task its waits suspend. In a plain thread
they block, so the coroutine never suspends and `block_on` can run it without a loop.
"""

from .event_loops import (
    apply_trio_marks,
    asyncio_loop,
    block_on,
    current_backend,
    interruptible,
    refuse_on_loop,
    uninterrupted,
)
from .loop_internals import (
    RLock,
    current_frames,
    in_anyio_scope,
    running_loop,
    task_group_descendants,
)
from .wait_queue import Stopped, StopToken, WaitQueue, stoppable, stoppable_while, wait_for_any
from .waiters import (
    FREE_THREADED,
    ThreadWaiter,
    Waiter,
    check_in,
    clock,
    new_waiter,
    next_check_in,
    now,
    pass_turn,
    take_turns,
    time_slice,
)

__all__ = [
    "FREE_THREADED",
    "RLock",
    "StopToken",
    "Stopped",
    "ThreadWaiter",
    "WaitQueue",
    "Waiter",
    "apply_trio_marks",
    "asyncio_loop",
    "block_on",
    "check_in",
    "clock",
    "current_backend",
    "current_frames",
    "in_anyio_scope",
    "interruptible",
    "new_waiter",
    "next_check_in",
    "now",
    "pass_turn",
    "refuse_on_loop",
    "running_loop",
    "stoppable",
    "stoppable_while",
    "take_turns",
    "task_group_descendants",
    "time_slice",
    "uninterrupted",
    "wait_for_any",
]
