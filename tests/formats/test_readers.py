"""What every reader does as a pipeline: order, shards, skipping and resuming."""

import gzip
import json
import logging

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import asyncpipe
from asyncpipe._storage import local_disk as _local

from .reading import tar_bytes, write_tfrecords

FILES = [["a0", "a1", "a2"], [], ["c0"], ["d0", "d1", "d2", "d3"]]
WORDS = [word for words in FILES for word in words]


def save(encode):
    return lambda path, words: path.write_bytes(encode(words))


def as_lines(words):
    return "".join(f"{word}\r\n" for word in words).encode()


# How to write words in each format, how to read them, and how to get a word from a record.
FORMATS = {
    "lines": (save(as_lines), asyncpipe.read_lines, str),
    "gzip": (save(lambda words: gzip.compress(as_lines(words))), asyncpipe.read_lines, str),
    "jsonl": (save(lambda words: as_lines(map(json.dumps, words))), asyncpipe.read_jsonl, str),
    "csv": (
        save(lambda words: as_lines(["Title", "", "w;x", *(f'{w};"\n"' for w in words)])),
        asyncpipe.read_csv,
        lambda row: row["w"],
    ),
    "tfrecord": (
        lambda path, words: write_tfrecords(path, map(str.encode, words)),
        asyncpipe.read_tfrecord,
        bytes.decode,
    ),
    "fixed": (
        save(lambda words: "".join(words).encode()),
        lambda patterns, **options: asyncpipe.read_fixed_length(patterns, 2, **options),
        bytes.decode,
    ),
    "tar": (
        save(lambda words: tar_bytes((f"{word}.{x}", b"") for word in words for x in "xy")),
        asyncpipe.read_tar,
        lambda sample: sample["__key__"],
    ),
    "parquet": (
        lambda path, words: pq.write_table(pa.table({"w": words}), path, row_group_size=2),
        asyncpipe.read_parquet,
        lambda row: row["w"],
    ),
}


def reader_of(kind, folder):
    write, read, word = FORMATS[kind]
    for index, words in enumerate(FILES):
        write(folder / str(index), words)
    return lambda **options: read(folder / "*", **options).map(word, executor="inline")


@pytest.fixture(params=FORMATS)
def any_reader(request, tmp_path):
    return reader_of(request.param, tmp_path)


@pytest.fixture
def reader(tmp_path):
    return reader_of("lines", tmp_path)


def state_after(pipe, count):
    with pipe.open() as run:
        taken = [item for _, item in zip(range(count), run, strict=False)]
        return taken, json.loads(json.dumps(run.state_dict()))


def resumed(pipe, state):
    with pipe.open(state=state) as run:
        return list(run)


async def test_files_are_read_in_order(any_reader):
    assert await any_reader().to_list() == WORDS


@pytest.mark.parametrize("options", [{}, {"cycle_length": 2, "shuffle_files": True, "seed": 1}])
def test_a_run_resumes_at_every_record(any_reader, read_size, options):
    read_size(24)
    pipe = any_reader(**options)
    whole = list(pipe)
    for count in range(len(whole) + 1):
        taken, state = state_after(pipe, count)
        assert taken + resumed(pipe, state) == whole


@pytest.mark.parametrize("cycle_length", [1, 2])
def test_resuming_does_not_open_finished_files(reader, monkeypatch, cycle_length):
    pipe = reader(cycle_length=cycle_length)
    _, state = state_after(pipe, 7)
    opened, local = [], _local.LocalSource
    monkeypatch.setattr(_local, "LocalSource", lambda file: opened.append(file.path) or local(file))
    assert resumed(pipe, state) == ["d3"]
    assert [path[-1] for path in opened] == ["3"]


@pytest.mark.parametrize("cycle_length", [1, 2])
@pytest.mark.parametrize(("name", "content"), [("0", "A0\r\nA1\r\nA2\r\n"), ("3", "x"), ("4", "")])
def test_a_state_does_not_fit_changed_files(reader, write, cycle_length, name, content):
    pipe = reader(cycle_length=cycle_length)
    _, state = state_after(pipe, 1)
    write(content, name)
    with pytest.raises(asyncpipe.CheckpointError):
        resumed(pipe, state)


