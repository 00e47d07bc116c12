"""Places to run blocking work: threads, processes and other executors."""

from ._processes import ProcessExecutor
from ._threads import ThreadExecutor

__all__ = ["ProcessExecutor", "ThreadExecutor"]
