"""How a writer's run starts, commits, stops and goes on."""

import asyncio
import contextlib
import itertools
import logging
import os
import threading
from pathlib import Path

import anyio
import pytest

import asyncpipe
from asyncpipe import CheckpointError, source
from asyncpipe._pipeline import writer as writer_module
from asyncpipe._writer import destinations

from ..helpers import until, until_thread_ends
from .support import committed, failure, failures_in, numbers_by_file, numbers_in, rows, write

PATH = "out/*.jsonl"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Api:
    """Answers with a row, but never for the numbers in `hangs`, and fails for those in `fails`."""

    def __init__(self, hangs=(), fails=()):
        self.hangs, self.fails, self.asked = hangs, fails, []

    async def ask(self, number):
        self.asked.append(number)
        if number in self.hangs:
            await anyio.sleep_forever()
        if number in self.fails:
            raise ConnectionError(f"no {number}")
        return {"n": number}

    def mend(self):
        self.hangs, self.fails, self.asked = (), (), []


async def numbers(path=PATH):
    return await anyio.to_thread.run_sync(numbers_in, path)


def has_made(run, count):
    return run.statistics().stages[-1].items >= count


async def test_answers_are_committed_while_one_call_hangs_and_are_not_asked_for_again():
    api = Api(hangs=[3])
    answers = source(range(100)).map(api.ask, concurrency=4, ordered=False)
    writer = answers.writer(PATH, commit_interval=0.01)
    async with writer.open() as run:
        await until(lambda: committed("out")["items"] == 99)  # with no further item to cause it
        assert [call.item for call in run.calls()] == [3]
    assert await numbers() == [], "the file is unfinished"
    api.mend()
    assert (await writer.run()).items == 100
    assert (api.asked, sorted(await numbers())) == ([3], list(range(100)))


async def test_items_that_are_gathered_for_many_partitions_are_committed_in_time_and_at_an_error():
    api, go_on = Api(fails=[90]), anyio.Event()

    async def ask(number):
        if number == 60:
            await go_on.wait()
        return await api.ask(number)

    options = {"partition": lambda row: f"p{row['n'] % 30}", "commit_interval": 0.05}
    writer = source(range(99)).map(ask).writer(PATH, **options)
    with pytest.raises(ConnectionError):
        async with writer.open() as run:
            await until(lambda: committed("out")["items"] == 60)
            go_on.set()
            await anext(run)
    assert committed("out")["items"] == 90
    api.mend()
    assert len((await writer.run()).files) == 30
    assert sorted(await numbers("out/*/*.jsonl")) == list(range(99))


async def test_a_complete_job_does_nothing():
    opened = []

    def generate():
        opened.append(True)
        yield from rows(range(3))

    writer = source(generate).writer(PATH)
    first = await writer.run()
    state = Path("out/.NNNNN.jsonl.state").stat()
    assert await writer.run() == first
    async with writer.open() as run:
        assert [path async for path in run] == []
    assert (len(opened), Path("out/.NNNNN.jsonl.state").stat().st_ino) == (1, state.st_ino)


def test_a_complete_job_goes_on_if_its_last_take_has_grown():
    write(source(rows(range(9))).take(2).writer(PATH))
    write(source(rows(range(9))).take(5).writer(PATH))
    assert list(numbers_by_file(PATH).values()) == [[0, 1], [2, 3, 4]]


@pytest.mark.parametrize("path", [PATH, "out/*.parquet"])
async def test_a_cancellation_commits_what_has_arrived(path):
    api = Api(hangs=[5])
    writer = source(range(9)).map(api.ask).writer(path, commit_interval=1000)
    with anyio.CancelScope() as scope:
        async with writer.open() as run:
            await until(lambda: 5 in api.asked and has_made(run, 5))
            scope.cancel()
            await anext(run)
    assert scope.cancelled_caught
    assert (committed("out")["items"], committed("out")["complete"]) == (5, False)
    api.mend()
    await writer.run()
    assert (api.asked, await numbers(path)) == ([5, 6, 7, 8], list(range(9)))


