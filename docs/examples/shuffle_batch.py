"""What `train.shuffle_batch` is made of: a shuffle queue, a runner, and `dequeue_many`."""

import asyncio
from functools import partial

import asyncpipe
from asyncpipe import train


def shuffled_batches(source, capacity, batch_size):
    queue = asyncpipe.RandomShuffleQueue(capacity, min_after_dequeue=capacity * 9 // 10)

    async def enqueue():
        await queue.enqueue(await source())

    # This only registers the four tasks. The session starts them.
    train.add_queue_runner(asyncpipe.QueueRunner(queue, [enqueue] * 4))
    return partial(queue.dequeue_many, batch_size)


async def main():
    numbers = train.range_input_producer(100, num_epochs=1, shuffle=False)
    next_batch = shuffled_batches(numbers.dequeue, capacity=20, batch_size=10)

    async with train.MonitoredSession() as sess:  # the end of input ends the block
        while not sess.should_stop():
            print(await sess.run(next_batch))


asyncio.run(main())
