"""What ranks ask of a server under `shard(parts=)`."""

import io
import tarfile
from itertools import islice

import pytest

from asyncpipe import read_lines, read_tar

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
