"""What Parquet asks of a server: for parts, for folders, and for batches."""

import datetime
import io
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import read_parquet

from ..formats.parquet_tables import rows_in
from .support import always, read, state_after


def parquet(columns, **options):
    pq.write_table(pa.table(columns), buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def heavy(numbers, **options):
    rng = random.Random(0)
    return parquet({"n": numbers, "blob": [rng.randbytes(2000) for _ in numbers]}, **options)


@pytest.mark.parametrize("size", [None, 64])
def test_a_rank_fetches_only_its_row_groups(serve, size):
    data, found = heavy(range(1200), row_group_size=100, write_statistics=False), []
    for rank in range(3):
        server = serve({"a": data})
        items = read(read_parquet(f"{server.url}/a", batch_size=size).shard(3, rank, parts=6))
        found += [row["n"] for row in (rows_in(items) if size else items)]
        assert server.sent < 1.1 * len(data) / 3
    assert sorted(found) == list(range(1200))


def test_batches_resume_without_the_files_behind_them(serve):
    server = serve({f"{n}": heavy(range(50 * n, 50 * n + 50)) for n in range(6)})
    pipe = read_parquet(f"{server.url}/{{0..5}}", batch_size=30, cycle_length=2, columns=["n"])
    first, state = state_after(pipe, 4)
    server.wait_for(lambda: not server.connections)
    server.requests = []
    rest = read(pipe, state=state)
    assert not server.gets("0") and not server.gets("1")
    assert rows_in(first + rest) == read(
        read_parquet(f"{server.url}/{{0..5}}", cycle_length=2, columns=["n"])
    )


def test_a_failure_of_the_server_is_not_skipped_in_batches(serve):
    server = serve({"a": heavy(range(5))}, meddle=always(status=403))
    with pytest.raises(PermissionError):
        read(read_parquet(f"{server.url}/a", batch_size=2, on_error="skip"))


def test_int96_is_fetched_once(serve):
    rng = random.Random(0)
    dates = [datetime.datetime.max - datetime.timedelta(rng.random() * 3e6) for _ in range(8000)]
    data = parquet({"at": dates}, use_deprecated_int96_timestamps=True, row_group_size=3000)
    server = serve({"a": data})
    assert [row["at"] for row in read_parquet(f"{server.url}/a", columns=["at"])] == dates
    assert server.sent < 1.1 * len(data)


def test_a_folder_on_the_web_ends_in_a_slash(serve):
    server = serve(
        {"t/k=a/0": parquet({"n": [1]}), "t/k=b/0": parquet({"n": [2]}), "t/_SUCCESS": b""}
    )
    assert read(read_parquet(f"{server.url}/t/")) == [{"n": 1, "k": "a"}, {"n": 2, "k": "b"}]