async def test_an_error_commits_what_has_arrived_and_arrives_after_the_finished_files():
    api, paths = Api(fails=[5]), []
    writer = source(range(9)).map(api.ask).writer(PATH, max_items=2)
    with pytest.raises(ConnectionError, match="no 5"):
        async with writer.open() as run:
            async for path in run:
                paths.append(path)
    assert paths == ["out/00000.jsonl", "out/00001.jsonl"]
    api.mend()
    assert len((await writer.run()).files) == 5
    assert (api.asked, await numbers()) == ([5, 6, 7, 8], list(range(9)))


async def test_an_error_that_nobody_has_read_is_raised_when_the_block_is_left():
    with pytest.raises(asyncpipe.DataError):
        async with source([{"n": 0}, object()]).writer(PATH).open():
            await until(lambda: committed("out")["items"])


async def test_a_drain_commits_all_that_was_asked_for_and_does_not_complete_the_job():
    asked = []

    async def ask(number):
        asked.append(number)
        if number == 20:
            run.drain()
        await anyio.sleep(0.001)
        return {"n": number}

    writer = source(range(400)).map(ask, concurrency=8, ordered=False).writer(PATH)
    async with writer.open() as run:
        assert [path async for path in run] == []
    assert (committed("out")["items"], committed("out")["complete"]) == (len(asked), False)
    await writer.run()
    assert sorted(asked) == sorted(await numbers()) == list(range(400))


def test_a_drain_before_the_block_also_holds_for_a_job_that_resumes():
    api = Api(fails=[2])
    writer = source(range(5)).map(api.ask).writer(PATH)
    with pytest.raises(ConnectionError):
        write(writer)
    api.mend()
    (run := writer.open()).drain()
    with run:
        assert list(run) == []
    assert (api.asked, committed("out")["items"]) == ([], 2)


def test_an_unseeded_shuffle_goes_on_in_its_own_order():
    api = Api()
    writer = source(range(50)).shuffle().map(api.ask).writer(PATH)
    api.fails = type("Tenth", (), {"__contains__": lambda self, n: len(api.asked) % 10 == 0})()
    for _ in range(10):
        with contextlib.suppress(ConnectionError):
            write(writer)
    assert sorted(numbers_in(PATH)) == list(range(50))


def test_lower_limits_end_a_file_that_an_earlier_run_began():
    api = Api(fails=[3])
    with pytest.raises(ConnectionError):
        write(source(range(6)).map(api.ask).writer(PATH))
    api.mend()
    write(source(range(6)).map(api.ask).writer(PATH, max_items=2))
    assert list(numbers_by_file(PATH).values()) == [[0, 1, 2], [3, 4], [5]]


async def test_writing_never_runs_on_the_loop_and_coroutine_stages_do(monkeypatch):
    writing, asking = set(), set()

    def watched(operation):
        return lambda *arguments: writing.add(threading.get_ident()) or operation(*arguments)

    async def ask(number):
        asking.add(threading.get_ident())
        return {"n": number}

    for name in vars(destinations.Destination):
        if not name.startswith("_"):
            operation = getattr(destinations.LocalFolder, name)
            monkeypatch.setattr(destinations.LocalFolder, name, watched(operation))
    await source(range(3)).map(ask).writer(PATH, partition=watched(lambda row: "a")).run()
    assert writing and asking == {threading.get_ident()} and not asking & writing


async def test_a_second_writer_on_the_path_fails_at_once_even_with_overwrite():
    pipe = source(range(3)).map(Api(hangs=[2]).ask)
    async with pipe.writer(PATH, max_items=1).open() as run:
        await anext(run)
        with pytest.raises(BlockingIOError, match=r"Another writer .*out/\*\.jsonl"):
            await pipe.writer(PATH, overwrite=True).run()
    assert (await numbers())[0] == 0


