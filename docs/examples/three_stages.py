"""File names, records, batches: after two epochs each queue closes when the one before is empty."""

import asyncio
import tempfile
from pathlib import Path

import asyncpipe
from asyncpipe import train


def announcing(queue):
    def close():
        print(f"closing {queue.name}")
        queue.close()

    return close


async def add_up(paths):
    names = train.string_input_producer(paths, num_epochs=2, shuffle=False)

    reader = train.TextLineReader(skip_header_lines=1)
    records = asyncpipe.FIFOQueue(8, name="records")

    async def read():
        _key, line = await reader.read(names)
        await records.enqueue(int(line))

    batches = asyncpipe.FIFOQueue(2, name="batches")

    async def gather():
        await batches.enqueue(await records.dequeue_up_to(5))

    # An op meets OutOfRangeError when its input has ended, and its runner then closes its queue.
    train.add_queue_runner(asyncpipe.QueueRunner(records, [read], announcing(records)))
    train.add_queue_runner(asyncpipe.QueueRunner(batches, [gather], announcing(batches)))

    async with asyncpipe.Coordinator() as coord:
        train.start_queue_runners(coord)
        sums = [sum(batch) async for batch in batches]
    print("sums:", sums)


with tempfile.TemporaryDirectory() as folder:
    paths = [Path(folder, "a.csv"), Path(folder, "b.csv")]
    paths[0].write_text("value\n1\n2\n3\n")
    paths[1].write_text("value\n10\n20\n30\n")
    asyncio.run(add_up(paths))
