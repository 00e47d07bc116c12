"""Which files a writer makes, what they hold, and which it leaves alone."""

import errno
import glob
import os
import pickle
from pathlib import Path

import fsspec
import numpy as np
import pyarrow as pa
import pytest

import asyncpipe
from asyncpipe import DataError, source
from asyncpipe._writer import destinations, output_files

from .. import leaks
from ..helpers import notes
from .support import (
    committed,
    failure,
    failures_in,
    format_of,
    names_under,
    numbers_by_file,
    numbers_in,
    rows,
    write,
)

ENDINGS = [
    *(
        kind + packing
        for kind in ("jsonl", "txt", "tar", "tfrecord")
        for packing in ("", ".gz", ".zst")
    ),
    "parquet",
]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def store():
    yield (memory := fsspec.filesystem("memory"))
    memory.store.clear()
    memory.pseudo_dirs[:] = [""]


async def test_a_job_returns_its_counts_and_files_and_the_path_is_the_readers_glob():
    writer = source([*rows(range(5)), failure(5)]).writer("out/part-*.jsonl", max_items=2)
    assert not Path("out").exists()
    written = await writer.run()
    assert (written.items, written.failures) == (5, 1)
    assert written.files == [f"out/part-0000{number}.jsonl" for number in range(3)]
    assert await asyncpipe.read_jsonl("out/part-*.jsonl").to_list() == rows(range(5))
    assert await writer.run() == written


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("batches", [False, True])
def test_files_end_after_max_items_also_inside_a_batch(ending, batches):
    records = source(range(11)).map(format_of(path := f"out/*.{ending}")[1])
    pipe = records.batch(3, collate=list) if batches else records
    paths = write(pipe.writer(path, max_items=4, batches=batches))
    assert paths == sorted(glob.glob(path))
    assert list(numbers_by_file(path).values()) == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10]]


def test_max_bytes_counts_before_compression():
    write(source(map(str, range(100, 110))).writer("*.txt.gz", max_bytes=10))
    assert [len(numbers_in(each)) for each in sorted(glob.glob("*.gz"))] == [3, 3, 3, 1]


def test_no_items_make_no_file_and_a_complete_job():
    assert write(source([]).writer("out/*.parquet")) == []
    assert committed("out")["complete"]


@pytest.mark.parametrize("ending", ["jsonl", "parquet"])
def test_columns_are_cut_and_partitioned_like_rows(ending):
    batches = source([{"n": np.arange(5)}, {"n": np.arange(0)}, {"n": np.arange(5, 9)}])
    options = {"batches": True, "max_items": 3, "partition": lambda row: f"odd={row['n'] % 2}"}
    write(batches.writer(f"out/*.{ending}", **options))
    assert numbers_by_file(f"out/*/*.{ending}") == {
        f"odd=0/00000.{ending}": [0, 2, 4],
        f"odd=0/00001.{ending}": [6, 8],
        f"odd=1/00000.{ending}": [1, 3, 5],
        f"odd=1/00001.{ending}": [7],
    }


@pytest.mark.parametrize("root", ["out", "memory://out"])
def test_no_glob_of_data_files_matches_the_writers_own(root, store):
    items = [{"n": 0}, failure(1), {"n": 2}]
    paths = write(source(items).writer(f"{root}/*.jsonl", partition=lambda row: "a"))
    assert paths == [f"{root}/a/00000.jsonl"]
    filesystem = fsspec.url_to_fs(root)[0]  # whose globs also match a leading dot
    assert len(filesystem.glob(f"{root}/**/*.jsonl")) == 1
    assert numbers_in(f"{root}/*/*.jsonl") == [0, 2]


def test_a_path_may_be_a_file_url_or_lie_under_a_name_with_brackets(tmp_path):
    for path in f"file://{tmp_path}/a/*.txt", Path("photos [2024]/b/*.txt"):
        assert write(source(["1"]).writer(path)) == [str(path).replace("*", "00000")]
        assert list(asyncpipe.read_lines(path)) == ["1"]


def test_a_writer_can_be_pickled_and_keeps_secrets_out_of_its_repr():
    writer = source(["1"]).writer("memory://me:hunter22@x/*.txt", storage_options={"key": "hush"})
    assert repr(pickle.loads(pickle.dumps(writer))) == "<Writer of 'source' to memory://x/*.txt>"


async def no_plain_function(record):
    return "a"


