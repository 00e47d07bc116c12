"""A training job against a faulty server: `python -m tests.soak.long_run [--minutes N]`.

It fails unless memory, threads and file descriptors are flat after a warm-up, and a state from
the end of the job resumes exactly. It reads /proc, and so needs Linux.
"""

import argparse
import asyncio
import collections
import contextlib
import gzip
import importlib.util
import json
import multiprocessing
import os
import random
import statistics
import sys
import time
import zlib
from pathlib import Path

import numpy as np

import asyncpipe

from ..storage.server import Server
from .faults import Saboteur

STEP = 0.02  # seconds
SAVE_EVERY = 10  # steps
SAMPLES = 240
WARM_UP = 0.2  # of the run
# By how much the median may rise. Dozens of connections come and go with the files.
ALLOWED = {"MiB": 4, "threads": 1, "descriptors": 16}


def a_file(rng):
    texts = (rng.randbytes(rng.randrange(5, 500)).hex() for _ in range(120))
    return gzip.compress("".join(f"{json.dumps({'text': text})}\n" for text in texts).encode(), 1)


def serve(parent):
    """Answer until the parent asks for the count of faults, or is gone."""
    rng = random.Random(0)
    server = Server({f"corpus-{number:03}.jsonl.gz": a_file(rng) for number in range(256)})
    server.meddle = saboteur = Saboteur(server, rng, rate=0.05, in_a_row=2)
    server.requests = collections.deque(maxlen=1)
    with server.running(), contextlib.suppress(EOFError):
        parent.send(server.url)
        parent.recv()
        parent.send(f"{saboteur.requests} requests, {saboteur.faults} of them spoiled")


def is_good(document):
    return len(document["text"]) > 50


def tokenize(document):
    return np.frombuffer(document["text"].encode(), np.uint8).astype(np.int32)


def prepare(documents):
    return documents.filter(is_good).map(tokenize).shuffle(1000, seed=0).pack(2048).repeat()


def the_job(url):
    pipe = (
        asyncpipe.read_jsonl(f"{url}/corpus-{{000..255}}.jsonl.gz", shuffle_files=True, seed=0)
        .shard(2, 0, parts=24, each=prepare)
        .batch(8)
    )
    if importlib.util.find_spec("torch"):
        pipe = pipe.map(asyncpipe.to_torch)
    return pipe.take(10**9)


def digest(batch):
    assert batch["tokens"].shape == (8, 2048)
    return zlib.crc32(np.asarray(batch["tokens"]).tobytes())


def sample():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return {
        "MiB": pages * os.sysconf("SC_PAGE_SIZE") / 2**20,
        "threads": len(os.listdir("/proc/self/task")),
        "descriptors": len(os.listdir("/proc/self/fd")),
    }


async def train(pipe, seconds):
    """Return the samples, the last state, and the digests of the batches that followed it."""
    samples, began, steps = [], time.monotonic(), 0
    async with pipe.loader() as loader, loader.open() as batches:
        while len(samples) < SAMPLES:
            state, digests = json.dumps(loader.state_dict()), []
            for _ in range(SAVE_EVERY):
                digests.append(digest(await anext(batches)))
                await asyncio.sleep(STEP)
            steps += SAVE_EVERY
            while (elapsed := time.monotonic() - began) > seconds * len(samples) / SAMPLES:
                samples.append(now := sample())
                if len(samples) % 12 == 0:
                    figures = ", ".join(f"{value:.4g} {name}" for name, value in now.items())
                    print(
                        f"{elapsed:5.0f} s: {steps} steps, {figures}, a state of {len(state)} "
                        f"bytes, {time.process_time():.0f} s of CPU",
                        flush=True,
                    )
    return samples, json.loads(state), digests


async def resumes_exactly(pipe, state, digests):
    async with pipe.loader() as loader:
        loader.load_state_dict(state)
        async with loader.open() as batches:
            return digests == [digest(await anext(batches)) for _ in digests]


def is_flat(samples, name):
    """Compare the first quarter of what follows the warm-up with the last."""
    values = [each[name] for each in samples[int(WARM_UP * len(samples)) :]]
    quarter = len(values) // 4
    early, late = statistics.median(values[:quarter]), statistics.median(values[-quarter:])
    verdict = "flat" if late - early <= ALLOWED[name] else "GROWING"
    print(f"{name}: {early:.4g} early, {late:.4g} late, {max(values):.4g} at most: {verdict}")
    return verdict == "flat"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak.long_run", description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    seconds = parser.parse_args().minutes * 60
    context = multiprocessing.get_context("spawn")
    server, parent = context.Pipe()
    process = context.Process(target=serve, args=(parent,), daemon=True)
    process.start()
    parent.close()
    pipe = the_job(server.recv())
    samples, state, digests = asyncio.run(train(pipe, seconds))
    is_exact = asyncio.run(resumes_exactly(pipe, state, digests))
    server.send(None)
    print(server.recv())
    process.join()
    print("the last state resumes", "exactly" if is_exact else "WRONGLY")
    return not all([is_exact, *(is_flat(samples, name) for name in ALLOWED)])


if __name__ == "__main__":
    sys.exit(main())
