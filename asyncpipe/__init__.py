"""Input pipelines for asyncio and trio."""

from ._coordination import Coordinator, Looper, QueueRunner
from ._errors import (
    AsyncPipeError,
    CheckpointError,
    DataError,
    EnqueueCancelledError,
    LaggardsError,
    OutOfRangeError,
    OverloadedError,
    QueueClosedError,
    WorkerDiedError,
)
from ._offload import ThreadExecutor
from ._queues import FIFOQueue, PriorityQueue, Queue, RandomShuffleQueue

__all__ = [
    "AsyncPipeError",
    "CheckpointError",
    "Coordinator",
    "DataError",
    "EnqueueCancelledError",
    "FIFOQueue",
    "LaggardsError",
    "Looper",
    "OutOfRangeError",
    "OverloadedError",
    "PriorityQueue",
    "Queue",
    "QueueClosedError",
    "QueueRunner",
    "RandomShuffleQueue",
    "ThreadExecutor",
    "WorkerDiedError",
]
