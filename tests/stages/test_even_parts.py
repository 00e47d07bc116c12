"""Parts of files that repeat without end are even, so every record comes equally often."""

import gzip
import io
import json
import logging
import os
import random
import tarfile
from collections import Counter
from itertools import islice, takewhile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import asyncpipe
from asyncpipe import DataError, read_jsonl, read_lines, read_parquet

from .test_file_parts import joined, lines, parts_of, write

FIRST = 1_000_000  # so that all lines are equally long


def numbered(counts):
    """Yield a range of numbers for each count."""
    for place, count in enumerate(counts):
        yield range(start := FIRST + sum(counts[:place]), start + count)


def gzip_files(folder, counts):
    """Write files whose sizes follow their counts of lines."""
    return write(folder, *(gzip.compress(lines(n), 0) for n in numbered(counts)), suffix="gz")


def text_files(folder, counts):
    return write(folder, *map(lines, numbered(counts)))


def parquet_files(folder, counts, group=50):
    for place, numbers in enumerate(numbered(counts)):
        table = pa.table({"n": pa.array(numbers, pa.int64())})
        options = {"row_group_size": group, "compression": None, "use_dictionary": False}
        pq.write_table(table, folder / f"{place:03}.parquet", **options)
    return str(folder / "*")


def for_ever(part):
    return part.repeat()


def one_pass(pipe, epoch=0):
    """Read a pipeline that repeats, until it does."""
    seen = set()
    with pipe.open(epoch=epoch) as run:
        return list(takewhile(lambda item: item not in seen and not seen.add(item), run))


def endless_parts(pipe, parts, epoch=0, each=for_ever):
    return [one_pass(pipe.shard(parts, n, parts=parts, each=each), epoch) for n in range(parts)]


def check_even(parts, counts, within=1.05):
    assert sorted(map(int, joined(parts))) == joined(numbered(counts))
    assert max(map(len, parts)) <= within * min(map(len, parts))


def uneven(files, seed=0):
    rng = random.Random(seed)
    return [rng.randint(100, 900) for _ in range(files)]


@pytest.mark.parametrize("make", [gzip_files, text_files])
@pytest.mark.parametrize(
    ("counts", "parts"),
    [([200] * 30, 24), ([200] * 12, 8), (uneven(64), 16), (uneven(5), 7), ([999], 5)],
    ids=["30 in 24", "12 in 8", "64 in 16", "5 in 7", "1 in 5"],
)
def test_endless_parts_are_even_and_hold_each_record_once(tmp_path, make, counts, parts):
    pipe = read_lines(make(tmp_path, counts), shuffle_files=True, seed=0)
    check_even(endless_parts(pipe, parts, epoch=1), counts)


@pytest.mark.parametrize("options", [{}, {"batch_size": 7}, {"batch_size": 7, "cycle_length": 2}])
@pytest.mark.parametrize(
    ("counts", "group"), [([2000], 50), ([900, 0, 1500], 600), ([400, 900] * 9, 10_000)]
)
def test_parquet_parts_are_even_in_rows_whatever_the_footers_take(tmp_path, counts, group, options):
    def each(part):
        rows = part.unbatch() if options else part
        return rows.map(lambda row: int(row["n"])).repeat()

    pipe = read_parquet(parquet_files(tmp_path, counts, group), **options)
    check_even(endless_parts(pipe, 4, each=each), counts, within=1.06)


def test_a_repeat_after_the_shard_makes_the_parts_even_too(tmp_path):
    pipe = read_lines(gzip_files(tmp_path, [100] * 3))
    check_even([one_pass(pipe.shard(2, n, parts=2).repeat()) for n in range(2)], [100] * 3)


def test_parts_that_end_are_not_shared(tmp_path):
    pipe = read_lines(gzip_files(tmp_path, [100] * 3))
    assert sorted(map(len, parts_of(pipe, 2, each=lambda part: part.repeat(2)))) == [200, 400]


