"""Tasks and threads that stop together."""

from ._coordinator import Coordinator, cleanups_of, crew_of, enclosing
from ._crew import WorkGroup
from ._crossing import await_on_loop, call_from_task, call_in_thread, discard
from ._functions import context_for_thread, is_async, name_of
from ._looper import Looper
from ._runner import QueueRunner, own_ops, was_started
from ._task import (
    AsyncAction,
    MemberTask,
    is_unwinding,
    isolated,
    this_task,
    timed_out,
    uncancelled,
)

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
    "crew_of",
    "discard",
    "enclosing",
    "is_async",
    "is_unwinding",
    "isolated",
    "name_of",
    "own_ops",
    "this_task",
    "timed_out",
    "uncancelled",
    "was_started",
]
