"""Where batches get their memory."""

from collections.abc import Callable
from contextvars import ContextVar

# A worker process sets this to build batches in shared memory. It takes a number of bytes, and
# gives None for "use the heap".
allocator: ContextVar[Callable[[int], memoryview | None]] = ContextVar(
    "allocator", default=lambda size: None
)
