"""The thread that looks after a run, so that none of it is in the path of the items."""

from __future__ import annotations

import contextlib
import json
import logging
import math
import os
import threading
from collections import deque
from typing import TYPE_CHECKING, Any

from .._checks import require
from .._waiting import block_on, clock

if TYPE_CHECKING:
    from ._engine import Engine

logger = logging.getLogger("asyncpipe")

_TICK = 0.05
_LONG_WAIT = 60.0


class Monitor:
    """Lets the stages forget their past, draws the progress bar, and warns of a long wait."""

    def __init__(self, engine: Engine, progress: Any) -> None:
        self._engine = engine
        self._progress = progress  # the tqdm class, or None
        self._waiting = 0, clock()  # for which item, and since when
        self._warned_of = -1

    def watch(self) -> None:
        engine, root = self._engine, self._engine.root
        with contextlib.ExitStack() as stack:
            if self._progress is not None:
                length = root.node.stage.length
                bar = self._progress(
                    total=None if length == math.inf else length, initial=root.first
                )
                stack.enter_context(bar)
            stopped = False
            while not stopped:
                stopped = block_on(root.stopping.wait(lambda: root.stopped, _TICK))
                if self._progress is not None:
                    bar.update(engine.delivered() - bar.n)
                if not stopped:
                    engine.mark(keep=False)
                    self._warn_of_long_wait()
                if engine.trace is not None:
                    engine.trace.flush()

    def _warn_of_long_wait(self) -> None:
        engine, now = self._engine, clock()
        index, since = self._waiting
        if not engine.consumer_waits.running or index != engine.delivered():
            self._waiting = engine.delivered(), now
        elif now - since >= _LONG_WAIT and index != self._warned_of:
            self._warned_of = index
            name = engine.root.waiting_for().node.name
            logger.warning("the consumer has waited %.0f s for stage %r", now - since, name)


def progress_bar() -> Any:
    """Return tqdm's class, without the thread that it would leave running."""
    tqdm = require("tqdm.auto", needed_for="progress=True", package="tqdm").tqdm
    return type("ProgressBar", (tqdm,), {"monitor_interval": 0})


class Trace:
    """Spans in Chrome's trace format. After each `flush` the file is whole and valid."""

    _END = b"\n]}\n"

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.path.abspath(path)
        self._origin = clock()
        self._spans: deque[tuple[str, float, float, int]] = deque()

    def create(self) -> None:
        title = {"name": "process_name", "ph": "M", "pid": 0, "args": {"name": "asyncpipe"}}
        with open(self._path, "wb") as file:
            file.write(b'{"traceEvents": [\n' + json.dumps(title).encode() + self._END)

    def add(self, name: str, began: float, ended: float, lane: int | None = None) -> None:
        self._spans.append((name, began, ended, lane or threading.get_native_id()))

    def flush(self) -> None:
        with open(self._path, "r+b") as file:
            file.seek(-len(self._END), os.SEEK_END)
            for _ in range(len(self._spans)):
                name, began, ended, lane = self._spans.popleft()
                start, duration = (began - self._origin) * 1e6, (ended - began) * 1e6
                span = {"name": name, "ph": "X", "pid": 0, "tid": lane}
                span |= {"ts": round(start, 1), "dur": round(duration, 1)}
                file.write(b",\n" + json.dumps(span).encode())
            file.write(self._END)
