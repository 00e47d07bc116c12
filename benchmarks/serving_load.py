"""A load test of docs/examples/serve_embeddings.py over HTTP, on loopback.

    python -m benchmarks.serving_load [none] [batched] [asyncpipe]   # at 1, 16 and 128 clients
    python -m benchmarks.serving_load --overload                     # at twice the capacity
    python -m benchmarks overload                                    # the same, against its target

The app and the model stay the same; only what stands between them changes. The server gets a
process of its own, and the clients share this one. Every vector is checked to have arrived whole.
"""

import argparse
import asyncio
import atexit
import collections
import contextlib
import functools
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

from .harness import AtLeast, Figure

ROOT = Path(__file__).parents[1]
CONTENDERS = ("none", "batched", "asyncpipe")
BATCH = 16  # as in the example
GIVE_UP = 0.5  # seconds, under overload
WORDS = ("the", "a", "river", "bank", "opens", "early", "green", "train", "leaves", "of", "city")


def make_texts():
    rng = random.Random(0)
    return [" ".join(rng.choices(WORDS, k=rng.randint(8, 14))) for _ in range(1000)]


@functools.cache
def load_example():
    example = runpy.run_path(str(ROOT / "docs/examples/serve_embeddings.py"))
    example["warm_up"](model := example["Embedder"]())
    return example, model


def serve(contender, descriptor):
    import anyio.to_thread
    import uvicorn

    example, model = load_example()

    async def alone(text):  # what FastAPI does with a plain `def` handler
        return (await anyio.to_thread.run_sync(model, [text]))[0]

    def open_batcher():
        if contender == "example":
            return example["make_batcher"](model)
        if contender == "asyncpipe":  # like the others, it lets clients queue for however long
            return example["make_batcher"](model, max_queue_time=None)
        if contender == "none":
            return contextlib.nullcontext(alone)
        from batched.aio import AsyncBatchProcessor

        # It polls. The default of 5 ms would double a lone request's time.
        return contextlib.nullcontext(AsyncBatchProcessor(model, batch_size=BATCH, timeout_ms=1))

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
        self.bodies = itertools.cycle([json.dumps({"text": t}).encode() for t in make_texts()])

    async def post(self, patience=60):
        """Return the status of one request, or hang up after `patience` seconds and return None."""
        body, writer = next(self.bodies), None
        try:
            async with asyncio.timeout(patience):
                connection = self.idle.pop() if self.idle else None
                reader, writer = connection or await asyncio.open_connection("127.0.0.1", self.port)
                writer.write(
                    b"POST /embed HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
                    b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
                )
                head = await reader.readuntil(b"\r\n\r\n")
                reply = await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
        except TimeoutError:
            if writer is not None:
                writer.close()
            return None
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
            if (status := await client.post()) == 200:
                latencies.append(perf_counter() - sent)
            else:
                assert status == 503
                await asyncio.sleep(0.05)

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


async def capacity_of(client, seconds):
    """With two batches' worth of clients, the model always has a full one."""
    await client.post()
    return (await closed_loop(client, 2 * BATCH, seconds))[0]


async def open_loop(client, rate, seconds):
    """Send at `rate`, whatever comes back. Return the rate of each status, and the latencies."""
    statuses, latencies = collections.Counter(), []

    async def ask(due):  # time runs from when the request was due, however late it was sent
        status = await client.post(due + GIVE_UP - perf_counter())
        statuses[status] += 1
        if status == 200:
            latencies.append(perf_counter() - due)

    start = perf_counter()
    async with asyncio.TaskGroup() as group:
        for number in range(round(rate * seconds)):
            await asyncio.sleep((due := start + number / rate) - perf_counter())
            group.create_task(ask(due))
    seconds = perf_counter() - start
    return {status: statuses[status] / seconds for status in (200, 503, None)}, latencies


async def overload_in_detail(contender, port, pid, seconds):
    with contextlib.closing(Client(port)) as client:
        capacity = await capacity_of(client, seconds)
        before = await asyncio.to_thread(resident_megabytes, pid)
        rates, latencies = await open_loop(client, 2 * capacity, 3 * seconds)
        after = await asyncio.to_thread(resident_megabytes, pid)
    shown = " | ".join(f"{rate:.0f}" for rate in (capacity, *rates.values()))
    print(f"| {contender} | {shown} | {p50_and_p99(latencies)} | {before:.0f} to {after:.0f} |")


overload = Figure(
    "overload",
    f"serve_embeddings.py at twice its capacity, for callers who give up after {GIVE_UP} s",
    unit="requests/s",
    runs=3,
    target=AtLeast(0.8, of="capacity"),
)


@functools.cache
def lasting_port(contender):
    """Start a server that is kept for all the runs of this process."""
    stack = contextlib.ExitStack()
    atexit.register(stack.close)
    return stack.enter_context(server(contender))[0]


def measure(contender, load):
    import uvloop

    async def run():
        with contextlib.closing(Client(lasting_port(contender))) as client:
            return await load(client)

    return uvloop.run(run())


@overload.ours
def served_in_time(_):
    async def load(client):
        rates, _ = await open_loop(client, 2 * await capacity_of(client, 1), 3)
        return rates[200]

    return measure("example", load)


@overload.reference("capacity")
def served_to_patient_clients(_):
    return measure("asyncpipe", lambda client: capacity_of(client, 2))


@overload.reference("the model alone")
def model_alone(_):
    model, texts = load_example()[1], make_texts()[:320]
    began = perf_counter()
    for first in range(0, len(texts), BATCH):
        assert model(texts[first : first + BATCH]).shape == (BATCH, 384)
    return len(texts) / (perf_counter() - began)


def main():
    import uvloop

    parser = argparse.ArgumentParser("python -m benchmarks.serving_load")
    parser.add_argument("contenders", nargs="*", help=", ".join(CONTENDERS))
    parser.add_argument("--overload", action="store_true")
    parser.add_argument("--seconds", type=float, default=4, help="for each row")
    parser.add_argument("--serve", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve is not None:
        serve(options.contenders[0], options.serve)
    elif unknown := set(options.contenders).difference(CONTENDERS):
        parser.error(f"no contender {min(unknown)!r}: choose from {', '.join(CONTENDERS)}")
    elif options.overload:
        columns = "capacity | served/s | refused/s | given up/s | p50 ms | p99 ms | server MB"
        print(f"| `max_queue_time` | {columns} |\n" + "|---" * 8 + "|")
        for contender, label in ("asyncpipe", "not set"), ("example", "set"):
            with server(contender) as (port, pid):
                uvloop.run(overload_in_detail(label, port, pid, options.seconds))
    else:
        print("| batching | clients | requests/s | p50 ms | p99 ms |\n" + "|---" * 5 + "|")
        for contender in options.contenders or CONTENDERS:
            with server(contender) as (port, _):
                uvloop.run(compare(contender, port, options.seconds))


if __name__ == "__main__":
    main()
