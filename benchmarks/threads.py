"""A map of pure Python on threads, where there is no GIL.

It runs in the free-threaded Python that `nox -s free_threaded` installs, or in the one that the
variable FREE_THREADED_PYTHON names.
"""

import os
import subprocess
from pathlib import Path

from .harness import AtLeast, Figure

ROOT = Path(__file__).parents[1]
PYTHON = os.environ.get("FREE_THREADED_PYTHON", ROOT / ".nox/.cache/free-threaded/bin/python")

PROGRAM = """
import sys, time, asyncpipe

def work(x):
    total = 0
    for number in range(ROUNDS):
        total += number * x % 7
    return x

assert not sys._is_gil_enabled()
ROUNDS, count, threads = 25_000, int(sys.argv[1]), int(sys.argv[2])
began = time.perf_counter()
items = list(asyncpipe.source(range(count)).map(work, concurrency=threads))
seconds = time.perf_counter() - began
assert items == list(range(count))
print(count / seconds)
"""

free = Figure(
    "free",
    "about 1 ms of pure Python for each item, two threads, free-threaded 3.14",
    size=600,
    unit="items/s",
    target=AtLeast(1.6, of="one thread"),
)


def rate(count, threads):
    command = [PYTHON, "-X", "gil=0", "-c", PROGRAM, str(count), str(threads)]
    return float(subprocess.check_output(command, cwd=ROOT))


@free.ours
def two_threads(count):
    return rate(count, 2)


@free.reference("one thread")
def one_thread(count):
    return rate(count, 1)
