"""Places to run blocking work: threads, processes and other executors."""

from ._parcels import SharedPickle
from ._processes import ProcessExecutor, kill_workers
from ._submit import in_this_process, submitter
from ._threads import ThreadExecutor

__all__ = [
    "ProcessExecutor",
    "SharedPickle",
    "ThreadExecutor",
    "in_this_process",
    "kill_workers",
    "submitter",
]
