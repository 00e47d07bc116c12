"""Places to run blocking work: threads, processes and the executors of other libraries."""

from .executors import ProcessExecutor, ThreadExecutor, died_before_call, kill_workers
from .shared_pickle import SharedPickle
from .submitting import in_this_process, submitter

__all__ = [
    "ProcessExecutor",
    "SharedPickle",
    "ThreadExecutor",
    "died_before_call",
    "in_this_process",
    "kill_workers",
    "submitter",
]