async def test_its_run_is_a_run():
    run = source(rows([0])).writer(PATH).open()
    assert isinstance(run, asyncpipe.Run) and "new" in repr(run)
    with pytest.raises(RuntimeError, match="only inside its block"):
        await anext(run)
    async with run:
        with pytest.raises(RuntimeError, match="async for"):
            next(run)
        assert [path async for path in run] == ["out/00000.jsonl"]
        assert run.statistics().stages[0].items == 1
    with pytest.raises(CheckpointError, match="saves its own state"):
        run.state_dict()
    with pytest.raises(RuntimeError, match="only once"):
        await run.__aenter__()


def test_the_progress_bar_counts_records(capsys):
    write(source([rows(range(7))] * 3).writer(PATH, batches=True), progress=True)
    assert "21it" in capsys.readouterr().err


async def test_a_stuck_partition_is_abandoned_and_commits_nothing_later(monkeypatch, caplog):
    monkeypatch.setattr(writer_module, "_GRACE", 0.01)
    called, release = threading.Event(), threading.Event()

    def partition(row):
        called.set()
        release.wait()
        return "a"

    async with source(rows([0])).writer(PATH, partition=partition).open():
        await until(called.is_set)
    assert "abandoned 'asyncpipe writer'" in caplog.text
    release.set()
    await until_thread_ends("asyncpipe")
    assert committed("out")["items"] == 0


@pytest.mark.asyncio_only
async def test_one_cancellation_waits_for_the_commit_and_a_second_does_not(monkeypatch, caplog):
    syncing, release = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda descriptor: (syncing.set(), release.wait()))
    os.mkdir("out")
    task = asyncio.create_task(source(rows([0])).writer(PATH).run())
    await until(syncing.is_set)
    task.cancel()
    assert (await asyncio.wait([task], timeout=0.05))[0] == set()
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled() and "abandoned" in caplog.text
    release.set()
    await until_thread_ends("asyncpipe")


# States that do not fit


def half_done(pipe, **options):
    with pytest.raises(ConnectionError):
        write(pipe.map(Api(fails=[4]).ask).writer(PATH), **options)


@pytest.mark.parametrize(
    ("pipe", "options", "message"),
    [
        (source(range(9)).shard(2, 0).filter(bool), {}, "another pipeline"),
        (source(range(9)).shard(3, 0), {}, "another number of ranks"),
        (source(range(9)).shard(2, 1), {}, "another rank"),
        (source(range(9)).shard(2, 0), {"epoch": 2}, "from epoch 1"),
    ],
)
def test_a_state_that_does_not_fit_names_overwrite(pipe, options, message):
    half_done(source(range(9)).shard(2, 0), epoch=1)
    with pytest.raises(CheckpointError, match=f"{message}.*overwrite=True"):
        write(pipe.map(Api().ask).writer(PATH), **options)
    assert write(pipe.map(Api().ask).writer(PATH, overwrite=True), **options)


@pytest.mark.parametrize("is_complete", [False, True])
def test_input_files_that_have_changed_are_noticed(is_complete):
    Path("a.jsonl").write_text("3\n4\n")
    pipe = asyncpipe.read_jsonl("*.jsonl")
    write(pipe.map(Api().ask).writer(PATH)) if is_complete else half_done(pipe)
    Path("b.jsonl").write_text("5\n")
    with pytest.raises(CheckpointError, match=r"have changed.*overwrite=True"):
        write(pipe.map(Api().ask).writer(PATH))


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        (".NNNNN.jsonl.state", lambda data: data[:-9], "not JSON"),
        (".NNNNN.jsonl.state", lambda data: data.replace(b'"items": 4', b'"items": 3'), "checksum"),
        (
            ".NNNNN.jsonl.state",
            lambda data: data.replace(b'"version": 1', b'"version": 2'),
            "newer",
        ),
        (".00000.jsonl.tmp", lambda data: data[:-1], "less than its 32 committed bytes"),
    ],
)
def test_damage_is_named(name, edit, message):
    half_done(source(range(9)))
    (path := Path("out", name)).write_bytes(edit(path.read_bytes()))
    with pytest.raises(CheckpointError, match=f"{message}.*overwrite=True"):
        write(source(range(9)).map(Api().ask).writer(PATH))
    write(source(range(9)).map(Api().ask).writer(PATH, overwrite=True))
    assert numbers_in(PATH) == list(range(9))


