"""Labels the rows of a JSON Lines file through a rate-limited HTTP API, and survives `kill -9`.

    pip install aiohttp
    seq 200 | sed 's/.*/{"text": "review &"}/' > rows.jsonl
    python docs/examples/label_rows.py rows.jsonl labels

Each row is posted to --url, or else to a flaky stand-in on loopback. It ends up once, in the order
of the answers, in labels/part-*.jsonl or in labels/_failures/. Run the same command to go on after
any stop. A kill costs the calls under way and a second of answers; SIGTERM lets the calls finish.
"""

import argparse
import asyncio
import contextlib
import email.utils
import functools
import random
import signal
import sys
import time

import aiohttp
from aiohttp import web

import asyncpipe

WORTH_RETRYING = {408, 429, 500, 502, 503, 504}
FAULT_OF_THE_JOB = {401, 403, 404}  # such as a wrong key, which would fail every row


async def label_rows(call, options):
    quota = asyncpipe.RateLimit(options.rate)
    labels = asyncpipe.read_jsonl(options.rows).map(
        call,
        concurrency=options.concurrency,
        ordered=False,  # so that a row that waits holds up no other
        rate=quota,
        timeout=60,
        retries=options.retries,
        retry_on=is_transient,
        backoff=functools.partial(backoff, quota),
        on_error="return",
    )
    writer = labels.writer(f"{options.out}/part-*.jsonl")
    await write_until_sigterm(writer)
    return await writer.run()  # the job is complete, so this only counts


async def write_until_sigterm(writer):
    run, stops = writer.open(), []
    signal.signal(signal.SIGTERM, lambda *_: (stops.append(True), run.drain()))
    async with run:
        async for path in run:
            print("finished", path)
    if stops:
        raise InterruptedError("rows may remain: run it again to go on")


class ApiError(Exception):
    def __init__(self, status, body, retry_after):
        super().__init__(f"HTTP {status}: {body[:200]}")
        self.status = status
        self.retry_after = retry_after


async def label(session, url, row):
    async with session.post(url, json=row) as reply:
        if reply.ok:
            return {**row, "label": (await reply.json())["label"]}
        body = await reply.text(errors="replace")
        error = ApiError(reply.status, body, seconds_in(reply.headers.get("Retry-After", "")))
    if error.status in FAULT_OF_THE_JOB:
        print(error, file=sys.stderr)
        signal.raise_signal(signal.SIGTERM)  # the failures before a stop are not committed
    raise error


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


def backoff(quota, error, attempt):
    """A server that asks for a pause means all calls, and not only this one."""
    asked = quota.pause(max(0, getattr(error, "retry_after", 0)))
    return max(asked, random.uniform(0.05, 0.1) * 2**attempt)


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


async def main(options):
    api = contextlib.nullcontext(options.url) if options.url else flaky_api()
    connector = aiohttp.TCPConnector(limit=0)  # calls that queued here would leave in a burst
    async with api as url, aiohttp.ClientSession(connector=connector) as session:
        return await label_rows(functools.partial(label, session, url), options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("rows", help="a file, a glob or a URL, which must not change between runs")
    add("out", help="a folder or a URL")
    add("--url", help='takes a row by POST, and answers {"label": ...}')
    add("--rate", type=float, default=50, help="calls a second, retries included")
    add("--concurrency", type=int, default=8, help="calls at once")
    add("--retries", type=int, default=9, help="for each row; nine span about a minute")
    try:
        written = asyncio.run(main(parser.parse_args()))
    except (asyncpipe.AsyncPipeError, ApiError, aiohttp.ClientError, OSError) as error:
        sys.exit(f"{type(error).__name__}: {error}")
    print(f"{written.items} labelled, {written.failures} failed")
