"""The two serving examples, under a real uvicorn on loopback."""

import asyncio
import contextlib
import functools
import json
import runpy
import signal
import socket
import sys
import threading
from pathlib import Path

import httpx
import numpy as np
import pytest
import uvicorn
from prometheus_client.parser import text_string_to_metric_families

import asyncpipe

from ..batcher.support import Gate, serving
from ..helpers import until

pytestmark = pytest.mark.timeout(300)  # the first run downloads the model

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
HELD_SERVER = Path(__file__).with_name("held_server.py")
embeddings = runpy.run_path(str(EXAMPLES / "serve_embeddings.py"))
streaming = runpy.run_path(str(EXAMPLES / "stream_response.py"))


def client_of(url):
    return httpx.AsyncClient(base_url=url, timeout=120, trust_env=False)


@pytest.fixture(scope="module")
def model():
    return embeddings["Embedder"]()


class Server:
    """A process that serves the example, seen from outside."""

    def __init__(self, process, client):
        self.process = process
        self.client = client

    async def says(self, words):
        while words.encode() not in (line := await self.process.stderr.readline()):
            assert line, f"the server ended without saying {words!r}"

    def post(self, text):
        return asyncio.create_task(self.client.post("/embed", json={"text": text, "timeout": 30}))

    async def health(self):
        return (await self.client.get("/health")).status_code

    async def metrics(self):
        families = text_string_to_metric_families((await self.client.get("/metrics")).text)
        samples = [sample for family in families for sample in family.samples]
        return {" ".join([each.name, *each.labels.values()]): each.value for each in samples}

    async def reaches(self, metric, value):
        async with asyncio.timeout(30):
            while (await self.metrics())[metric] < value:  # noqa: ASYNC110
                await asyncio.sleep(0.005)


@contextlib.asynccontextmanager
async def launched(script, *arguments, is_ready=True):
    with socket.create_server(("127.0.0.1", 0)) as placeholder:
        port = placeholder.getsockname()[1]
    command = sys.executable, script, *arguments, "--port", str(port)
    process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE)
    try:
        async with client_of(f"http://127.0.0.1:{port}") as client:
            server = Server(process, client)
            if is_ready:
                await server.says("Uvicorn running")
            yield server
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


def on_one_loop(test):
    """The loop that matters is the server's."""
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


@on_one_loop
async def test_the_real_server_gives_the_models_own_vectors_and_counts_them(model):
    texts = [f"{'a river runs through it, ' * (n % 9 * 3)}number {n} ✓" for n in range(48)]
    texts += [f"{n} {'word ' * 300}" for n in range(4)]
    options = "--max-queue-time", "30", "--timeout", "30"
    async with launched(EXAMPLES / "serve_embeddings.py", *options) as server:
        replies = await asyncio.gather(*map(server.post, texts))
        metrics = await server.metrics()
        statistics = (await server.client.get("/statistics")).json()
    assert statistics["succeeded"] == 52
    assert not any(name.startswith("_") for name in statistics)
    vectors = [reply.raise_for_status().json()["embedding"] for reply in replies]
    np.testing.assert_allclose(vectors, [model([text])[0] for text in texts], atol=1e-5)
    assert metrics["embed_succeeded_total"] == metrics["embed_wait_seconds_bucket +Inf"] == 52
    assert metrics["embed_wait_seconds_count"] == 52 > metrics["embed_batches_total"]
    assert metrics["embed_model_seconds_total"] > 0 == metrics["embed_oldest_running_seconds"]


