"""Tasks and threads that stop together."""

from .coordinator import Coordinator, cleanups_of, enclosing_coordinator, members_of
from .looper import Looper
from .member_task import (
    AsyncAction,
    MemberTask,
    is_unwinding,
    isolated,
    this_task,
    timed_out,
    uncancelled,
)
from .queue_runner import QueueRunner, own_ops, was_started
from .user_functions import (
    await_on_loop,
    call_from_task,
    call_in_thread,
    discard,
    is_async,
    name_of,
)
from .work_group import WorkGroup, context_for_thread, stack_of

__all__ = [
    "AsyncAction",
    "Coordinator",
    "Looper",
    "MemberTask",
    "QueueRunner",
    "WorkGroup",
    "await_on_loop",
    "call_from_task",
    "call_in_thread",
    "cleanups_of",
    "context_for_thread",
    "discard",
    "enclosing_coordinator",
    "is_async",
    "is_unwinding",
    "isolated",
    "members_of",
    "name_of",
    "own_ops",
    "stack_of",
    "this_task",
    "timed_out",
    "uncancelled",
    "was_started",
]
