"""Runs a user's script, for what only `__main__` or a whole process can show."""

import contextlib
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

ROOT = str(Path(__file__).parents[2])


@contextlib.contextmanager
def started(folder, source):
    script = folder / "script.py"
    script.write_text(textwrap.dedent(source))
    with subprocess.Popen(
        [sys.executable, "-u", "-W", "error", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=folder,
        env={**os.environ, "PYTHONPATH": ROOT},
        process_group=0,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def output(folder, source):
    with started(folder, source) as process:
        out, err = process.communicate(timeout=50)
    assert (process.returncode, err) == (0, "")
    return out.strip()


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return state.stdout.strip()[:1] not in ("", "Z")


FORKING = """
import contextlib, os, signal, sys, warnings

warnings.filterwarnings("ignore", ".*fork.*", DeprecationWarning)

def fork():
    if not (child := os.fork()):
        signal.alarm(30)  # a child that hangs must not outlive the test
    return child

def reap(child):
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 0
"""


def output_of_forking(folder, source):
    """Run a script that may call `fork()`, and `reap(child)` to check how the child has exited."""
    return output(folder, FORKING + textwrap.dedent(source))
