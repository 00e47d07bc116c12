"""Input pipelines for asyncio and trio."""

import importlib
from typing import TYPE_CHECKING

from . import _moved as _moved
from ._batcher import Batcher
from ._collate import pad, stack, to_torch
from ._coordination import Coordinator, Looper, QueueRunner
from ._engine import RateLimit
from ._errors import (
    AsyncPipeError,
    CheckpointError,
    DataError,
    EnqueueCancelledError,
    Failure,
    LaggardsError,
    OutOfRangeError,
    OverloadedError,
    QueueClosedError,
    WorkerDiedError,
)
from ._offload import ProcessExecutor, ThreadExecutor
from ._pipeline import (
    Loader,
    Pipeline,
    Run,
    Writer,
    list_files,
    merge,
    mix,
    paginate,
    read_csv,
    read_fixed_length,
    read_jsonl,
    read_lines,
    read_parquet,
    read_tar,
    read_tfrecord,
    source,
)
from ._queues import FIFOQueue, PriorityQueue, Queue, RandomShuffleQueue

__all__ = [
    "AsyncPipeError",
    "Batcher",
    "CheckpointError",
    "Coordinator",
    "DataError",
    "EnqueueCancelledError",
    "FIFOQueue",
    "Failure",
    "LaggardsError",
    "Loader",
    "Looper",
    "OutOfRangeError",
    "OverloadedError",
    "Pipeline",
    "PriorityQueue",
    "ProcessExecutor",
    "Queue",
    "QueueClosedError",
    "QueueRunner",
    "RandomShuffleQueue",
    "RateLimit",
    "Run",
    "ThreadExecutor",
    "WorkerDiedError",
    "Writer",
    "list_files",
    "merge",
    "mix",
    "pad",
    "paginate",
    "read_csv",
    "read_fixed_length",
    "read_jsonl",
    "read_lines",
    "read_parquet",
    "read_tar",
    "read_tfrecord",
    "source",
    "stack",
    "to_torch",
]

if TYPE_CHECKING:
    from . import formats as formats
    from . import huggingface as huggingface
    from . import train as train
else:

    def __getattr__(name: str) -> object:
        """Import the subpackages on first use, which keeps `import asyncpipe` quick."""
        if name in ("formats", "huggingface", "train"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
