"""Two ways to know that the work is done.

A crawler's workers find more work, so an empty queue proves nothing: count with `task_done` and
wait with `join`. A pool's work all comes from outside, so closing the queue says everything.
"""

import asyncio

import asyncpipe

SITE = {"/": ["/a", "/b"], "/a": ["/", "/c"], "/b": ["/c"], "/c": ["/d"], "/d": []}


async def links_of(page):
    await asyncio.sleep(0.01)
    return SITE[page]


async def crawl(start):
    pages = asyncpipe.FIFOQueue(None)  # unbounded, or every worker could end up waiting for room
    seen = {start}

    async def work():
        async for page in pages:
            for link in await links_of(page):
                if link not in seen:
                    seen.add(link)
                    await pages.enqueue(link)
            pages.task_done()  # only now, when all that this page leads to is counted

    async with asyncpipe.Coordinator() as coord:
        await pages.enqueue(start)
        # As the ops of a runner, workers that fail close the queue, and `join` raises their error.
        asyncpipe.QueueRunner(pages, [work] * 3).create_tasks(coord)
        await pages.join()
    return sorted(seen)


async def count_links(all_pages):
    pages = asyncpipe.FIFOQueue(None)
    counts = {}

    async def work():
        async for page in pages:  # ends when the queue is closed and empty: no sentinel
            counts[page] = len(await links_of(page))

    async with asyncpipe.Coordinator() as coord:
        for _ in range(3):
            coord.start_soon(work)
        await pages.enqueue_many(all_pages)
        pages.close()
        await coord.join()
    return sum(counts.values())


async def main():
    pages = await crawl("/")
    print("pages:", pages)
    print("links:", await count_links(pages))


asyncio.run(main())
