"""Labels the rows of a JSON Lines file through a rate-limited HTTP API, and survives `kill -9`.

    pip install aiohttp
    seq 200 | sed 's/.*/{"text": "review &"}/' > rows.jsonl
    python docs/examples/label_rows.py rows.jsonl

Each row is posted to --url, or else to a flaky stand-in on loopback. It ends up, once, in either
rows.labelled.jsonl or rows.failed.jsonl, in the order of the answers. Run the same command to go on
after any stop, and delete the second file to try its rows again. Calls that a kill cut off are made
again; SIGTERM lets them finish.

Those two files are the only checkpoint. A saved state could disagree with them: a kill may come
between the two writes, `on_error` runs ahead of delivery, and a state stands still during a drain.
"""

import argparse
import asyncio
import contextlib
import email.utils
import fcntl
import functools
import json
import random
import signal
import sys
import time
from pathlib import Path

import aiohttp
from aiohttp import web

import asyncpipe

WORTH_RETRYING = {408, 429, 500, 502, 503, 504}
FAULT_OF_THE_ROW = {400, 413, 422, 500}  # any other would hit every row, so it stops the job


class ApiError(Exception):
    def __init__(self, status, body, retry_after):
        super().__init__(f"HTTP {status}: {body[:200]}")
        self.status = status
        self.retry_after = retry_after


async def label(session, url, item):
    _, row = item
    async with session.post(url, json=row) as reply:
        if not reply.ok:
            body = await reply.text(errors="replace")
            raise ApiError(reply.status, body, seconds_in(reply.headers.get("Retry-After", "")))
        return item, (await reply.json())["label"]


def seconds_in(retry_after):
    """The header holds a number of seconds, or a date."""
    if retry_after.isdecimal():
        return int(retry_after)
    date = email.utils.parsedate_tz(retry_after)
    return email.utils.mktime_tz(date) - time.time() if date else 0


def is_transient(error):
    if isinstance(error, ApiError):
        return error.status in WORTH_RETRYING
    return isinstance(error, aiohttp.ClientError | TimeoutError)


def backoff(error, attempt):
    return max(getattr(error, "retry_after", 0), random.uniform(0.05, 0.1) * 2**attempt)


class Journal:
    """A JSON Lines file that only grows. A row is done once its line is whole."""

    def __init__(self, file):
        fcntl.flock(file, fcntl.LOCK_EX)  # wait for an earlier run that is still draining
        self.file = file
        self.numbers = set()
        file.seek(size := 0)
        for line in file:
            if line.endswith(b"\n"):  # or else a kill cut it short
                self.numbers.add(json.loads(line)["number"])
                size += len(line)
        file.truncate(size)

    def add(self, item, **outcome):
        number, row = item
        self.file.write(json.dumps({"number": number, "row": row, **outcome}).encode() + b"\n")
        self.file.flush()
        self.numbers.add(number)


async def label_rows(call, labelled, failed, options):
    """Return why it stopped short, if it did."""

    def is_to_do(item):
        return item[0] not in labelled.numbers and item[0] not in failed.numbers

    async def give_up(item, error):
        if not (isinstance(error, ApiError) and error.status in FAULT_OF_THE_ROW):
            raise error
        failed.add(item, error=str(error))

    to_do = asyncpipe.read_jsonl(options.rows).enumerate().filter(is_to_do)
    labels = to_do.map(
        call,
        concurrency=options.concurrency,
        ordered=False,  # so that a row that waits holds up no other
        rate=options.rate,
        timeout=60,
        retries=options.retries,
        retry_on=is_transient,
        backoff=backoff,
        on_error=give_up,
    )
    reason = "drained"
    try:
        async with labels.open() as run:
            signal.signal(signal.SIGTERM, lambda *_: run.drain())
            async for item, result in run:
                labelled.add(item, label=result)
    except (ApiError, aiohttp.ClientError, TimeoutError) as error:
        reason = f"{type(error).__name__}: {error}"
    # Look, since a pass also ends with an error if it gave up on each of its rows.
    if await to_do.take(1).to_list():
        return f"{reason}\nrows remain: run it again to go on"
    return None


@contextlib.asynccontextmanager
async def flaky_api():
    async def answer(request):
        text, luck = await request.text(), random.random()
        await asyncio.sleep(0.02)
        if "13" in text:
            return web.Response(status=400, text="an unlucky row")
        if luck < 0.05:
            return web.Response(status=429, headers={"Retry-After": "1"})
        if luck < 0.1:
            return web.Response(status=503)
        return web.json_response({"label": "odd" if len(text) % 2 else "even"})

    await (runner := web.ServerRunner(web.Server(answer))).setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


async def main(labelled, failed, options):
    api = contextlib.nullcontext(options.url) if options.url else flaky_api()
    connector = aiohttp.TCPConnector(limit=0)  # calls that queued here would leave in a burst
    async with api as url, aiohttp.ClientSession(connector=connector) as session:
        return await label_rows(functools.partial(label, session, url), labelled, failed, options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("rows", type=Path, help="a row is known by its number, so only append between runs")
    add("--url", help='takes a row by POST, and answers {"label": ...}')
    add("--rate", type=float, default=50, help="calls a second, retries included")
    add("--concurrency", type=int, default=8, help="calls at once")
    add("--retries", type=int, default=9, help="for each row; nine span about a minute")
    options = parser.parse_args()
    if not options.rows.is_file():
        parser.error(f"no file {options.rows}")
    with (
        options.rows.with_suffix(".labelled.jsonl").open("a+b") as labelled_file,
        options.rows.with_suffix(".failed.jsonl").open("a+b") as failed_file,
    ):
        labelled, failed = Journal(labelled_file), Journal(failed_file)
        try:
            problem = asyncio.run(main(labelled, failed, options))
        except asyncpipe.DataError as error:
            problem = str(error)
    print(f"{len(labelled.numbers)} labelled, {len(failed.numbers)} failed")
    sys.exit(problem)