@pytest.mark.parametrize(
    ("path", "options", "error", "message"),
    [
        ("out/all.jsonl", {}, ValueError, r"one \* in the file's name"),
        ("out/*/a.jsonl", {}, ValueError, r"one \* in the file's name"),
        ("out/*-*.jsonl", {}, ValueError, r"one \* in the file's name"),
        ("out/[ab]-*.jsonl", {}, ValueError, "no other wildcard"),
        ("https://localhost/*.jsonl", {}, ValueError, "not on the web"),
        ("out/*.csv", {}, ValueError, "must end in"),
        (["out/*.txt"], {}, TypeError, "path must be"),
        ("*.txt", {"max_items": 0}, ValueError, "max_items must be at least 1"),
        ("*.txt", {"max_bytes": 1.5}, TypeError, "max_bytes must be an integer"),
        ("*.txt", {"commit_interval": -1}, ValueError, "commit_interval must be at least 0"),
        ("*.txt", {"partition": "lang"}, TypeError, "partition must be callable"),
        ("*.txt", {"partition": no_plain_function}, TypeError, "must be a plain function"),
        ("*.txt", {"schema": pa.schema([("n", "int8")])}, ValueError, "only for .parquet"),
        ("*.txt", {"storage_options": "key"}, TypeError, "storage_options must be a dict"),
    ],
)
def test_bad_arguments_are_refused_at_once(path, options, error, message):
    with pytest.raises(error, match=message):
        source([]).writer(path, **options)


@pytest.mark.parametrize("name", ["", ".", "..", ".git", "_failures", "a/b", "a\\b", "x" * 256, 7])
def test_a_partition_must_be_one_visible_name(name):
    writer = source(rows(range(3))).writer(
        "out/*.jsonl", partition=lambda r: ["a", "a", name][r["n"]]
    )
    with pytest.raises(TypeError if name == 7 else ValueError, match="partition must") as raised:
        write(writer)
    assert "on item 2: {'n': 2}" in notes(raised.value)
    assert committed("out")["items"] == 2
    assert os.listdir(".") == ["out"]


def test_an_error_of_partition_arrives_as_itself_but_never_as_the_end():
    with pytest.raises(KeyError, match="lang"):
        write(source(rows([0])).writer("*.jsonl", partition=lambda row: row["lang"]))
    with pytest.raises(RuntimeError, match="does not mean the end"):
        write(source(rows([0])).writer("*.jsonl", partition=lambda row: next(iter(()))))


@pytest.mark.parametrize("ending", ["jsonl", "parquet"])
def test_a_bad_record_is_named_and_the_next_run_goes_on_from_it(ending):
    items, path = [*rows(range(3)), {"n": object}, {"n": 4}], f"out/*.{ending}"
    with pytest.raises(DataError, match=f"cannot write item 3 to out/00001.{ending}: ") as raised:
        write(source(items).writer(path, max_items=2))
    assert (raised.value.path, raised.value.position) == (f"out/00001.{ending}", 3)
    assert "the item is {'n': <class 'object'>}" in notes(raised.value)
    assert committed("out")["items"] == 3
    write(source(rows(range(5))).writer(path, max_items=2))
    assert numbers_in(path) == [0, 1, 2, 3, 4]


def test_nothing_of_a_batch_is_written_if_a_record_of_it_is_bad():
    def samples(*keys):
        return [{"__key__": key, "n": b"0"} for key in keys]

    batches = [samples("a"), [failure(0), *samples("b", "b", "c", "d", "d")]]
    # The two of "b" are in different files, and so read back as they should.
    with pytest.raises(DataError, match=r"record 4 of item 1 .* two samples in a row"):
        write(source(batches).writer("out/*.tar", batches=True, max_items=2))
    assert (committed("out")["items"], committed("out")["failures"]) == (1, 0)
    assert glob.glob("out/*") == []


@pytest.mark.parametrize(
    ("item", "message"),
    [("text", "a list of records or a dict of"), ({"a": [1], "b": []}, "length")],
)
@pytest.mark.parametrize("partition", [None, str])
def test_with_batches_an_item_must_be_a_batch(item, message, partition):
    with pytest.raises(DataError, match=f"cannot write item 0 to .*{message}"):
        write(source([item]).writer("*.jsonl", batches=True, partition=partition))


def test_the_inferred_schema_outlasts_the_run_and_a_given_one_outranks_it():
    items = [{"n": 0}, {"n": 1}, {"n": 2.5}]
    for _ in range(2):
        with pytest.raises(DataError, match=r"item 2 .*'n'.*schema"):
            write(source(items).writer("*.parquet", max_items=2))
    write(source(items).writer("*.parquet", max_items=2, schema=pa.schema([("n", pa.float32())])))
    assert list(asyncpipe.read_parquet("00001.parquet")) == [{"n": 2.5}]


