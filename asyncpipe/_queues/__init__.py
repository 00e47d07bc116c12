"""Closable queues that tasks, threads and several loops can share."""

from .closable_queues import (
    FIFOQueue,
    PriorityQueue,
    Queue,
    RandomShuffleQueue,
    before_dequeue_waits,
    count_stored,
)
from .queue_core import on_end_of_queue

__all__ = [
    "FIFOQueue",
    "PriorityQueue",
    "Queue",
    "RandomShuffleQueue",
    "before_dequeue_waits",
    "count_stored",
    "on_end_of_queue",
]
