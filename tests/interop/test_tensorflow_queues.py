"""Seeded random sequences of queue operations give the same results in both libraries."""

import random
import threading
import time
from concurrent.futures import Future

import pytest
import tensorflow

import asyncpipe

tf = tensorflow.compat.v1


class Theirs:
    def __init__(self, sess, kind, capacity, reserve):
        value = self._value = tf.placeholder(tf.int64)
        count = self._count = tf.placeholder(tf.int32, [])
        if kind == "priority":
            queue = tf.PriorityQueue(capacity, [tf.int64], shapes=[()])
            item = (value, value)
        elif kind == "shuffle":
            queue, item = tf.RandomShuffleQueue(capacity, reserve, tf.int64, shapes=[()]), value
        else:
            queue, item = tf.FIFOQueue(capacity, tf.int64, shapes=[()]), value
        self._sess, self._has_priority = sess, kind == "priority"
        self._ops = {
            "enqueue": queue.enqueue(item),
            "enqueue_many": queue.enqueue_many(item),
            "dequeue": queue.dequeue(),
            "dequeue_many": queue.dequeue_many(count),
            "dequeue_up_to": queue.dequeue_up_to(count),
            "close": queue.close(),
            "cancel": queue.close(cancel_pending_enqueues=True),
            "size": queue.size(),
            "is_closed": queue.is_closed(),
        }

    def call(self, name, *arguments):
        fed = self._value if name.startswith("enqueue") else self._count
        try:
            result = self._sess.run(self._ops[name], {fed: arguments[0]} if arguments else {})
        except tf.errors.OutOfRangeError:
            return "out of range"
        except tf.errors.CancelledError:
            return "cancelled"
        if self._has_priority and name.startswith("dequeue"):
            result = result[0]
        return None if result is None else result.tolist()


class Ours:
    def __init__(self, kind, capacity, reserve):
        if kind == "shuffle":
            self.queue = asyncpipe.RandomShuffleQueue(capacity, reserve)
        else:
            self.queue = (asyncpipe.FIFOQueue if kind == "fifo" else asyncpipe.PriorityQueue)(
                capacity
            )

    def call(self, name, *arguments):
        if name in ("close", "cancel"):
            return self.queue.close(name == "cancel")
        try:
            return getattr(self.queue.blocking if "queue" in name else self.queue, name)(*arguments)
        except asyncpipe.OutOfRangeError:
            return "out of range"
        except asyncpipe.EnqueueCancelledError:
            return "cancelled"

    def is_at_rest(self, calls):
        """Return whether every call that has not returned is asleep in its line."""
        with self.queue._lock:
            turns = [*self.queue._enqueuers.turns, *self.queue._dequeuers.turns]
            unfinished = sum(not call.done() for call in calls)
            return len(turns) == unfinished and not any(turn.called for turn in turns)


class Both:
    """Makes each call on both queues, in threads, so that it may be left waiting."""

    def __init__(self, sess, kind, capacity, reserve, pace):
        self._pace = pace
        self.ours = Ours(kind, capacity, reserve)
        self.theirs = Theirs(sess, kind, capacity, reserve)
        self.pending, self.history, self._threads = [], [], []
        self._kind = kind
        self._taken = [], []

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        for queue in self.ours, self.theirs:
            queue.call("cancel")
        for thread in self._threads:
            thread.join()

    def call(self, *call):
        if self._kind == "priority" and call[0] == "dequeue_up_to":  # see the last test
            call = "dequeue_many", call[1]
        self.history.append(call)
        self.pending.append((call, self._start(self.ours, call), self._start(self.theirs, call)))
        while not self.ours.is_at_rest([ours for _, ours, _ in self.pending]):
            time.sleep(0.0005)
        for entry in [entry for entry in self.pending if entry[1].done()]:
            self.pending.remove(entry)
            self._compare(entry[0], entry[1].result(), entry[2].result(5))
        if self.pending:
            time.sleep(self._pace)
            assert not any(theirs.done() for *_, theirs in self.pending), self.history
        else:
            for name in "size", "is_closed":
                assert self.ours.call(name) == self.theirs.call(name), (name, self.history)

    def finish(self):
        if not self.ours.queue.is_closed():
            self.call("cancel")
        self.call("dequeue_many", self.ours.queue.size())
        assert not self.pending
        assert sorted(self._taken[0]) == sorted(self._taken[1])

    def _start(self, queue, call):
        future = Future()
        thread = threading.Thread(target=lambda: future.set_result(queue.call(*call)), daemon=True)
        thread.start()
        self._threads.append(thread)
        return future

    def _compare(self, call, *results):
        if (
            self._kind == "shuffle"
            and call[0].startswith("dequeue")
            and "out of range" not in results
        ):
            results = [result if isinstance(result, list) else [result] for result in results]
            for taken, result in zip(self._taken, results, strict=True):
                taken += result
            results = list(map(len, results))
        assert results[0] == results[1], (call, self.history)


