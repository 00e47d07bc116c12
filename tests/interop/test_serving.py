"""The two serving examples, under a real uvicorn on loopback."""

import asyncio
import contextlib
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

import asyncpipe

from ..batcher.support import Gate, serving
from ..helpers import until

pytestmark = pytest.mark.timeout(300)  # the first run downloads the model

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
embeddings = runpy.run_path(str(EXAMPLES / "serve_embeddings.py"))
streaming = runpy.run_path(str(EXAMPLES / "stream_response.py"))


def client_of(url):
    return httpx.AsyncClient(base_url=url, timeout=120, trust_env=False)


@pytest.fixture(scope="module")
def model():
    return embeddings["Embedder"]()


def test_the_real_server_gives_the_models_own_vectors_and_finishes_them_on_sigterm(model):
    texts = [f"{'a river runs through it, ' * (n % 9 * 3)}number {n} ✓" for n in range(48)]
    long_texts = [f"{n} {'word ' * 300}" for n in range(32)]

    async def post_all(client, texts):
        replies = await asyncio.gather(*(client.post("/embed", json={"text": t}) for t in texts))
        return [reply.raise_for_status().json()["embedding"] for reply in replies]

    async def use(server):
        while b"http://" not in (line := await server.stderr.readline()):
            assert line, "the server did not start"
        url = next(word for word in line.decode().split() if word.startswith("http://127.0.0.1:"))
        async with client_of(url) as client:
            vectors = await post_all(client, texts)
            assert max(map(int, (await client.get("/statistics")).json()["batch_sizes"])) > 1
            last = asyncio.create_task(post_all(client, long_texts))
            while (now := (await client.get("/statistics")).json())["accepted"] < 80:
                assert not last.done(), last.result()
            server.send_signal(signal.SIGTERM)
            assert now["pending"] + now["running"], "nothing was in flight"
            return vectors + await last, (await server.communicate())[1].decode()

    async def main():
        command = sys.executable, EXAMPLES / "serve_embeddings.py", "--port", "0"
        server = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE)
        try:
            return await use(server)
        finally:
            with contextlib.suppress(ProcessLookupError):
                server.kill()
            await server.communicate()

    vectors, log = asyncio.run(main())
    alone = [model([text])[0] for text in texts + long_texts]
    np.testing.assert_allclose(vectors, alone, atol=1e-5)
    assert "Application shutdown complete" in log
    assert "Traceback" not in log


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
    batcher = embeddings["make_batcher"](gate, max_pending)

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
        assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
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
