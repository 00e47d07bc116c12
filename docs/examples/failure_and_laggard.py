"""Under a Coordinator one failure stops everyone, and a task that will not stop is named."""

import trio

import asyncpipe


async def uploader(coord):
    await coord.wait_for_stop()
    print("the uploader stopped")


def parser():
    int("twelve")


async def main():
    try:
        async with asyncpipe.Coordinator() as coord:
            coord.start_soon(uploader, coord)
            coord.start_thread(parser)
            await coord.join()
    except ValueError as error:  # as itself, and not in an ExceptionGroup
        print("failure:", error)

    try:
        async with asyncpipe.Coordinator(stop_grace_period_secs=0.1) as coord:
            coord.start_soon(trio.sleep_forever, name="listener", cancel_on_stop=True)
            coord.start_soon(trio.sleep_forever, name="sleepyhead")
    except asyncpipe.LaggardsError as error:
        print("laggards:", error.laggards)


trio.run(main)