@on_one_loop
async def test_it_is_ready_only_when_warm_and_on_sigterm_answers_all_it_accepted(model, tmp_path):
    (hold := tmp_path / "hold").touch()
    options = "--max-queue-time", "30", "--timeout", "30"
    async with launched(HELD_SERVER, hold, *options, is_ready=False) as server:
        await server.says("the model is held")
        with pytest.raises(httpx.ConnectError):
            await server.health()
        hold.unlink()
        await server.says("Uvicorn running")
        assert await server.health() == 200

        hold.touch()
        texts = [f"request {number}" for number in range(40)]
        requests = list(map(server.post, texts))
        await server.reaches("embed_accepted_total", 1 + len(texts))
        server.process.send_signal(signal.SIGTERM)
        await server.says("Waiting for connections to close")
        assert not any(request.done() for request in requests)
        hold.unlink()
        vectors = [(await each).raise_for_status().json()["embedding"] for each in requests]
        log = (await server.process.communicate())[1].decode()
    np.testing.assert_allclose(vectors, model(texts), atol=1e-5)
    assert "Application shutdown complete" in log
    assert "Traceback" not in log


@on_one_loop
async def test_a_hung_model_gives_503_and_504_and_fails_the_health_check_until_it_is_back(tmp_path):
    hold = tmp_path / "hold"
    async with launched(HELD_SERVER, hold, "--timeout", "3") as server:
        hold.touch()
        hung = server.post("hangs")
        await server.says("the model is held")
        refused = await server.post("waits")
        assert refused.status_code == 503
        assert int(refused.headers["Retry-After"]) >= 1
        await server.reaches("embed_oldest_running_seconds", 1.5)
        assert await server.health() == 503
        assert (await hung).status_code == 504
        assert await server.health() == 503, "the thread that took over hangs too"
        hold.unlink()
        async with asyncio.timeout(30):
            while await server.health() != 200:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        assert (await server.post("works")).status_code == 200
        assert (await server.metrics())["embed_refused_total"] >= 1


@on_one_loop
async def test_a_hang_without_traffic_fails_the_health_check_and_sigterm_still_ends_it(tmp_path):
    hold = tmp_path / "hold"
    async with launched(HELD_SERVER, hold, "--timeout", "2") as server:
        hold.touch()
        assert await server.health() == 503
        server.process.send_signal(signal.SIGTERM)
        async with asyncio.timeout(30):  # the model is held for longer
            await server.says("Application shutdown complete")
            await server.process.wait()


def test_the_vectors_mean_something(model):
    cat, kitten, tax = model(["The cat sleeps.", "A kitten is napping.", "Taxes are due in April."])
    assert cat @ kitten > 0.5 > 0.2 > cat @ tax


async def test_a_tensor_is_split_into_rows_and_a_pair_of_tensors_is_refused():
    import torch

    def rows(items):
        return torch.tensor([[item, -item] for item in items])

    async with serving(rows) as callers:
        assert [row.tolist() for row in await callers.gather(1, 2)] == [[1, -1], [2, -2]]
    async with serving(lambda items: rows(items).max(dim=1)) as callers:  # values and indices
        assert {type(each) for each in await callers.gather(1, 2)} == {TypeError}


