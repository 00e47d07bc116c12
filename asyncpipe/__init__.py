"""Input pipelines for asyncio and trio."""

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

__all__ = [
    "AsyncPipeError",
    "CheckpointError",
    "DataError",
    "EnqueueCancelledError",
    "LaggardsError",
    "OutOfRangeError",
    "OverloadedError",
    "QueueClosedError",
    "WorkerDiedError",
]
