"""Real clients on loopback: after a hundred cancelled runs, each pool is whole."""

import asyncio
import contextlib
import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import aiofiles
import aiohttp
import asyncpg
import httpx
import pytest
from aiohttp import web

from asyncpipe import source

from ..coordination.owners import by_error, by_scope, by_task_cancel, normally
from ..helpers import until

SIZE = 3  # of each pool


async def cancel_a_hundred_runs(use, caplog):
    """`use(arrive)` takes something from a pool, calls `arrive` and then waits for ever."""

    async def call(_):
        await use(arrive)

    async def generate():
        yield await use(arrive)

    def arrive():
        arrived.append(None)

    ways = itertools.cycle([normally, by_error, by_scope, by_task_cancel] * 2 + [None])
    for number, leave in enumerate(itertools.islice(ways, 100)):
        arrived = []
        if leave is None:
            with pytest.raises(TimeoutError):
                await source(range(SIZE)).map(call, concurrency=SIZE, timeout=0.2).to_list()
        elif number % 2:
            await leave(source(generate).open(), arrived.__len__)
        else:
            pipe = source(range(SIZE)).map(call, concurrency=SIZE)
            await leave(pipe.open(), lambda: len(arrived) == SIZE)  # noqa: B023
    assert not [record for record in caplog.records if "for good" in record.getMessage()]


@pytest.fixture(scope="module")
def postgres():
    """Start a server of its own, and give the arguments to connect with."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    assert found, "PostgreSQL is needed: apt-get install postgresql"
    tools = Path(found).resolve().parent
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        account = {}
        if os.geteuid() == 0:  # which PostgreSQL refuses to be
            shutil.chown(folder, "nobody")
            account = {"user": "nobody", "extra_groups": []}

        def call(tool, *arguments):
            command = [tools / tool, "-D", f"{folder}/data", *arguments]
            subprocess.run(command, check=True, cwd=folder, timeout=60, **account)

        Path(folder, "password").write_text(password := os.urandom(16).hex())
        call("initdb", "--no-sync", "--auth=password", "--username=tester", "--pwfile=password")
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        options = f"-h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
        call("pg_ctl", "start", "--wait", "--log=log", "-o", options)
        try:
            yield f"postgresql://tester:{password}@127.0.0.1:{port}/postgres?sslmode=disable"
        finally:
            call("pg_ctl", "stop", "--wait", "--mode=immediate")


# PostgreSQL drops a request to cancel that overtakes its query, so this says when it has begun.
ANNOUNCED_SLEEP = "do $$ begin raise notice 'begun'; perform pg_sleep(60); end $$"


@contextlib.contextmanager
def on_notice(connection, callback):
    def listener(*_):
        callback()

    connection.add_log_listener(listener)
    try:
        yield
    finally:
        connection.remove_log_listener(listener)


@pytest.mark.parametrize("waits_in", ["a query", "the call"])
@pytest.mark.asyncio_only
async def test_asyncpg_rolls_back_and_gets_its_connections_back(postgres, waits_in, caplog):
    async def use(arrive):
        async with pool.acquire() as connection:
            try:
                async with connection.transaction():
                    await connection.execute("insert into visits values (1)")
                    if waits_in == "a query":
                        with on_notice(connection, arrive):
                            await connection.execute(ANNOUNCED_SLEEP)
                    arrive()
                    await asyncio.Event().wait()
            finally:
                was_clean.append(await connection.fetchval("select count(*) = 0 from visits"))

    was_clean = []
    async with asyncpg.create_pool(postgres, min_size=SIZE, max_size=SIZE) as pool:
        await pool.execute("create table if not exists visits (n int)")
        await cancel_a_hundred_runs(use, caplog)
        assert pool.get_idle_size() == pool.get_size() == SIZE
        busy = "select count(*) from pg_stat_activity where state ~ 'active|transaction'"
        assert await pool.fetchval(busy) == 1
    assert len(was_clean) >= 160
    assert all(was_clean)


@contextlib.asynccontextmanager
async def endless_responses():
    """Serve a first line and no end. It checks that every client has hung up."""

    async def respond(request):
        response = web.StreamResponse()
        responding.add(response_id := object())
        try:
            await response.prepare(request)
            await response.write(b"first\n")
            await asyncio.Event().wait()
        finally:
            responding.remove(response_id)

    responding = set()
    runner = web.ServerRunner(web.Server(respond, handler_cancellation=True), shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}/", responding
    finally:
        await runner.cleanup()


async def check_http(open_stream, responding, caplog):
    async def use(arrive):
        async with open_stream() as lines:
            async for _ in lines:
                arrive()

    async def read():
        async with open_stream() as lines:
            async for line in lines:
                while True:
                    yield line

    await cancel_a_hundred_runs(use, caplog)
    for _ in range(2 * SIZE):  # these are paused at a `yield`
        assert len(await source(read).take(1).to_list()) == 1
    await until(lambda: not responding)
    async with asyncio.timeout(10), contextlib.AsyncExitStack() as stack:
        for _ in range(SIZE):
            await stack.enter_async_context(open_stream())


@pytest.mark.asyncio_only
async def test_aiohttp_streams_are_closed(caplog):
    @contextlib.asynccontextmanager
    async def open_stream():
        async with session.get(url) as response:
            yield response.content

    async with (
        endless_responses() as (url, responding),
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=SIZE)) as session,
    ):
        await check_http(open_stream, responding, caplog)


@pytest.mark.asyncio_only
async def test_httpx_streams_are_closed(caplog):
    @contextlib.asynccontextmanager
    async def open_stream():
        async with (
            client.stream("GET", url) as response,
            contextlib.aclosing(response.aiter_lines()) as lines,
        ):
            yield lines

    async with (
        endless_responses() as (url, responding),
        httpx.AsyncClient(limits=httpx.Limits(max_connections=SIZE), trust_env=False) as client,
    ):
        await check_http(open_stream, responding, caplog)


@pytest.mark.asyncio_only
async def test_aiofiles_are_flushed_and_closed(tmp_path, caplog):
    async def use(arrive):
        path = tmp_path / str(next(numbers))
        async with aiofiles.open(path, "w") as file:
            files.append(file)  # so that no collector closes it
            await file.write("written")
            written.append(path)
            arrive()
            await asyncio.Event().wait()

    numbers, files, written = itertools.count(), [], []
    await cancel_a_hundred_runs(use, caplog)
    assert len(written) >= 160
    assert all(file.closed for file in files)
    assert {path.read_text() for path in written} == {"written"}
