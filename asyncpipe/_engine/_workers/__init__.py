"""Long-lived tasks or threads that make a stage's calls, between two queues."""

from ._job import Follower
from ._starting import start_workers

__all__ = ["Follower", "start_workers"]
