"""A worker that dies through no fault of its item must not cost that item."""

import os
import signal
import subprocess
import time

import pytest

from asyncpipe import ProcessExecutor, WorkerDiedError, source

from ..helpers import notes
from .scripts import eventually, is_running

# A timeout makes every chunk a single item, as slow calls do.
ONE_BY_ONE = {"timeout": 50}


def kill_at_start(monkeypatch, count):
    """Kill the next `count` workers as soon as they exist."""
    started = []

    def start(*args, popen=subprocess.Popen, **options):
        started.append(process := popen(*args, **options))
        if len(started) <= count:
            process.kill()
        return process

    monkeypatch.setattr(subprocess, "Popen", start)
    return started


def test_the_error_says_whether_the_call_had_begun():
    with ProcessExecutor(1) as pool:
        assert "before this call" not in notes(pool.submit(os._exit, 1).exception())
        os.kill(idle := pool.submit(os.getpid).result(), signal.SIGKILL)
        eventually(lambda: not is_running(idle))
        assert "before this call" in notes(pool.submit(abs, 1).exception())
    with ProcessExecutor(1, initializer=lambda: os._exit(1)) as pool:
        assert "before this call" in notes(pool.submit(abs, 1).exception())


@pytest.mark.parametrize("kills", [1, 2])
def test_a_slow_item_whose_worker_is_killed_from_outside_runs_again(kills, tmp_path, caplog):
    def work(x):
        if x == 2 and len(os.listdir(tmp_path)) < kills:
            (tmp_path / str(os.getpid())).touch()
            subprocess.run(["kill", "-KILL", str(os.getpid())])
            time.sleep(100)
        return x

    pipe = source(range(4)).map(work, executor="process", on_error="skip", **ONE_BY_ONE)
    assert list(pipe) == [0, 1, 2, 3]
    assert caplog.text.count("SIGKILL") == kills


@pytest.mark.parametrize("options", [{"on_error": "skip"}, {"retries": 1}], ids=str)
def test_workers_that_are_killed_while_they_start_cost_no_item(options, monkeypatch):
    started = kill_at_start(monkeypatch, 5)
    assert list(source([-1]).map(abs, executor="process", **options)) == [1]
    assert len(started) == 6


def test_workers_that_can_never_start_fail_the_run_and_skip_nothing(monkeypatch, caplog):
    kill_at_start(monkeypatch, 1000)
    with pytest.raises(WorkerDiedError) as caught:
        list(source(range(3)).map(abs, executor="process", on_error="skip"))
    assert "before this call began" in notes(caught.value)
    assert "skipped" not in caplog.text


def test_a_lone_item_that_kills_every_worker_is_skipped():
    pipe = source([1, 0, 2]).map(
        lambda x: x or os._exit(1), executor="process", on_error="skip", **ONE_BY_ONE
    )
    assert list(pipe) == [1, 2]