@pytest.mark.parametrize(
    ("make", "counts"), [(gzip_files, [99, 101] * 6), (gzip_files, [100] * 6), (text_files, [900])]
)
def test_a_cut_that_is_even_is_the_same_whether_it_repeats_or_not(tmp_path, make, counts):
    pipe = read_lines(make(tmp_path, counts), shuffle_files=True, seed=1)
    assert endless_parts(pipe, 3) == parts_of(pipe, 3)


@pytest.mark.parametrize("long_at", [0, 3, 5])
def test_a_line_that_is_longer_than_an_endless_part_leaves_no_part_empty(tmp_path, long_at):
    wanted = [str(n) * (50_000 if n == long_at else 1) for n in range(6)]
    parts = endless_parts(read_lines(write(tmp_path, lines(wanted))), 6)
    assert parts == [[line] for line in wanted]


def test_archives_of_one_sample_leave_no_part_empty(tmp_path):
    def archive(number):
        with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as tar:
            tar.addfile(tarfile.TarInfo(f"{number}.txt"))
        return data.getvalue()

    pipe = asyncpipe.read_tar(write(tmp_path, *map(archive, range(10)), suffix="tar"))
    parts = endless_parts(pipe, 8, each=lambda part: part.map(lambda s: s["__key__"]).repeat())
    assert all(parts)
    assert sorted(map(int, joined(parts))) == list(range(10))


def test_records_whose_sizes_have_a_period_are_shared_evenly_in_bytes(tmp_path):
    texts = [f"{n}{'x' * (500 * (n % 4 == 0))}" for n in range(4000)]
    pipe = read_lines(write(tmp_path, gzip.compress(lines(texts)), suffix="gz"))
    sizes = [sum(map(len, part)) for part in endless_parts(pipe, 4)]
    assert max(sizes) <= 1.05 * min(sizes)


def test_paths_that_repeat_are_given_out_by_the_sizes_of_their_files(tmp_path):
    counts = uneven(64)
    pipe = asyncpipe.list_files(text_files(tmp_path, counts))
    parts, count_of = endless_parts(pipe, 8), dict(zip(pipe, counts, strict=True))
    assert sorted(joined(parts)) == list(pipe)
    sizes = [sum(map(count_of.get, part)) for part in parts]
    assert max(sizes) <= 1.05 * min(sizes)


@pytest.mark.parametrize(("files", "parts", "is_logged"), [(1, 3, True), (30, 24, False)])
def test_sharing_is_logged_once_if_it_more_than_doubles_the_bytes(
    tmp_path, caplog, files, parts, is_logged
):
    pipe = read_lines(gzip_files(tmp_path, [50] * files))
    with caplog.at_level(logging.WARNING, "asyncpipe"):
        list(pipe.shard(1, 0, parts=parts, each=for_ever).take(2000))
    assert len(caplog.messages) == is_logged
    assert all("3.0 times" in each and "000.gz" in each for each in caplog.messages)


def test_bad_input_in_a_shared_file_fails_every_part_but_is_skipped_by_one(tmp_path):
    pattern = write(tmp_path, gzip.compress(lines([*range(20), "?", *range(20, 40)])), suffix="gz")
    for number in range(4):
        with pytest.raises(DataError, match="line 21"):
            list(read_jsonl(pattern).shard(4, number, parts=4, each=for_ever).take(99))

    def first_pass(part):
        return part.repeat().take(10)

    pipe = read_jsonl(pattern, on_error="skip").shard(1, 0, parts=4, each=first_pass)
    with pipe.open() as run:
        assert sorted(run) == list(range(40))
        assert sum(stage.errors for stage in run.statistics().stages) == 1


def test_a_state_says_that_its_parts_are_even_only_if_they_repeat_without_end(tmp_path):
    pipe = read_lines(gzip_files(tmp_path, [9] * 3))
    for each, is_even in [(None, False), (for_ever, True)]:
        with pipe.shard(1, 0, parts=2, each=each).loader() as loader:
            assert ("even_parts" in json.loads(loader.state_dict()["part-1"])) == is_even