@contextlib.asynccontextmanager
async def running(app):
    """Serve in this loop, where a test can hold the model and look at the batcher."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, timeout_graceful_shutdown=5))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        task = asyncio.create_task(server.serve([listener]))
        try:
            await until(lambda: server.started)
            async with client_of(url) as client:
                yield client
        finally:
            server.should_exit = True
            await task


async def lengths(texts):
    if "poison" in texts:
        raise ZeroDivisionError
    return np.array([[len(text)] for text in texts])


@contextlib.asynccontextmanager
async def service(gate, max_pending):
    batcher = embeddings["make_batcher"](gate, max_pending, max_queue_time=None, timeout=None)

    async def accepted(text, **fields):
        before = batcher.statistics().accepted
        task = asyncio.create_task(client.post("/embed", json={"text": text, **fields}))
        await until(lambda: batcher.statistics().accepted > before and gate.batches)
        return task

    async with running(embeddings["make_app"](lambda: batcher)) as client:
        try:
            yield client, accepted, batcher
        finally:
            gate.open()


@pytest.mark.asyncio_only
async def test_overload_is_503_and_a_client_that_disconnects_gives_up_its_place():
    async with service(gate := Gate(lengths), max_pending=1) as (client, accepted, batcher):
        first = await accepted("a")
        leaving = await accepted("bb")
        refused = await client.post("/embed", json={"text": "ccc"})
        assert (refused.status_code, refused.headers["Retry-After"].isdigit()) == (503, True)
        leaving.cancel()
        await until(lambda: batcher.statistics().dropped)
        last = await accepted("dddd")
        gate.open()
        assert [(await each).json()["embedding"] for each in (first, last)] == [[1], [4]]
    assert gate.batches == [["a"], ["dddd"]]


@pytest.mark.asyncio_only
async def test_a_missed_deadline_is_504():
    async with service(Gate(lengths), max_pending=1) as (client, _, _):
        reply = await client.post("/embed", json={"text": "a", "timeout": 0.01})
    assert reply.status_code == 504


@pytest.mark.asyncio_only
async def test_bad_input_harms_no_other_request():
    async def chunked():
        for _ in range(40):
            yield b" " * 1000

    bad = [
        (b"{", 422),
        (b"\xff\xfe\xfd", 400),
        (b"[" * 20_000, 400),
        (b"{}", 422),
        (b'{"text": ""}', 422),
        (b'{"text": 1}', 422),
        (b'{"text": NaN}', 422),
        (b'{"text": "\\ud800"}', 422),
        (b'{"text": "a", "timeout": NaN}', 422),
        (json.dumps({"text": "a" * 2001}), 422),
        (json.dumps({"text": "a" * 40_000}), 413),
        (chunked(), 413),
    ]
    async with service(gate := Gate(lengths), max_pending=8) as (client, accepted, _):
        others = [await accepted(text) for text in ("a", "bb", "poison", "ccc")]
        headers = {"Content-Type": "application/json"}
        replies = [await client.post("/embed", content=body, headers=headers) for body, _ in bad]
        assert [reply.status_code for reply in replies] == [status for _, status in bad]
        gate.open()
        assert [(await each).status_code for each in others] == [200, 200, 500, 200]


@pytest.mark.asyncio_only
async def test_a_pipeline_streams_whole_and_in_order():
    async with running(streaming["app"]) as client:
        reply = await client.get("/digests", params={"count": 20})
    assert reply.text == "".join(map(streaming["digest"], range(20)))


def streams(pipe):
    app = streaming["FastAPI"]()
    app.get("/")(lambda: streaming["PipelineResponse"](pipe))
    return app


@pytest.mark.asyncio_only
@pytest.mark.parametrize("source_stalls", [False, True])
async def test_a_disconnect_stops_the_pipeline_and_leaks_nothing(source_stalls, caplog):
    closed = []

    async def numbers():
        try:
            while True:
                yield 1
                await (asyncio.Event().wait() if source_stalls else asyncio.sleep(0.001))
        finally:
            closed.append(True)

    def ours():
        return {t for t in threading.enumerate() if not t.name.startswith(("AnyIO", "asyncio_"))}

    pipe = asyncpipe.source(numbers).map("{}\n".format, concurrency=2)
    async with running(streams(pipe)) as client:
        threads, tasks = ours(), asyncio.all_tasks()
        async with (
            client.stream("GET", "/") as reply,
            contextlib.aclosing(reply.aiter_lines()) as lines,
        ):
            assert await anext(lines) == "1"
            assert ours() > threads
        await until(lambda: closed and ours() == threads and asyncio.all_tasks() <= tasks)
    assert closed == [True]
    assert not caplog.records


@pytest.mark.asyncio_only
async def test_a_failure_in_mid_stream_does_not_look_like_the_end():
    pipe = asyncpipe.source([1, 0]).map(lambda number: f"{1 / number}\n")
    async with running(streams(pipe)) as client:
        with pytest.raises(httpx.RemoteProtocolError, match="incomplete"):
            await client.get("/")
