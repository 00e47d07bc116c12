"""Which calls of users' functions are under way, for `Run.calls` and the watchdog."""

from __future__ import annotations

import concurrent.futures
import os
import threading
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import dropwhile
from threading import get_ident
from typing import Any

from .._coordination import MemberTask, stack_of
from .._waiting import FREE_THREADED, clock, current_frames

NO_CALL: Any = object()  # in place of an item

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_PLUMBING = _PACKAGE, threading.__file__, os.path.dirname(concurrent.futures.__file__)


@dataclass(frozen=True)
class Call:
    """A call of a user's function that is under way.

    `index` counts the stage's inputs, `seconds` is the time since this `attempt` began, and the
    first attempt is 1. `stack` goes down to the line where the call stands, and is empty for a
    call in another process, or in a thread of a Python without the GIL.
    """

    stage: str
    index: int
    item: Any
    seconds: float
    attempt: int
    stack: str


class _ThreadClock(threading.local):
    """What the engine knows of a thread's time."""

    waited = 0.0  # seconds, for other stages. That time is not the work of the thread's own

    def __init__(self) -> None:
        self.last_seen = [clock()]  # outside a user's function; a list, for other threads to read

    def count_wait(self, began: float) -> None:
        self.last_seen[0] = now = clock()
        self.waited += now - began


thread_clock = _ThreadClock()


class CallSlot:
    """Where one task or thread notes its call: it sets `item` before, and `NO_CALL` after.

    A fused stage cannot afford much more than that for each item. If it gives its input as
    `source`, the index is that input's count. If it sets no `began`, the call began when its thread
    was last seen outside one.
    """

    attempt = 1
    began: float | None = None
    index = 0
    is_chunk = False  # whether `item` is a list of them, from `index` on
    logged = -1  # the index of the last call that the watchdog has logged

    def __init__(self, where: MemberTask | int | None, source: Any = None) -> None:
        self.item = NO_CALL
        self.where = where  # a task, a thread's id, or `None` for another process
        self._source = source
        self._last_seen = thread_clock.last_seen

    def began_at(self) -> float:
        return self._last_seen[0] if self.began is None else self.began

    def calls(self, stage: str, *, with_stack: bool = True) -> Iterator[Call]:
        """Describe the call under way, if there is one. Any thread may ask."""
        if (item := self.item) is not NO_CALL:
            first = self.index if self._source is None else self._source.count - 1
            seconds, stack = clock() - self.began_at(), self.stack() if with_stack else ""
            for index, each in enumerate(item if self.is_chunk else [item], first):
                shown = None if each is ... else each
                yield Call(stage, index, shown, seconds, self.attempt, stack)

    def stack(self) -> str:
        """Show where the call stands, from the user's first frame down."""
        if isinstance(where := self.where, MemberTask):
            frames = stack_of(where)
        elif FREE_THREADED and where != get_ident():
            return ""  # without the GIL, reading another thread's frames can crash the interpreter
        elif where is not None and (frame := current_frames().get(where)) is not None:
            frames = traceback.extract_stack(frame)
        else:
            return ""
        users = dropwhile(lambda each: each.filename.startswith(_PLUMBING), frames)
        return "".join(traceback.format_list(list(users)))


def waits_for_a_queue(call: Call) -> bool:
    return f"{_PACKAGE}_queues{os.sep}" in call.stack