@pytest.mark.parametrize("seed", range(24))
def test_shared_files_resume_exactly_over_any_series_of_ranks(tmp_path, seed):
    rng = random.Random(seed)
    parts, counts = (
        rng.randint(2, 6),
        [rng.choice([0, 30, 70, 400]) for _ in range(seed % 9)] + [99],
    )
    options = {"shuffle_files": rng.random() < 0.5, "seed": 0, "cycle_length": rng.choice([1, 3])}
    if seed % 3 == 2:
        options |= {"batch_size": rng.choice([None, 5]), "shuffle_rows": rng.choice([None, 12])}
        reader = read_parquet(parquet_files(tmp_path, counts, rng.choice([40, 999])), **options)
    else:
        reader = read_lines([gzip_files, text_files][seed % 3](tmp_path, counts), **options)

    def pipe(ranks, rank):
        return reader.shard(ranks, rank, parts=parts, each=lambda part: part.map(repr).repeat())

    found, saved, steps = Counter(), {}, 0
    for _ in range(3):
        ranks = rng.choice([n for n in range(1, parts + 1) if parts % n == 0])
        more, merged = rng.choice([1, 7, 150]), {}
        for rank in range(ranks):
            with pipe(ranks, rank).loader() as loader:
                loader.load_state_dict(saved)
                found.update(islice(loader, more * parts // ranks))
                merged |= loader.state_dict()
        saved, steps = merged, steps + more
    assert found == Counter(pipe(1, 0).take(steps * parts))


def on_each_rank(pipe, parts):
    return [pipe.shard(parts, number, parts=parts) for number in range(parts)]


@pytest.mark.parametrize("make", [gzip_files, text_files])
@pytest.mark.parametrize(("counts", "parts"), [([200] * 12, 8), (uneven(40), 8), ([960], 24)])
def test_after_a_whole_pipeline_endless_parts_are_even(tmp_path, make, counts, parts):
    pipe = read_lines(make(tmp_path, counts)).map(int).repeat()
    check_even([one_pass(each) for each in on_each_rank(pipe, parts)], counts)


@pytest.mark.parametrize("counts", [[1], [3], [50, 0, 7]])
def test_after_a_whole_pipeline_too_few_files_are_shared(tmp_path, counts):
    contents = (b"n\n" + lines(numbers) for numbers in numbered(counts))
    pipe = asyncpipe.read_csv(write(tmp_path, *contents, suffix="csv")).map(lambda row: row["n"])
    assert sorted(map(int, joined(on_each_rank(pipe, 5)))) == joined(numbered(counts))


def test_after_a_whole_pipeline_enough_files_that_end_are_not_shared(tmp_path):
    pipe = read_lines(gzip_files(tmp_path, [100] * 3))
    assert list(map(list, on_each_rank(pipe.map(str), 2))) == parts_of(pipe, 2)


def test_each_pass_of_a_repeat_before_the_shard_has_a_cut_of_its_own(tmp_path):
    counts = [30] * 16
    pipe = read_lines(gzip_files(tmp_path, counts), shuffle_files=True, seed=0).repeat().map(int)
    parts = [list(each.take(4 * 60)) for each in on_each_rank(pipe, 8)]
    passes = [[part[start : start + 60] for part in parts] for start in range(0, 240, 60)]
    for each in passes:
        check_even(each, counts)
    assert len({frozenset(each[0]) for each in passes}) == 4


@pytest.mark.parametrize("count", [2, 30])
def test_the_records_of_a_tiny_shuffled_file_go_round_the_parts(tmp_path, count):
    pipe = read_lines(gzip_files(tmp_path, [count]), shuffle_files=True, seed=0).repeat()
    found = Counter(pipe.shard(1, 0, parts=8).take(100 * count))
    assert len(found) == count
    assert max(found.values()) <= 1.05 * min(found.values())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs named pipes")
def test_a_pipe_is_not_shared(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with pytest.raises(ValueError, match=r"cannot share .*pipe, which is a pipe"):
        list(read_lines(path).map(int).shard(2, 0, parts=2))
