import asyncio
import gzip
import os
from functools import partial

import anyio
import anyio.to_thread
import pytest

from asyncpipe import Coordinator, DataError, FIFOQueue, LaggardsError, OutOfRangeError, train
from asyncpipe.formats import TFRecordWriter

from ..helpers import until, until_thread_ends
from ..leaks import files, no_leaks
from .sessions import results_of

LINES = [b"%0500d" % number for number in range(4000)]  # more than one bulk


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def closed_queue(*names):
    queue = FIFOQueue(None)
    for name in names:
        queue.enqueue_nowait(name)
    queue.close()
    return queue


def written(**contents):
    for name, content in contents.items():
        with open(name, "wb") as file:
            file.write(content)
    return closed_queue(*contents)


async def test_text_lines():
    queue = written(a=b"head\r\none\r\n\nlast", empty=b"", header=b"only\n", b=b"head\n\xff\n")
    assert await results_of(partial(train.TextLineReader(skip_header_lines=1).read, queue)) == [
        (b"a:2", b"one"),
        (b"a:3", b""),
        (b"a:4", b"last"),
        (b"b:2", b"\xff"),
    ]


async def test_a_header_longer_than_a_bulk():
    queue = written(a=b"\n".join(LINES))
    records = await results_of(partial(train.TextLineReader(3999).read, queue))
    assert records == [(b"a:4000", LINES[-1])]


async def test_fixed_length_records():
    reader = train.FixedLengthRecordReader(2, header_bytes=1, footer_bytes=3)
    records = await results_of(partial(reader.read, written(a=b"HaabbFFF")))
    assert records == [(b"a:0", b"aa"), (b"a:1", b"bb")]
    reader = train.FixedLengthRecordReader(3, hop_bytes=2)
    assert await reader.read_up_to(written(a=b"abcdef"), 9) == ([b"a:0", b"a:1"], [b"abc", b"cde"])


async def test_tfrecords_have_their_offsets_as_keys():
    with TFRecordWriter("a") as writer:
        for record in b"one", b"", b"three":
            writer.write(record)
    records = await results_of(partial(train.TFRecordReader().read, closed_queue("a")))
    assert records == [(b"a:0", b"one"), (b"a:19", b""), (b"a:35", b"three")]


async def test_whole_files():
    records = await results_of(partial(train.WholeFileReader().read, written(a=b"1\n2", b=b"")))
    assert records == [(b"a", b"1\n2"), (b"b", b"")]


async def test_read_up_to_is_short_only_where_a_file_ends():
    queue = written(a=b"\n".join(LINES), b=b"1\n2")
    batches = await results_of(partial(train.TextLineReader().read_up_to, queue, 1500))
    assert [len(keys) for keys, _ in batches] == [1500, 1500, 1000, 2]
    assert [value for _, values in batches for value in values] == [*LINES, b"1", b"2"]


async def test_ops_that_share_a_reader_get_each_record_once():
    written(a=b"\n".join(LINES), b=b"", c=b"x\ny")
    queue = train.string_input_producer(["a", "b", "c"], num_epochs=2)
    read = partial(train.TextLineReader().read, queue)
    batches = await results_of(train.batch(read, 99, 4, allow_smaller_final_batch=True))
    values = [value for _, values in batches for value in values]
    assert sorted(values) == sorted([*LINES, b"x", b"y"] * 2)


async def test_an_error_comes_in_its_place_and_reading_goes_on():
    written(a=b"aabbc", b=b"dd")
    queue, reader = closed_queue("a", "missing", 7, "b"), train.FixedLengthRecordReader(2)
    assert (await reader.read_up_to(queue, 9))[1] == [b"aa", b"bb"]
    with pytest.raises(DataError, match="1 of 2 bytes") as caught:
        await reader.read(queue)
    assert (caught.value.path, caught.value.position) == ("a", 2)
    with pytest.raises(FileNotFoundError, match="missing"):
        await reader.read(queue)
    with pytest.raises(TypeError, match="file names, got 7"):
        await reader.read(queue)
    assert await reader.read(queue) == (b"b:0", b"dd")
    with pytest.raises(OutOfRangeError):
        await reader.read(queue)


async def test_a_missing_file_fails_the_session():
    read = partial(train.TextLineReader().read, train.string_input_producer(["missing"]))
    with pytest.raises(FileNotFoundError):
        await results_of(train.batch(read, 2))


async def read_in_scope(read):
    with anyio.move_on_after(0.0001):
        return await read()
    return None


async def read_with_timeout(read):
    try:
        async with asyncio.timeout(0):
            return await read()
    except TimeoutError:
        return None


async def values_despite(attempt):
    queue = written(a=b"\n".join(LINES), b=b"x", c=b"y")
    read, values = partial(train.TextLineReader().read_up_to, queue, 7), []
    async with Coordinator():
        while True:
            values += (await attempt(read) or await read())[1]
    return values


async def test_reads_cancelled_by_a_scope_lose_nothing():
    assert await values_despite(read_in_scope) == [*LINES, b"x", b"y"]


@pytest.mark.asyncio_only
async def test_reads_cancelled_natively_lose_nothing():
    assert await values_despite(read_with_timeout) == [*LINES, b"x", b"y"]


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
async def test_leaving_mid_file_closes_it_and_a_later_read_goes_on(compress):
    queue = written(a=compress(b"\n".join(LINES)))
    reader, values = train.TextLineReader(skip_header_lines=1), []
    for _ in range(9):
        with no_leaks():
            async with Coordinator() as coord:
                values += (await reader.read_up_to(queue, 500))[1]
                await coord.join()
    assert values == LINES[1:]


async def test_leaving_a_session_mid_file_leaves_nothing():
    written(a=b"\n".join(LINES))
    read = partial(train.TextLineReader().read, train.string_input_producer(["a"]))
    with no_leaks():
        assert len(await results_of(train.batch(read, 2, num_threads=3), 1)) == 1


async def test_without_a_coordinator_the_file_closes_with_its_reader():
    reader, before = train.TextLineReader(), files()
    assert await reader.read(written(a=b"\n".join(LINES))) == (b"a:1", LINES[0])
    del reader
    assert files() == before


async def test_a_reader_needs_none_of_anyios_threads():
    limiter = anyio.to_thread.current_default_thread_limiter()
    limiter.total_tokens = 1
    async with limiter:
        assert await train.WholeFileReader().read(written(a=b"x")) == (b"a", b"x")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
async def test_a_pipe_gives_what_it_has_and_a_read_stuck_on_it_is_named():
    os.mkfifo("pipe")
    reader, queue = train.TextLineReader(), closed_queue("pipe")
    with open("pipe", "r+b", buffering=0) as pipe, pytest.raises(LaggardsError, match="in pipe"):
        pipe.write(b"one\n")
        async with Coordinator(stop_grace_period_secs=0.01):
            assert await reader.read(queue) == (b"pipe:1", b"one")
            with anyio.move_on_after(0.05):
                await reader.read(queue)
    await until_thread_ends("in pipe")
    await until(lambda: not any(name.endswith("/pipe") for name in files()))


async def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="record_bytes"):
        train.FixedLengthRecordReader(0)
    with pytest.raises(ValueError, match="skip_header_lines"):
        train.TextLineReader(-1)
    with pytest.raises(TypeError, match="queue of file names"):
        await train.TextLineReader().read(["a"])
    with pytest.raises(ValueError, match="num_records"):
        await train.TextLineReader().read_up_to(closed_queue(), 0)
