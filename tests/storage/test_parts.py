"""What ranks ask of a server under `shard(parts=)`."""

import io
import json
import random
import tarfile
from collections import Counter
from itertools import islice

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import read_lines, read_parquet, read_tar

from .support import LINES, TEXT, read, state_after


def for_ever(part):
    return part.repeat()


@pytest.mark.parametrize("ranks", [1, 3])
def test_ranks_together_fetch_little_more_than_the_file(serve, ranks):
    server = serve({"a.txt": TEXT})
    pipe = read_lines(f"{server.url}/a.txt")
    found = [line for n in range(ranks) for line in read(pipe.shard(ranks, n, parts=6))]
    assert sorted(found) == sorted(LINES)
    assert server.sent < 1.3 * len(TEXT)


def test_a_rank_asks_nothing_about_the_files_that_are_dealt_to_others(serve):
    server = serve({f"{n}.txt": b"%d\n" % n for n in range(16)})
    pipe = read_lines([f"{server.url}/{n}.txt" for n in range(16)]).shard(2, 1, parts=4)
    assert read(pipe) == list(map(str, range(1, 16, 2)))
    asked = [(request.method, request.name) for request in server.requests]
    assert sorted(asked) == sorted(("GET", f"{n}.txt") for n in range(1, 16, 2))


def test_eight_ranks_fetch_each_tar_file_once(serve):
    def archive(number):
        with io.BytesIO() as data:
            with tarfile.open(fileobj=data, mode="w") as tar:
                tar.addfile(tarfile.TarInfo(f"{number}.txt"))
            return data.getvalue()

    files = {f"{n}.tar": archive(n) for n in range(32)}
    server = serve(files)
    pipe = read_tar(f"{server.url}/{{0..31}}.tar")
    keys = [each["__key__"] for n in range(8) for each in read(pipe.shard(8, n, parts=8))]
    assert sorted(map(int, keys)) == list(range(32))
    assert server.sent < 1.1 * sum(map(len, files.values()))


def test_the_parts_of_a_rank_share_one_listing(serve):
    server = serve({f"data/{n}.txt": b"%d\n" % n for n in range(8)})
    read(read_lines(f"{server.url}/data/*.txt"))
    alone, server.requests = len(server.gets("data/")), []
    assert len(read(read_lines(f"{server.url}/data/*.txt").shard(1, 0, parts=8))) == 8
    assert len(server.gets("data/")) == alone


@pytest.mark.parametrize(
    "habits",
    [{"has_ranges": False}, {"has_head": False}, {"framing": "chunks"}, {"coding": "whole"}],
    ids=str,
)
def test_any_server_gives_each_line_to_one_rank(serve, habits):
    server = serve({"a.txt": TEXT, "b.txt": b"b\n", "c.txt": b"c\n"}, **habits)
    pipe = read_lines(f"{server.url}/{{a,b,c}}.txt")
    found = [line for rank in range(3) for line in read(pipe.shard(3, rank, parts=3))]
    assert found == [*LINES, "b", "c"]


def test_a_rank_asks_nothing_about_the_others_files_to_make_many_parts_even(serve):
    server = serve({f"{n}.txt": b"%d\n" % n * 8 for n in range(18)})
    pipe = read_lines([f"{server.url}/{n}.txt" for n in range(18)]).shard(
        4, 1, parts=4, each=for_ever
    )
    assert set(read(pipe.take(36))) == set("45678")  # four and a half, as each counts as average
    assert {(each.method, each.name) for each in server.requests} == {
        ("GET", f"{n}.txt") for n in range(4, 9)
    }


@pytest.mark.parametrize("files", [3, 9])
@pytest.mark.parametrize("starts_remote", [False, True])
def test_an_even_cut_stays_when_the_files_move(serve, tmp_path, files, starts_remote):
    contents = {f"{n}.txt": b"".join(b"%d\n" % n for _ in range(9 + 20 * n)) for n in range(files)}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    server = serve(contents)
    first, second = (
        read_lines(f"{place}/{{0..{files - 1}}}.txt").shard(2, 1, parts=2, each=for_ever).take(900)
        for place in [tmp_path, server.url][:: -1 if starts_remote else 1]
    )
    items, state = state_after(first, 5)
    with second.open(state=state) as run:
        items += islice(run, 300)
        state = run.state_dict()
    assert items + read(second, state=state) == read(first)


