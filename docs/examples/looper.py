"""A Looper saves checkpoints on a timer while training runs, and a last one at the stop."""

import asyncio

import asyncpipe

model = {"step": 0}


class Saver(asyncpipe.Looper):
    # These are plain functions, so they run in a thread and may block on a disk.
    def run_loop(self):
        print("checkpoint at step", model["step"])

    def stop_loop(self):
        print("last checkpoint at step", model["step"])


async def main():
    async with asyncpipe.Coordinator() as coord:
        Saver(coord, timer_interval_secs=0.1).start()
        for _ in range(30):
            await asyncio.sleep(0.01)
            model["step"] += 1


asyncio.run(main())
