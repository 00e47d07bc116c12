"""What ranks ask of a server under `shard(parts=)`."""

import io
import tarfile

import pytest

from asyncpipe import read_lines, read_tar

from .support import LINES, TEXT, read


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
