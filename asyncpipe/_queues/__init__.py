"""Closable queues that tasks, threads and several loops can share."""

from ._core import on_end_of_queue
from ._kinds import FIFOQueue, PriorityQueue, RandomShuffleQueue
from ._queue import Queue, before_dequeue_waits, count_stored

__all__ = [
    "FIFOQueue",
    "PriorityQueue",
    "Queue",
    "RandomShuffleQueue",
    "before_dequeue_waits",
    "count_stored",
    "on_end_of_queue",
]
