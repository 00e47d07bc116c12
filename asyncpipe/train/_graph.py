"""The graph, where queue runners wait to be started, and the session that starts them."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Coroutine, Iterator, Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any, Self

from .._coordination import (
    Coordinator,
    QueueRunner,
    call_from_task,
    members_of,
    name_of,
    own_ops,
    was_started,
)
from .._queues import Queue, before_dequeue_waits
from .._waiting import take_turns

QUEUE_RUNNERS = "queue_runners"


class Graph(Mapping[str, Any]):
    """Holds collections of queue runners. Inside `with Graph():` new runners are added to it.

    As a mapping it gives those runners' queues and ops by the names that `to_proto` uses, so it
    can serve as the `objects` of `QueueRunner.from_proto`. A name that two objects claim is left
    out.
    """

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._collections: dict[str, list[QueueRunner]] = {}

    def __enter__(self) -> Self:
        _entered.set((*_entered.get(), self))
        return self

    def __exit__(self, *exc_info: object) -> None:
        _entered.set(_entered.get()[:-1])

    def get_collection(self, name: str = QUEUE_RUNNERS) -> list[QueueRunner]:
        """Return a new list of the runners in a collection, in the order they were added."""
        with self._lock:
            return list(self._collections.get(name, ()))

    def __getitem__(self, name: str) -> Any:
        return self._names()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __repr__(self) -> str:
        with self._lock:
            return f"<Graph of {sum(map(len, self._collections.values()))} queue runners>"

    def _add(self, runner: QueueRunner, collection: str) -> None:
        with self._lock:
            runners = self._collections.setdefault(collection, [])
            if self is _default:  # it lives for ever, and must not keep every spent queue alive
                runners[:] = [each for each in runners if not each.queue.is_closed()]
            if runner not in runners:
                runners.append(runner)

    def _start(self, coord: Coordinator, collection: str) -> None:
        # A queue never reopens, so the runners of an earlier session have nothing left to do.
        runners = [each for each in self.get_collection(collection) if not each.queue.is_closed()]
        for runner in runners:  # all first, as a thread of one may at once wait for the next
            before_dequeue_waits(runner.queue, None)
        for runner in runners:
            runner.create_tasks(coord)

    def _names(self) -> dict[str, Any]:
        with self._lock:
            runners = [each for runners in self._collections.values() for each in runners]
        claims: list[tuple[str, Any]] = []
        for runner in runners:
            claims.append((runner.name, runner.queue))
            scope = runner.name[: runner.name.rfind("/") + 1]
            for name, op in own_ops(runner):
                # A function's own name has no scope, but `import_scope` will give it one.
                claims += [(name, op), (scope + name.removeprefix(scope), op)]
        names = dict(claims)
        contested = {name for name, claimant in claims if names[name] != claimant}
        return {name: claimant for name, claimant in names.items() if name not in contested}


_default = Graph()
_entered: ContextVar[tuple[Graph, ...]] = ContextVar("asyncpipe graphs", default=(_default,))


def current_graph() -> Graph:
    return _entered.get()[-1]


def add_queue_runner(qr: QueueRunner, collection: str = QUEUE_RUNNERS) -> None:
    """Add a runner to a collection of the current graph, for `start_queue_runners` to find.

    Until it is started, a dequeue that must wait for it gives a `RuntimeWarning`.
    """
    if not isinstance(qr, QueueRunner):
        raise TypeError(f"qr must be a QueueRunner, got {qr!r}")
    _check_collection(collection)
    current_graph()._add(qr, collection)
    if not was_started(qr):
        before_dequeue_waits(qr.queue, partial(_warn_of_unstarted, qr.name, collection))


def start_queue_runners(coord: Coordinator, collection: str = QUEUE_RUNNERS) -> None:
    """Start under `coord` a collection's runners, but for those that run or have finished."""
    if not isinstance(coord, Coordinator):
        raise TypeError(f"coord must be a Coordinator, got {coord!r}")
    _check_collection(collection)
    current_graph()._start(coord, collection)


def _check_collection(collection: object) -> None:
    if not isinstance(collection, str):
        raise TypeError(f"collection must be a string, got {collection!r}")


def _warn_of_unstarted(queue_name: str, collection: str) -> None:
    call = "start_queue_runners(coord), or use MonitoredSession,"
    if collection != QUEUE_RUNNERS:
        call = f"start_queue_runners(coord, collection={collection!r})"
    warnings.warn(
        f"a dequeue waits on {queue_name!r}, whose queue runner nobody has started: "
        f"call {call} with the runner's graph current",
        RuntimeWarning,
        stacklevel=4,
    )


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
        if not members_of(self._coord).is_open:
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
        result = await call_from_task(members_of(self._coord), op, name_of(op))
        fetched.append((op, result))
        return result


def check_op(name: str, op: object) -> None:
    """Raise unless `op` can be called, with a hint for the usual slips in porting."""
    if callable(op):
        return
    hint = ""
    if isinstance(op, Queue):
        hint = ": pass queue.dequeue"
    elif isinstance(op, Coroutine):
        hint = ": pass the function, and do not call it"
    elif isinstance(op, list | tuple | dict):
        hint = ": write one op that returns all the components, so that they stay paired"
    raise TypeError(f"{name} must be a function without arguments, got {op!r}{hint}")
