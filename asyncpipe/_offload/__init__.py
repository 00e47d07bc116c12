"""Places to run blocking work: threads, processes and other executors."""

from ._threads import ThreadExecutor

__all__ = ["ThreadExecutor"]
