"""The file that `open(trace=...)` writes."""

import json
import os
import threading
from collections import deque

from .._waiting import WaitQueue, block_on, clock


class TraceFile:
    """Writes the calls of a run in Chrome's trace format. The file is valid after each write."""

    _END = b"\n]}\n"

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.path.abspath(path)
        self._origin = clock()
        self._spans: deque[tuple[str, float, float, int]] = deque()
        self._is_due = self._is_closed = False
        self._asked = WaitQueue()

    def create(self) -> None:
        title = {"name": "process_name", "ph": "M", "pid": 0, "args": {"name": "asyncpipe"}}
        with open(self._path, "wb") as file:
            file.write(b'{"traceEvents": [\n' + json.dumps(title).encode() + self._END)

    def add(self, name: str, began: float, ended: float, lane: int | None = None) -> None:
        self._spans.append((name, began, ended, lane or threading.get_native_id()))

    @staticmethod
    def lane_of(caller: object) -> int:
        """What stands for a thread's id on the loop, where the spans of callers overlap."""
        return id(caller) % 1_000_000_007

    def flush_soon(self) -> None:
        self._is_due = True
        self._asked.wake_all()

    def close_soon(self) -> None:
        self._is_closed = True
        self.flush_soon()

    def write(self) -> None:
        """Be the thread that writes the spans."""
        is_last = False
        while not is_last:
            block_on(self._asked.wait(lambda: self._is_due))
            self._is_due = False
            is_last = self._is_closed
            self._flush()

    def _flush(self) -> None:
        with open(self._path, "r+b") as file:
            file.seek(-len(self._END), os.SEEK_END)
            for _ in range(len(self._spans)):
                name, began, ended, lane = self._spans.popleft()
                start, duration = (began - self._origin) * 1e6, (ended - began) * 1e6
                span = {"name": name, "ph": "X", "pid": 0, "tid": lane}
                span |= {"ts": round(start, 1), "dur": round(duration, 1)}
                file.write(b",\n" + json.dumps(span).encode())
            file.write(self._END)
