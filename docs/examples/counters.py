"""A queue of counters that increments itself: take the first, add one, put it at the back."""

import asyncio

import asyncpipe


async def main():
    counters = asyncpipe.FIFOQueue(3)
    await counters.enqueue_many([0, 0, 0])

    for _ in range(7):
        await counters.enqueue(await counters.dequeue() + 1)

    counters.close()
    print([count async for count in counters])


asyncio.run(main())