def agree(script, kind, capacity, reserve=0):
    """Run `script(both)`, and then end and drain both queues.

    TensorFlow cannot tell when a call has joined its line, so each is given some time. A busy
    machine can make that too little, and only a mismatch at the slow pace counts.
    """

    def attempt(pace):
        with tf.Graph().as_default(), tf.Session() as sess:
            both = Both(sess, kind, capacity, reserve, pace)
            with both:
                script(both)
                both.finish()

    try:
        attempt(0.01)
    except (AssertionError, TimeoutError):
        attempt(0.25)


def random_call(generator, longest):
    name = generator.choice(["enqueue", "enqueue_many", "dequeue", "dequeue_many", "dequeue_up_to"])
    count = generator.randint(0, longest)
    if name == "enqueue":
        return name, generator.randrange(100)
    if name == "enqueue_many":
        return name, [generator.randrange(100) for _ in range(max(count, 1))]
    return (name,) if name == "dequeue" else (name, count)


def close_and_go_on(both, generator):
    # TensorFlow's plain close would itself wait behind a pending enqueue.
    is_enqueuing = any(call[0].startswith("enqueue") for call, *_ in both.pending)
    both.call("cancel" if is_enqueuing or generator.random() < 0.5 else "close")
    for _ in range(6):
        both.call(*random_call(generator, 4))


@pytest.mark.parametrize("seed", range(40))
def test_fifo_queues_agree_with_calls_left_waiting(seed):
    def script(both):
        generator = random.Random(seed)
        for _ in range(generator.randint(5, 25)):
            both.call(*random_call(generator, 7))
        close_and_go_on(both, generator)

    agree(script, "fifo", 1 + seed % 5)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("kind", ["shuffle", "priority"])
def test_shuffle_and_priority_queues_agree(kind, seed):
    capacity, reserve = 12, seed % 5 if kind == "shuffle" else 0

    def script(both):
        generator = random.Random(seed)
        for _ in range(40):
            name, *arguments = call = random_call(generator, 4)
            size = both.ours.queue.size()
            if name.startswith("enqueue"):
                would_wait = size + (1 if name == "enqueue" else len(*arguments)) > capacity
            else:
                would_wait = size < reserve + (arguments[0] if arguments else 1)
            # Which items a waiting batch gets is each library's own affair.
            is_allowed = name == "dequeue" or not would_wait
            if is_allowed and (name == "enqueue" or not both.pending):
                both.call(*call)
        close_and_go_on(both, generator)

    agree(script, kind, capacity, reserve)


def test_only_asyncpipe_gives_the_remainder_of_a_closed_priority_queue():
    with tf.Graph().as_default(), tf.Session() as sess:
        queues = Ours("priority", 5, 0), Theirs(sess, "priority", 5, 0)
        for queue in queues:
            queue.call("enqueue_many", [2, 1])
            queue.call("close")
        assert [queue.call("dequeue_up_to", 3) for queue in queues] == [[1, 2], "out of range"]
