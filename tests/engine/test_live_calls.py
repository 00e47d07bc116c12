"""`run.calls()`, and what is logged of calls and waits that last long."""

import signal
import subprocess
import sys
import textwrap
import threading
import time
import traceback

import anyio
import pytest

from asyncpipe import FIFOQueue, ThreadExecutor, source
from asyncpipe._engine import monitoring
from asyncpipe._waiting import FREE_THREADED

from ..helpers import until


class Hanging:
    """Functions that hang on the item 3."""

    def __init__(self):
        self.entered, self.release = threading.Event(), threading.Event()

    def plain(self, x):
        if x == 3:
            self.entered.set()
            self.release.wait()  # the line of the user
        return [x]

    async def later(self, x):
        if x == 3:
            self.entered.set()
            await anyio.sleep_forever()  # the line of the user
        return [x]

    def __len__(self):
        return 9

    __getitem__ = plain


SOME = source(range(9))
PIPELINES = {
    "fused map": lambda fns: SOME.map(abs).map(fns.plain).map(len),
    "filter": lambda fns: SOME.filter(fns.plain),
    "tasks": lambda fns: SOME.map(fns.later, concurrency=3, ordered=False),
    "timed tasks": lambda fns: SOME.map(fns.later, timeout=600),
    "threads": lambda fns: SOME.map(fns.plain, concurrency=3),
    "timed threads": lambda fns: SOME.map(fns.plain, timeout=600),
    "a coroutine from a thread": lambda fns: SOME.map(lambda x: fns.later(x)),
    "flat_map": lambda fns: SOME.flat_map(fns.plain),
    "flat_map on the loop": lambda fns: SOME.flat_map(fns.later),
    "nested": lambda fns: source([0]).flat_map(lambda _: SOME.map(fns.later)),
    "nested in a thread": lambda fns: source([0]).flat_map(lambda _: SOME.map(fns.plain)),
    "data set": source,
}


@pytest.mark.parametrize("make", PIPELINES.values(), ids=PIPELINES)
async def test_a_call_that_hangs_is_listed_with_its_item_and_line(make):
    fns = Hanging()
    async with make(fns).open() as run, anyio.create_task_group() as group:
        group.start_soon(read_all, run)
        await until(fns.entered.is_set)
        await until(lambda: [is_shown(call.stack) for call in run.calls()] == [True])
        (call,) = await anyio.to_thread.run_sync(run.calls)
        fns.release.set()
        group.cancel_scope.cancel()
    assert (call.index, call.item, call.attempt) == (3, 3, 1)
    assert call.seconds > 0
    assert __file__ in call.stack.partition("\n")[0] or FREE_THREADED
    assert run.calls() == []


def is_shown(stack):
    """Without the GIL, a thread's stack cannot be read."""
    return "the line of the user" in stack or (FREE_THREADED and not stack)


async def read_all(run):
    async for _ in run:
        pass


async def test_calls_are_listed_oldest_first_with_their_attempt():
    tries = []

    async def flaky(x):
        tries.append(x)
        if tries == [0]:
            raise KeyError(x)
        await anyio.sleep_forever()

    pipe = source([0, 1]).map(flaky, concurrency=2, retries=1, backoff=lambda *_: 0.01)
    async with pipe.open() as run:
        await until(lambda: len(tries) == 3)
        found = [(call.stage, call.item, call.attempt) for call in run.calls()]
    assert found == [("flaky", 1, 1), ("flaky", 0, 2)]


def test_a_call_in_another_process_has_no_stack():
    with source([600]).map(time.sleep, executor="process").open() as run:
        while not (calls := run.calls()):
            time.sleep(0.001)
    assert [(call.item, call.stack) for call in calls] == [(600, "")]


async def test_a_call_on_an_executor_of_threads_has_a_stack():
    fns = Hanging()
    async with ThreadExecutor(1) as pool, source([3]).map(fns.plain, executor=pool).open() as run:
        await until(lambda: any(is_shown(call.stack) for call in run.calls()))
        fns.release.set()
        assert await anext(run) == [3]


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="it needs SIGUSR1")
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_signal_handler_shows_what_a_live_process_hangs_on(backend, tmp_path):
    (script := tmp_path / "job.py").write_text(
        textwrap.dedent(f"""
        import os, signal, anyio, asyncpipe

        async def ask(row):
            print("asking", flush=True)
            await anyio.sleep_forever()

        def report(*_):
            for call in run.calls():
                print(call.stage, call.item, call.stack, flush=True)
            os._exit(0)

        async def main():
            global run
            async with asyncpipe.source(["row 7"]).map(ask).open() as run:
                await anext(run)

        signal.signal(signal.SIGUSR1, report)
        anyio.run(main, backend={backend!r})
    """)
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as job:
        assert job.stdout.readline() == "asking\n"
        job.send_signal(signal.SIGUSR1)
        printed = job.stdout.read()
    assert printed.startswith("ask row 7")
    assert 'job.py", line' in printed
    assert ", in ask" in printed


async def test_a_call_that_hangs_is_logged_once_while_the_others_go_on(caplog, monkeypatch):
    monkeypatch.setattr(monitoring, "_LONG_WAIT", 0.05)
    fns, queue = Hanging(), FIFOQueue(None)
    async with source(queue).map(fns.later, concurrency=2, ordered=False).open() as run:
        await queue.enqueue(3)
        began = time.monotonic()
        while not caplog.records or time.monotonic() < began + 0.2:
            await queue.enqueue(0)
            assert await anext(run) == [0]
    (record,) = [each for each in caplog.records if "at item 0: 3" in each.message]
    assert "for stage 'later'" in record.message
    assert "the line of the user" in record.message


async def test_waiting_for_a_queue_is_not_logged(caplog, monkeypatch):
    monkeypatch.setattr(monitoring, "_LONG_WAIT", 0.0)
    looks, look = [], monitoring.Watchdog._look
    monkeypatch.setattr(monitoring.Watchdog, "_look", lambda *args: looks.append(look(*args)))
    async with source(FIFOQueue(1)).map(abs).open() as run, anyio.create_task_group() as group:
        await until(lambda: run.statistics().stages[-1].starved > 0.5)
        group.start_soon(read_all, run)
        await until(lambda: looks)
        group.cancel_scope.cancel()
    assert not caplog.records


@pytest.mark.parametrize("name", ["nested", "nested in a thread"])
async def test_a_stage_is_busy_while_its_nested_pipeline_hangs(name):
    fns = Hanging()
    async with PIPELINES[name](fns).open() as run, anyio.create_task_group() as group:
        group.start_soon(read_all, run)
        await until(lambda: run.statistics().stages[-1].busy > 0.9)
        assert run.statistics().bottleneck == "flat_map"
        fns.release.set()
        group.cancel_scope.cancel()


@pytest.mark.parametrize("kind", ["later", "plain"])
async def test_the_error_of_a_timeout_shows_where_the_call_stood(kind):
    fns = Hanging()
    with pytest.raises(TimeoutError) as caught:
        async with source([3]).map(getattr(fns, kind), timeout=0.1).open() as run:
            try:
                await anext(run)
            finally:
                fns.release.set()
    shown = "".join(traceback.format_exception(caught.value))
    assert "the line of the user" in shown or not fns.entered.is_set() or FREE_THREADED
