"""Finds the threads, processes and files that a block leaves behind."""

import contextlib
import os
import threading
from pathlib import Path

# Pools that their libraries keep alive for reuse.
KEPT_THREADS = ("Trio thread", "AnyIO worker", "asyncio_", "fsspecIO")


def threads():
    return {t for t in threading.enumerate() if not t.name.startswith(KEPT_THREADS)}


def children():
    found = set()
    for listing in Path("/proc/self/task").glob("*/children"):
        with contextlib.suppress(OSError):
            found.update(listing.read_text().split())
    return found


def files():
    """Open files and shared memory. Loops own pipes and sockets, so those are left out."""
    found = set()
    for link in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            target = os.readlink(link)
            if target.startswith("/") and not target.startswith(("/proc/", "/dev/null", "/dev/ur")):
                found.add(target)
    return found


@contextlib.contextmanager
def no_leaks():
    before = threads(), children(), files()
    yield
    for thread in threads() - before[0]:
        if thread.name.startswith("asyncio-waitpid"):  # it reports a child's end, and then exits
            thread.join(5)
    assert not threads() - before[0], f"threads were left running: {threads() - before[0]}"
    assert not children() - before[1], f"processes were left running: {children() - before[1]}"
    assert not files() - before[2], f"files were left open: {files() - before[2]}"
