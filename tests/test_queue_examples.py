"""The examples of queues and coordination run, and print what they should."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"


@pytest.fixture
def lines_of(tmp_path):
    def run(name):
        command = [sys.executable, "-W", "error", EXAMPLES / f"{name}.py"]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=50)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout.splitlines()

    return run


def test_counters(lines_of):
    assert lines_of("counters") == ["[2, 2, 3]"]


def test_shuffle_batch(lines_of):
    batches = list(map(ast.literal_eval, lines_of("shuffle_batch")))
    numbers = [number for batch in batches for number in batch]
    assert list(map(len, batches)) == [10] * 10
    assert numbers != sorted(numbers) == list(range(100))


def test_three_stages(lines_of):
    assert lines_of("three_stages") == ["closing records", "closing batches", "sums: [36, 46, 50]"]


def test_failure_and_laggard(lines_of):
    assert lines_of("failure_and_laggard") == [
        "the uploader stopped",
        "failure: invalid literal for int() with base 10: 'twelve'",
        "laggards: ['sleepyhead']",
    ]


def test_looper(lines_of):
    *earlier, last = lines_of("looper")
    steps = [int(line.removeprefix("checkpoint at step ")) for line in earlier]
    assert steps == sorted(steps) != []
    assert last == "last checkpoint at step 30"


def test_crawler(lines_of):
    assert lines_of("crawler") == ["pages: ['/', '/a', '/b', '/c', '/d']", "links: 6"]