def test_finished_files_that_are_gone_are_logged(caplog):
    writer = source(rows([0])).writer(PATH)
    os.remove(*write(writer))
    with caplog.at_level(logging.WARNING):
        assert write(writer) == []
    assert "are gone" in caplog.text and "overwrite=True" in caplog.text


# Failures


def test_a_failure_is_recorded_alone_or_from_a_list():
    items = [failure({"id": 1}), [{"n": 2}, failure(b"\xff")], [failure(4)]]
    write(source(items).writer(PATH, batches=True))
    assert numbers_in(PATH) == [2]
    first, *others = failures_in("out")
    assert first == {
        "item": {"id": 1},
        "stage": "ask",
        "error": "ValueError",
        "message": "no {'id': 1}",
    }
    assert [each["item"] for each in others] == [r"b'\xff'", 4]


def test_without_batches_a_list_is_one_record_less_its_failures():
    write(source([[1, 2], [3, failure(4)], [failure(5)], []]).writer(PATH))
    assert list(asyncpipe.read_jsonl(PATH)) == [[1, 2], [3], []]
    assert [each["item"] for each in failures_in("out")] == [4, 5]


@pytest.mark.parametrize("bound", [None, 8], ids=["free", "max_in_flight"])
@pytest.mark.parametrize("batches", [False, True])
async def test_an_outage_uses_up_no_item(bound, batches):
    api = Api(fails={2, *range(12, 1200)})
    items = source(range(1200))
    pipe = (items.max_in_flight(bound) if bound else items).map(api.ask, on_error="return")
    pipe = pipe.batch(4, collate=list) if batches else pipe
    writer = pipe.writer(PATH, batches=batches, commit_interval=0)
    with pytest.raises(ConnectionError):
        await writer.run()
    assert (committed("out")["items"], committed("out")["failures"]) == (11, 1)
    api.mend()
    assert (await writer.run())[:2] == (1199, 1)
    assert api.asked == list(range(12, 1200))


async def test_failures_at_the_end_of_the_input_are_committed():
    pipe = source(range(3)).map(Api(fails=range(3)).ask, on_error="return")
    assert await pipe.writer(PATH).run() == (0, 3, [])
    assert committed("out")["complete"]


# Sources that cannot be saved


async def test_each_run_over_a_queue_adds_files():
    for start in 0, 2:
        queue = asyncpipe.FIFOQueue(9)
        await queue.enqueue_many([*rows([start, start + 1]), failure(start)])
        async with source(queue).writer(PATH).open() as run:
            await until(lambda queue=queue: queue.size() == 0)
            run.drain()
            assert len([path async for path in run]) == 1
    assert await numbers() == [0, 1, 2, 3]
    assert [each["item"] for each in failures_in("out")] == [0, 2], "no queue gives them again"
    with pytest.raises(CheckpointError, match="overwrite=True"):
        await source(rows([0])).map(dict).writer(PATH).run()


@pytest.mark.parametrize("path", [PATH, "out/*.parquet"])
async def test_items_are_acked_once_committed_and_a_commit_comes_before_reading_pauses(path):
    acked = []

    def ack(items):
        acked.extend(items)
        state = committed("out")
        assert len(acked) <= state["items"] + state["failures"]

    api = Api(fails=range(8, 20))
    items = source(range(30), ack=ack).max_in_flight(5).map(api.ask, on_error="return")
    written = await items.writer(path, commit_interval=1000).run()
    assert (acked, written.items, written.failures) == (list(range(30)), 18, 12)
    assert await numbers(path) == [*range(8), *range(20, 30)]
    assert not committed("out")["complete"]


async def test_leaving_the_block_acks_what_the_last_commit_holds():
    acked, api = [], Api(hangs=[3])
    pipe = source(itertools.count(), ack=acked.extend).map(api.ask)
    async with pipe.writer(PATH, commit_interval=1000).open() as run:
        await until(lambda: 3 in api.asked and has_made(run, 3))
        assert acked == []
    assert acked == await numbers() == [0, 1, 2]
