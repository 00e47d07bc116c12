"""A Coordinator that starts the graph's runners."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any, Self

from .._coordination import Coordinator, call_from_task, crew_of, name_of
from .._waiting import take_turns
from ._graph import QUEUE_RUNNERS, current_graph
from ._ops import check_op


class MonitoredSession:
    """Starts the current graph's queue runners on `async with`, and stops them on leaving.

    The end of input ends the block quietly. A runner's failure is raised from it.
    """

    def __init__(self, *, stop_grace_period_secs: float = 120) -> None:
        self._coord = Coordinator(stop_grace_period_secs=stop_grace_period_secs)
        self._graph = current_graph()
        self._was_entered = False

    async def __aenter__(self) -> Self:
        if self._was_entered:
            raise RuntimeError("a MonitoredSession can be entered only once")
        self._was_entered = True
        await self._coord.__aenter__()
        try:
            self._graph._start(self._coord, QUEUE_RUNNERS)
        except BaseException:
            await self._coord.__aexit__(*sys.exc_info())
            raise
        return self

    async def __aexit__(self, *exc_info: Any) -> bool:
        return await self._coord.__aexit__(*exc_info)

    async def run(self, op: Any) -> Any:
        """Call an op and return its result; or a list, tuple or dict of ops, one after another.

        An op that is listed twice is called once. A plain function is called in a thread.
        """
        if not crew_of(self._coord).is_open:
            raise RuntimeError("use a session inside `async with MonitoredSession() as sess:`")
        await take_turns()  # an op need not wait, and the runners need the loop
        return await self._fetch(op, [])

    def should_stop(self) -> bool:
        """Return whether a runner has failed, or the block has been left."""
        return self._coord.should_stop()

    async def _fetch(self, op: Any, fetched: list[tuple[Any, Any]]) -> Any:
        if isinstance(op, list | tuple):
            results = [await self._fetch(each, fetched) for each in op]
            return results if isinstance(op, list) else tuple(results)
        if isinstance(op, Mapping):
            return {key: await self._fetch(each, fetched) for key, each in op.items()}
        check_op("op", op)
        for earlier, result in fetched:
            if earlier == op:
                return result
        result = await call_from_task(crew_of(self._coord), op, name_of(op))
        fetched.append((op, result))
        return result
