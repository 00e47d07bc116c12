"""Closable queues, and how a task or a thread waits."""

from ._kinds import FIFOQueue, PriorityQueue, RandomShuffleQueue
from ._queue import Queue

__all__ = ["FIFOQueue", "PriorityQueue", "Queue", "RandomShuffleQueue"]
