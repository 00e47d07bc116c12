"""Long pipelines, forks, many readers at once, and many errors at once."""

import json
import os
import subprocess
import sys
import textwrap
import threading

import pytest

from asyncpipe import source

DEEPEST = sys.getrecursionlimit() // 3 - 1


async def increment_later(x):
    return x + 1


def increment(x):
    return x + 1


ROWS = {
    "fused": lambda pipe: pipe.map(increment),
    "tasks": lambda pipe: pipe.map(increment_later),
    "threads": lambda pipe: pipe.map(increment, window=2),
}


@pytest.mark.parametrize("add", ROWS.values(), ids=ROWS)
async def test_the_longest_row_of_maps_runs_saves_and_resumes(add):
    pipe = source(range(6))
    for _ in range(DEEPEST):
        pipe = add(pipe)
    async with pipe.open() as run:
        first = [await anext(run), await anext(run)]
        state = json.loads(json.dumps(run.state_dict()))
        assert len(run.statistics().stages) == DEEPEST + 1
    async with pipe.open(state=state) as run:
        assert first + [x async for x in run] == list(range(DEEPEST, DEEPEST + 6))


def test_a_long_row_of_maps_in_processes_is_still_one_job():
    pipe = source(range(4))
    for _ in range(40):
        pipe = pipe.map(increment, executor="process")
    assert list(pipe.batch(2, collate=sum)) == [81, 85]


@pytest.mark.parametrize("seed", range(5))
def test_the_state_is_exact_after_four_threads_have_read_one_run(seed):
    pipe, seen = source(range(20_000)).filter(lambda x: x % 7 != seed), []
    with pipe.open() as run:

        def read():
            seen.extend([next(run) for _ in range(2000)])

        readers = [threading.Thread(target=read) for _ in range(4)]
        for reader in readers:
            reader.start()
        while any(reader.is_alive() for reader in readers):
            run.state_dict()
        for reader in readers:
            reader.join()
        state = run.state_dict()
    with pipe.open(state=state) as run:
        assert sorted(seen) + list(run) == [x for x in range(20_000) if x % 7 != seed]


def test_lanes_that_come_and_go_share_the_memory_budget():
    pipe = source(range(300)).flat_map(lambda x: iter(range(20)), concurrency=4)
    assert list(pipe) == list(range(20)) * 300


def run_script(text):
    command = [sys.executable, "-W", "ignore", "-c", textwrap.dedent(text)]
    return subprocess.run(command, capture_output=True, text=True, timeout=50, check=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it needs os.fork")
def test_a_run_that_was_open_at_a_fork_raises_in_the_child_and_goes_on_in_the_parent():
    done = run_script("""
        import os, asyncpipe
        with asyncpipe.source(range(1000)).map(abs, concurrency=2).open() as run:
            first = next(run)
            if not (child := os.fork()):
                try:
                    next(run)
                except RuntimeError as error:
                    print(error, flush=True)
            else:
                os.waitpid(child, 0)
                print([first, *run] == list(range(1000)))
        if not child:
            print(list(asyncpipe.source([1]).map(abs)), flush=True)
    """)
    raised, fresh, parent = done.stdout.splitlines()
    assert "was open when the process forked" in raised
    assert (fresh, parent) == ("[1]", "True")


@pytest.mark.skipif(os.name != "posix", reason="it needs a limit on open files")
def test_errors_that_repeat_are_counted_and_not_printed(tmp_path):
    for number in range(100):
        (tmp_path / f"{number}.txt").write_text("line\n" * 100_000)
    done = run_script(f"""
        import resource, asyncpipe
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        try:
            list(asyncpipe.read_lines({str(tmp_path / "*.txt")!r}, cycle_length=100))
        except OSError as error:
            print(error.strerror)
    """)
    assert done.stdout.strip() == "Too many open files"
    assert done.stderr.count("Traceback") <= 1