def parquet(numbers, **options):
    rng = random.Random(0)
    columns = {"n": numbers, **{f"c{n}": [rng.randbytes(40) for _ in numbers] for n in range(20)}}
    pq.write_table(pa.table(columns), buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def test_to_cut_parquet_files_takes_about_one_request_for_each(serve):
    server = serve(dict.fromkeys(map(str, range(255)), parquet(range(8), row_group_size=4)))
    pipe = read_parquet(f"{server.url}/{{0..254}}").shard(64, 9, parts=64)
    assert len(read(pipe.take(1))) == 1
    assert len(server.requests) < 1.5 * 255


def test_no_pass_asks_again_about_the_files_of_a_cut(serve):
    server = serve({f"{n}": parquet(range(40 + 9 * n), row_group_size=20) for n in range(5)})
    pipe = read_parquet(f"{server.url}/{{0..4}}", shuffle_files=True, seed=0)
    assert len(read(pipe.shard(2, 0, parts=4).repeat().take(900))) == 900
    heads = Counter(each.name for each in server.requests if each.method == "HEAD")
    assert set(heads.values()) == {1}


@pytest.mark.parametrize("options", [{}, {"batch_size": 16, "cycle_length": 3}])
def test_shuffled_row_groups_are_fetched_once_and_ahead_of_their_turn(serve, options):
    data = parquet(range(2000), row_group_size=50, write_statistics=False)
    server = serve({"a": data})
    pipe = read_parquet(f"{server.url}/a", shuffle_row_groups=True, seed=0, **options)
    whole = read(pipe)
    assert server.sent < 1.1 * len(data)
    first, state = state_after(pipe, 60)
    assert repr(first + read(pipe, state=state)) == repr(whole)

    # No row group arrives, so only requests that are made ahead of time can add up.
    server.meddle = lambda request: vars(request).update(
        stall=0 if request.method == "GET" and request.start < 0.9 * len(data) else None
    )
    with pipe.open():
        server.wait_for(lambda: server.stalled >= 8)
    server.wait_for(lambda: not server.connections)


def test_row_groups_are_shuffled_from_a_server_without_ranges(serve, tmp_path):
    (tmp_path / "a").write_bytes(data := parquet(range(60), row_group_size=20))
    url = serve({"a": data}, has_ranges=False).url
    remote, local = (
        read_parquet(f"{at}/a", shuffle_row_groups=True, seed=0) for at in (url, tmp_path)
    )
    assert read(remote) == read(local)


def test_a_cache_spares_later_runs_the_bytes_and_stays_out_of_their_states(serve, tmp_path):
    server = serve({"a.txt": TEXT})
    cached = read_lines(f"{server.url}/a.txt", cache_dir=tmp_path, cache_bytes=10 * len(TEXT))
    assert read(cached) == LINES
    server.sent = 0
    assert read(cached.shard(1, 0, parts=1)) == LINES
    assert server.sent < len(TEXT) / 100
    first, state = state_after(cached, 5)
    assert "cache" not in json.dumps(state)
    assert first + read(read_lines(f"{server.url}/a.txt"), state=state) == LINES


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cache_bytes": 5}, ValueError, "cache_dir, which is not given"),
        ({"cache_dir": "c", "cache_bytes": 0}, ValueError, "cache_bytes"),
        ({"cache_dir": "c", "cache_bytes": "1G"}, TypeError, "cache_bytes"),
        ({"cache_dir": True}, TypeError, "path of a folder"),
        ({"cache_dir": ""}, ValueError, "on this machine"),
        ({"cache_dir": "memory://cache"}, ValueError, "on this machine"),
    ],
)
def test_the_options_of_the_cache_are_checked(options, error, message):
    with pytest.raises(error, match=message):
        read_lines("a.txt", **options)
