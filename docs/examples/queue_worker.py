"""Consumes a Redis stream into SQLite: concurrently, in order for each user, and losing nothing.

    pip install redis
    redis-server --bind 127.0.0.1 --port 7000 --save "" &
    for n in $(seq 200); do redis-cli -p 7000 xadd orders '*' user u$((n % 9)) cents $n; done
    python docs/examples/queue_worker.py redis://127.0.0.1:7000 orders.db

Each order becomes a row of the table `invoices`, or else of `failures`. A message with a field
`heartbeat` is filtered out. All three kinds are acknowledged, but only once they are done with.

After `kill -9`, Redis still has the unacknowledged messages as pending, and the next run begins
with those. Some may have been written already, so the tables are keyed by the message's id. SIGTERM
or Ctrl-C finishes every message that was fetched, and leaves none pending.

Run one worker for each stream: Redis would deal one user's messages out among several.
"""

import argparse
import asyncio
import contextlib
import random
import signal
import sqlite3
from typing import NamedTuple

import redis.asyncio as redis

import asyncpipe

GROUP = "invoicing"
CONSUMER = "worker"  # the same in every run, since pending messages belong to a consumer's name

TABLES = """
    create table if not exists invoices (id text primary key, user text, cents integer);
    create table if not exists failures (id text primary key, error text);
"""


class Message(NamedTuple):
    id: str
    fields: dict[str, str]


async def messages(client, stream, stopping):
    """Give the messages that an earlier run left pending, and then new ones until `stopping`."""

    async def fetch(after):
        reply = await client.xreadgroup(GROUP, CONSUMER, {stream: after}, count=64, block=250)
        # A pending message that has been trimmed from the stream has no fields.
        return [Message(id, fields or {}) for _, page in reply for id, fields in page]

    after = "0"
    while page := await fetch(after):
        for message in page:
            yield message
        after = page[-1].id
    while not stopping.is_set():
        for message in await fetch(">"):
            yield message


async def invoice(message):
    """Stands in for a call to a service that is slow, and sometimes fails."""
    await asyncio.sleep(random.expovariate(200))
    if random.random() < 0.01:
        raise ConnectionError("the tax service did not answer")
    return message.id, message.fields["user"], round(int(message.fields["cents"]) * 1.2)


def store(database, batch):
    with database:  # one transaction
        for row in batch:
            if isinstance(row, asyncpipe.Failure):
                failure = row.item.id, repr(row.error)
                database.execute("insert or ignore into failures values (?, ?)", failure)
            else:
                database.execute("insert or ignore into invoices values (?, ?, ?)", row)


async def consume(client, stream, database):
    try:
        await client.xgroup_create(stream, GROUP, id="0", mkstream=True)
    except redis.ResponseError as error:
        if "BUSYGROUP" not in str(error):
            raise

    async def acknowledge(done):
        await client.xack(stream, GROUP, *(message.id for message in done))

    # The source ends itself, between two fetches. `run.drain()` would end it in the middle of one,
    # and the rest of that fetch would stay pending until the next run.
    stopping = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)

    batches = (
        asyncpipe.source(messages(client, stream, stopping), ack=acknowledge)
        .max_in_flight(256)  # bounds the time of a stop, and the work that a kill repeats
        .filter(lambda message: "heartbeat" not in message.fields)
        .map(
            invoice,
            concurrency=32,
            key=lambda message: message.fields.get("user"),
            ordered=False,  # so that one user's slow call holds up no other user
            retries=5,
            retry_on=ConnectionError,
            on_error="return",
        )
        .batch(64, max_wait=0.05, collate=list)
    )
    count = 0
    async with batches.open() as run:
        async for batch in run:  # asking for the next batch says that the last one is done with
            await asyncio.to_thread(store, database, batch)
            count += len(batch)
    return count


async def main(options):
    with contextlib.closing(sqlite3.connect(options.database, check_same_thread=False)) as database:
        database.executescript(TABLES)
        client = redis.from_url(options.url, decode_responses=True, encoding_errors="replace")
        async with client:
            return await consume(client, options.stream, database)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("url", help="such as redis://127.0.0.1:7000")
    parser.add_argument("database", help="an SQLite file, which is made if there is none")
    parser.add_argument("--stream", default="orders")
    print(f"stopped after {asyncio.run(main(parser.parse_args()))} orders")