def test_a_full_disk_names_the_file_and_the_item_and_the_next_run_goes_on(monkeypatch):
    append, room = destinations.LocalFolder.append, [2]

    def append_while_there_is_room(folder, name, data):
        room[0] -= ".state" not in name
        append(folder, name, data if room[0] >= 0 else data[:3])
        if room[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    writer = source([rows([n]) for n in range(5)]).writer("*.parquet", max_items=1, batches=True)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as raised:
        patch.setattr(destinations.LocalFolder, "append", append_while_there_is_room)
        write(writer)
    assert raised.value.filename == "00002.parquet"
    assert "reached the item [{'n': 2}]" in notes(raised.value)
    write(writer)
    assert numbers_in("*.parquet") == [0, 1, 2, 3, 4]


def test_after_a_sync_has_failed_nothing_more_is_committed(monkeypatch):
    sync = destinations.LocalFolder.sync

    def fail_once(folder, name):
        if "00001" in name:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        sync(folder, name)

    monkeypatch.setattr(destinations.LocalFolder, "sync", fail_once)
    with pytest.raises(OSError, match=r"00001\.parquet"):
        write(source(rows(range(9))).writer("*.parquet", max_items=2))
    assert (numbers_in("*.parquet"), committed(".")["items"]) == ([0, 1], 2)


def test_files_with_no_state_are_refused_and_overwrite_removes_only_its_own():
    others = ["_failures/other-00000.jsonl.ndjson", "a/part-00000.jsonl", "part-00000.jsonl.gz"]
    others += ["part-1.jsonl", "part-b-00000.jsonl", "part-notes.jsonl"]
    for name in *others, "part-00007.jsonl", "part-123456.jsonl":
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("theirs")
    with pytest.raises(FileExistsError, match=r"overwrite=True.*part-00007\.jsonl"):
        write(source(rows([0])).writer("part-*.jsonl"))
    write(source([failure(0), *rows([1, 2])]).writer("part-*.jsonl", max_items=1, overwrite=True))
    write(source(rows([3])).writer("part-*.jsonl", overwrite=True))
    ours = [".part-NNNNN.jsonl.state", "part-00000.jsonl"]
    assert names_under(".") == sorted(others + ours)
    assert numbers_in("part-00000.jsonl") == [3]


def test_overwrite_also_removes_the_partitions_of_the_job_that_it_replaces():
    write(source(rows([0])).writer("*.jsonl", partition=lambda row: "a"))
    with pytest.raises(asyncpipe.CheckpointError, match=r"begun with partition.*overwrite=True"):
        write(source(rows([0])).writer("*.jsonl"))
    write(source(rows([1])).writer("*.jsonl", overwrite=True))
    assert names_under(".") == [".NNNNN.jsonl.state", "00000.jsonl"]


def test_ranks_share_a_folder():
    for rank in 0, 1, 10:
        write(source([failure(rank), {"n": rank}]).writer(f"out/rank{rank}-*.jsonl"))
    write(source([failure(2), {"n": 2}]).writer("out/rank1-*.jsonl", overwrite=True))
    assert sorted(numbers_in("out/rank*.jsonl")) == [0, 2, 10]
    assert sorted(each["item"] for each in failures_in("out")) == [0, 2, 10]


@pytest.mark.parametrize("path", ["out/*.jsonl.zst", "out/*.parquet", "memory://out/*.jsonl.gz"])
def test_memory_and_open_files_are_bounded_with_many_partitions(path, monkeypatch, store):
    monkeypatch.setattr(output_files, "_MOST_MEMORY", 40_000)
    monkeypatch.setattr(output_files, "_MOST_ENDING_MEMORY", 40_000)
    monkeypatch.setattr(output_files, "_MOST_BEGUN", 4)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    peaks, write_piece, before = [], output_files.OutputFiles.write, len(leaks.files())

    def write_and_look(files, folder, piece):
        write_piece(files, folder, piece)
        memory = sum(each.memory for each in files._open.values())
        peaks.append((memory, len(leaks.files()) - before))

    monkeypatch.setattr(output_files.OutputFiles, "write", write_and_look)
    batches = source(rows(range(240))).batch(60, collate=list)
    paths = write(batches.writer(path, batches=True, partition=lambda row: f"p{row['n'] % 60}"))
    assert max(memory for memory, _ in peaks) <= 40_000
    assert max(descriptors for _, descriptors in peaks) <= 12
    assert sorted(numbers_in(path.replace("*", "*/*"))) == list(range(240))
    assert len(paths) == 60 or not path.endswith(".zst"), "a file that can grow never ends early"


def test_a_store_gets_retries_and_its_errors_hold_no_secret(store, monkeypatch):
    copy, faults = type(store).cp_file, [ConnectionError("reset")]

    def copy_unless_faulty(self, source, target, **options):
        if faults and target.endswith(".txt"):
            raise faults.pop()
        copy(self, source, target, **options)

    monkeypatch.setattr(type(store), "cp_file", copy_unless_faulty)
    assert write(source(["1"]).writer("memory://a/*.txt")) == ["memory://a/00000.txt"]
    faults.append(PermissionError("the key swordfish is wrong"))
    writer = source(["1"]).writer("memory://b/*.txt", storage_options={"secret": "swordfish"})
    with pytest.raises(PermissionError, match=r"could not write memory://b/00000\.txt") as raised:
        write(writer)
    assert "swordfish" not in f"{raised.value} {notes(raised.value)} {raised.value.__context__}"
    assert write(writer) == ["memory://b/00000.txt"]
    assert sorted(store.find("/b")) == ["/b/.NNNNN.txt.state", "/b/00000.txt"]