def test_a_state_does_not_fit_other_options(reader):
    _, state = state_after(reader(), 1)
    with pytest.raises(asyncpipe.CheckpointError, match="read_lines"):
        resumed(reader(encoding="cp1252"), state)


def test_open_files_take_turns(reader):
    assert list(reader(cycle_length=4)) == ["a0", "c0", "d0", "a1", "d1", "a2", "d2", "d3"]


def test_files_are_shuffled_by_seed_and_anew_each_epoch(reader):
    pipe = reader(shuffle_files=True, seed=0).repeat(10).batch(len(WORDS), collate=tuple)
    epochs = list(pipe)
    assert epochs == list(pipe)
    assert len(set(epochs)) > 2
    assert all(sorted(epoch, key=lambda word: word[0]) == WORDS for epoch in epochs)


@pytest.mark.parametrize("cycle_length", [1, 2])
@pytest.mark.parametrize(("remainder", "sizes"), [("keep", {2, 3}), ("pad", {3}), ("drop", {2})])
def test_shards_divide_the_records(reader, remainder, sizes, cycle_length):
    pipe = reader(cycle_length=cycle_length)
    shards = [list(pipe.shard(3, rank, remainder=remainder)) for rank in range(3)]
    assert set(map(len, shards)) == sizes
    assert len({word for shard in shards for word in shard}) == (6 if remainder == "drop" else 8)


@pytest.fixture
def middle_cut_short(tmp_path):
    for name in "abc":
        write_tfrecords(tmp_path / name, [name.encode()] * 3)
    (tmp_path / "b").write_bytes((tmp_path / "b").read_bytes()[:-2])
    return tmp_path / "*"


async def test_bad_input_ends_a_run_after_the_good_records(middle_cut_short):
    async with asyncpipe.read_tfrecord(middle_cut_short).open() as run:
        assert b"".join([await anext(run) for _ in range(5)]) == b"aaabb"
        with pytest.raises(asyncpipe.DataError, match="b, record 2: the file is cut short"):
            await anext(run)


@pytest.mark.parametrize("cycle_length", [1, 3])
async def test_a_skip_is_logged_and_counted_once(middle_cut_short, caplog, cycle_length):
    pipe = asyncpipe.read_tfrecord(middle_cut_short, on_error="skip", cycle_length=cycle_length)
    async with pipe.open() as run:
        assert b"".join(sorted([record async for record in run])) == b"aaabbccc"
        assert sum(stage.errors for stage in run.statistics().stages) == 1
    (logged,) = [each for each in caplog.records if each.levelno >= logging.WARNING]
    assert "cut short" in logged.getMessage()


@pytest.mark.parametrize("cycle_length", [1, 3])
def test_a_file_that_is_all_bad_can_be_skipped(middle_cut_short, write, cycle_length):
    write("no TFRecord at all", "b")
    pipe = asyncpipe.read_tfrecord(middle_cut_short, on_error="skip", cycle_length=cycle_length)
    assert b"".join(sorted(pipe)) == b"aaaccc"


def test_a_run_that_skips_resumes_at_every_record(write):
    pipe = asyncpipe.read_jsonl(write("x\n1\n2\nx\nx\n3\nx\n"), on_error="skip")
    for count in range(4):
        taken, state = state_after(pipe, count)
        assert taken + resumed(pipe, state) == [1, 2, 3]


@pytest.mark.parametrize("cycle_length", [1, 2])
def test_an_endless_repeat_over_only_bad_input_fails(write, cycle_length):
    pipe = asyncpipe.read_jsonl(write("x\n"), on_error="skip", cycle_length=cycle_length)
    with pytest.raises(asyncpipe.DataError, match="invalid JSON"):
        list(pipe.repeat())


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"cycle_length": 0}, ValueError),
        ({"on_error": "ignore"}, ValueError),
        ({"storage_options": "anon"}, TypeError),
        ({"shuffle": True}, TypeError),
    ],
)
def test_bad_options_are_refused_at_the_call(options, error):
    with pytest.raises(error, match=next(iter(options))):
        asyncpipe.read_lines("unread", **options)
