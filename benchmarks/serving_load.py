"""A load test of docs/examples/serve_embeddings.py over HTTP, on loopback.

    python -m benchmarks.serving_load [none] [batched] [asyncpipe]   # at 1, 16 and 128 clients
    python -m benchmarks.serving_load --overload                     # at twice the capacity

The app and the model stay the same; only what stands between them changes. The server gets a
process of its own, and the clients share this one. Every vector is checked to have arrived whole.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import random
import runpy
import socket
import statistics
import subprocess
import sys
from pathlib import Path
from time import perf_counter

ROOT = Path(__file__).parents[1]
CONTENDERS = ("none", "batched", "asyncpipe")
WORDS = ("the", "a", "river", "bank", "opens", "early", "green", "train", "leaves", "of", "city")


def serve(contender, descriptor):
    import anyio.to_thread
    import uvicorn

    example = runpy.run_path(str(ROOT / "docs/examples/serve_embeddings.py"))
    model = example["Embedder"]()

    async def alone(text):  # what FastAPI does with a plain `def` handler
        return (await anyio.to_thread.run_sync(model, [text]))[0]

    def open_batcher():
        if contender == "asyncpipe":
            return example["make_batcher"](model)
        if contender == "none":
            return contextlib.nullcontext(alone)
        from batched.aio import AsyncBatchProcessor

        # It polls. The default of 5 ms would double a lone request's time.
        return contextlib.nullcontext(AsyncBatchProcessor(model, batch_size=32, timeout_ms=1))

    app = example["make_app"](open_batcher)
    config = uvicorn.Config(app, loop="uvloop", log_level="warning", timeout_keep_alive=600)
    uvicorn.Server(config).run([socket.socket(fileno=descriptor)])


@contextlib.contextmanager
def server(contender):
    with socket.create_server(("127.0.0.1", 0), backlog=2048) as listener:
        port, descriptor = listener.getsockname()[1], listener.fileno()
        command = [sys.executable, "-m", __spec__.name, contender, "--serve", str(descriptor)]
        process = subprocess.Popen(command, cwd=ROOT, pass_fds=[descriptor])
    try:
        yield port, process.pid
    finally:
        process.terminate()
        try:
            process.wait(10)
        finally:
            process.kill()


class Client:
    """Just enough HTTP, so that the cores go to the server. It opens connections as needed."""

    def __init__(self, port):
        self.port = port
        self.idle = []
        rng = random.Random(0)
        texts = [" ".join(rng.choices(WORDS, k=rng.randint(8, 14))) for _ in range(1000)]
        self.bodies = itertools.cycle([json.dumps({"text": text}).encode() for text in texts])

    async def post(self):
        """Return the status of one request."""
        async with asyncio.timeout(60):
            connection = self.idle.pop() if self.idle else None
            reader, writer = connection or await asyncio.open_connection("127.0.0.1", self.port)
            body = next(self.bodies)
            writer.write(
                b"POST /embed HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
                b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
            )
            head = await reader.readuntil(b"\r\n\r\n")
            reply = await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
        self.idle.append((reader, writer))
        status = int(head.split()[1])
        assert status == 503 or (status == 200 and reply.count(b",") == 383), head + reply
        return status

    def close(self):
        for _, writer in self.idle:
            writer.close()


async def closed_loop(client, clients, seconds):
    """Each client sends its next request on getting an answer. Return the rate and latencies."""
    latencies = []

    async def keep_asking():
        while (sent := perf_counter()) < start + seconds:
            assert await client.post() == 200
            latencies.append(perf_counter() - sent)

    start = perf_counter()
    await asyncio.gather(*(keep_asking() for _ in range(clients)))
    return len(latencies) / (perf_counter() - start), latencies


def p50_and_p99(latencies):
    cuts = statistics.quantiles(latencies, n=100, method="inclusive")
    return f"{cuts[49] * 1000:.1f} | {cuts[98] * 1000:.1f}"


async def compare(contender, port, seconds):
    with contextlib.closing(Client(port)) as client:
        await client.post()
        await closed_loop(client, 128, 0.5)
        for clients in 1, 16, 128:
            rate, latencies = await closed_loop(client, clients, seconds)
            print(f"| {contender} | {clients} | {rate:.0f} | {p50_and_p99(latencies)} |")


def resident_megabytes(pid):
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)])) / 1024


async def overload(port, pid, seconds, periods=5):
    """Send at twice the capacity, whatever comes back. Time requests from when they were due."""

    async def ask(due, latencies):
        if await client.post() == 200:
            latencies.append(perf_counter() - due)

    with contextlib.closing(Client(port)) as client:
        await client.post()
        capacity, _ = await closed_loop(client, 128, seconds)
        count = round(2 * capacity * seconds)
        print(f"capacity {capacity:.0f} requests/s; sending {count / seconds:.0f}\n")
        rows = []
        start = perf_counter()
        async with asyncio.TaskGroup() as group:
            for period in range(periods):
                latencies = []
                for number in range(count):
                    due = start + (period + number / count) * seconds
                    await asyncio.sleep(due - perf_counter())
                    group.create_task(ask(due, latencies))
                rows.append((latencies, await asyncio.to_thread(resident_megabytes, pid)))
    print("| seconds | accepted/s | refused/s | p50 ms | p99 ms | server MB |\n" + "|---" * 6 + "|")
    for period, (latencies, memory) in enumerate(rows):
        span = f"{period * seconds:g} to {(period + 1) * seconds:g}"
        rates = f"{len(latencies) / seconds:.0f} | {(count - len(latencies)) / seconds:.0f}"
        print(f"| {span} | {rates} | {p50_and_p99(latencies)} | {memory:.0f} |")


def main():
    import uvloop

    parser = argparse.ArgumentParser("python -m benchmarks.serving_load")
    parser.add_argument("contenders", nargs="*", help=", ".join(CONTENDERS))
    parser.add_argument("--overload", action="store_true")
    parser.add_argument("--seconds", type=float, default=4, help="for each row")
    parser.add_argument("--serve", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name in set(options.contenders).difference(CONTENDERS):
        parser.error(f"no contender {name!r}: choose from {', '.join(CONTENDERS)}")

    if options.serve is not None:
        serve(options.contenders[0], options.serve)
    elif options.overload:
        with server("asyncpipe") as (port, pid):
            uvloop.run(overload(port, pid, options.seconds))
    else:
        print("| batching | clients | requests/s | p50 ms | p99 ms |\n" + "|---" * 5 + "|")
        for contender in options.contenders or CONTENDERS:
            with server(contender) as (port, _):
                uvloop.run(compare(contender, port, options.seconds))


if __name__ == "__main__":
    main()
