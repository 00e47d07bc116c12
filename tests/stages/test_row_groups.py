"""`read_parquet(shuffle_row_groups=True)`, and the one parsed footer that a run's parts share."""

import random
from collections import Counter
from itertools import groupby, islice

import pyarrow.parquet as pq
import pytest

from asyncpipe import CheckpointError, DataError, read_parquet

from .test_even_parts import FIRST, check_even, endless_parts, parquet_files
from .test_file_parts import joined, parts_of

COUNTS = [200, 0, 50, 150]
ALL = list(range(FIRST, FIRST + 400))


def shuffled(pattern, **options):
    return read_parquet(pattern, shuffle_row_groups=True, **{"seed": 0, **options})


def numbers(items):
    values = (item["n"] for item in items)
    return joined([each] if isinstance(each, int) else each.tolist() for each in values)


def read(pipe, **options):
    with pipe.open(**options) as run:
        return numbers(run)


def groups(rows):
    return [(row - FIRST) // 10 for row in rows]


def test_the_row_groups_of_all_files_come_whole_in_a_new_order_each_epoch(tmp_path):
    pipe = shuffled(parquet_files(tmp_path, COUNTS, 10))
    first, second = read(pipe), read(pipe, epoch=1)
    assert sorted(first) == sorted(second) == ALL
    assert read(pipe) == first != second
    order = [group for group, _ in groupby(groups(first))]
    assert first == joined(ALL[10 * group : 10 * group + 10] for group in order)
    assert len(list(groupby(group < 20 for group in order))) > 10  # the files are mixed too


@pytest.mark.parametrize("options", [{}, {"cycle_length": 4}, {"shuffle_rows": 25}])
def test_batches_hold_the_rows_that_would_come_one_by_one(tmp_path, options):
    pattern = parquet_files(tmp_path, COUNTS, 10)
    assert read(shuffled(pattern, batch_size=16, **options)) == read(shuffled(pattern, **options))


def test_cycle_length_is_how_many_row_groups_are_read_at_once(tmp_path):
    rows = read(shuffled(parquet_files(tmp_path, [400], 10), cycle_length=4))
    assert sorted(Counter(groups(rows[:40])).values()) == [10] * 4
    assert len(set(groups(rows[:4]))) == 4


@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize("batch_size", [None, 7])
@pytest.mark.parametrize("cycle_length", [1, 3])
def test_it_resumes_exactly(tmp_path, seed, batch_size, cycle_length):
    pattern = parquet_files(tmp_path, COUNTS, 30)
    pipe = shuffled(pattern, seed=seed, batch_size=batch_size, cycle_length=cycle_length)
    for count in [0, 1, 30, 45]:
        with pipe.open(epoch=2) as run:
            assert len(list(islice(run, count))) == count
            state, rest = run.state_dict(), numbers(run)
        assert read(pipe, state=state) == rest


def test_a_state_fits_only_with_the_option_and_ranks_need_a_seed(tmp_path):
    pattern = parquet_files(tmp_path, [40], 10)
    with shuffled(pattern).open() as run:
        state = run.state_dict()
    with pytest.raises(CheckpointError, match="shuffle_row_groups was True"):
        read_parquet(pattern, seed=0).open(state=state)
    with pytest.raises(ValueError, match="has no seed"):
        shuffled(pattern, seed=None).shard(2, 0, parts=2)


@pytest.mark.parametrize("parts", [3, 16, 40])
def test_each_part_gets_row_groups_from_all_over_the_table(tmp_path, parts):
    pipe = shuffled(parquet_files(tmp_path, COUNTS, 10))
    first, second = ([numbers(part) for part in parts_of(pipe, parts, epoch)] for epoch in (0, 1))
    assert sorted(joined(first)) == sorted(joined(second)) == ALL
    assert all(first) and first != second
    assert parts > 3 or all(max(part) - min(part) > 200 for part in first)


def test_parts_that_repeat_share_row_groups_to_be_even(tmp_path):
    pipe = shuffled(parquet_files(tmp_path, [3000], 600))
    check_even(endless_parts(pipe, 4, each=lambda p: p.map(lambda row: row["n"]).repeat()), [3000])


@pytest.mark.parametrize("seed", range(4))
def test_every_row_arrives_once_over_any_series_of_ranks(tmp_path, seed):
    rng, found, saved = random.Random(seed), [], {}
    options = {"cycle_length": rng.choice([1, 3]), "batch_size": [None, 4][seed % 2]}
    pipe = shuffled(parquet_files(tmp_path, COUNTS, rng.choice([7, 30])), **options)
    for count in [5, 11, None]:
        ranks, merged = rng.choice([1, 2, 3]), {}
        for rank in range(ranks):
            with pipe.shard(ranks, rank, parts=6).loader() as loader:
                loader.load_state_dict(saved)
                loader.set_epoch(0)
                found += numbers(islice(loader, count))
                merged |= loader.state_dict()
        saved = merged
    assert sorted(found) == ALL


def test_a_damaged_file_is_an_error_in_its_turn_or_skipped_once(tmp_path):
    pattern = parquet_files(tmp_path, COUNTS, 10)
    (tmp_path / "bad.parquet").write_bytes(b"not a table")
    (tmp_path / "_SUCCESS").touch()
    with pytest.raises(DataError, match=r"bad\.parquet, row 0: invalid Parquet"):
        read(shuffled(pattern))
    with shuffled(pattern, on_error="skip").open() as run:
        assert sorted(numbers(run)) == ALL
        assert sum(stage.errors for stage in run.statistics().stages) == 1


@pytest.mark.parametrize("options", [{}, {"batch_size": 5}, {"shuffle_row_groups": True}])
def test_the_parts_of_a_file_share_one_parsed_footer(tmp_path, monkeypatch, options):
    parsed, parse = [], pq.read_metadata
    monkeypatch.setattr(pq, "read_metadata", lambda data: parsed.append(data) or parse(data))
    pipe = read_parquet(parquet_files(tmp_path, [400], 2), seed=0, **options)
    assert sorted(read(pipe.shard(1, 0, parts=20, each=lambda part: part.prefetch(2)))) == ALL
    assert len(parsed) == 1
