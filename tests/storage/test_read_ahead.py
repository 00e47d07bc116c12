"""Reading runs ahead, within the budget, and stops with the run."""

import io
import itertools
import random
import threading

import anyio
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import list_files, read_fixed_length, read_lines, read_parquet
from asyncpipe._storage import Storage

from ..helpers import until
from .support import LINES, TEXT, TIGHT, always, first_gets, read, state_after

MIB = 1024 * 1024


def test_a_large_file_is_fetched_as_several_ranges_at_once(serve):
    server = serve({"a": bytes(20 * MIB)}, has_tags=False)
    server.meddle = lambda request: request.start and always(stall=0)(request)
    with read_fixed_length(f"{server.url}/a", 1024).open() as run:
        next(run)
        server.wait_for(lambda: server.stalled >= 4)


def test_the_next_files_are_opened_while_this_one_is_read(serve):
    server = serve({str(n): TEXT for n in range(5)}, meddle=always(stall=1000))
    with read_lines([f"{server.url}/{n}" for n in range(5)]).open() as run:
        assert next(run) == LINES[0]
        server.wait_for(lambda: {each.name for each in server.requests} == set("01234"))


@pytest.mark.parametrize("cycle_length", [1, 128])
def test_what_is_fetched_ahead_fits_the_budget(serve, cycle_length):
    record, files, budget = 65536, 130, 32 * MIB
    server = serve(dict.fromkeys(map(str, range(files)), bytes(MIB // 2)), has_tags=False)
    pipe = read_fixed_length(f"{server.url}/{{0..{files - 1}}}", record, cycle_length=cycle_length)
    with pipe.open(max_buffer_bytes=budget) as run:
        ahead = [server.sent - count * record for count, _ in enumerate(run, 1)]
    assert len(ahead) * record == server.sent == files * MIB // 2
    assert max(ahead) <= budget


def test_many_files_of_a_server_without_ranges_are_read_in_turn(serve):
    server = serve({str(n): TEXT[:150_000] for n in range(110)}, has_ranges=False)
    pipe = read_fixed_length(f"{server.url}/{{0..109}}", 50_000, cycle_length=110)
    assert len(read(pipe, max_buffer_bytes=16 * MIB)) == 330


def test_reading_does_not_run_far_past_a_stop(serve):
    server = serve({"a": (data := TEXT * 10)})
    with Storage() as storage:
        source = storage.file(storage.entry(f"{server.url}/a")).open(stop=1)
        assert source.read(1) == data[:1]
        assert source.jump(MIB, 3 * MIB)
        found = b""
        while len(found) <= 2 * MIB:
            found += source.read(MIB)
    assert found == data[MIB : MIB + len(found)]
    assert server.sent <= 2.2 * MIB


def test_a_file_is_opened_again_for_ranges_with_no_request(serve):
    server = serve({"a": TEXT})
    with Storage() as storage:
        file = storage.file(storage.entry(f"{server.url}/a"))
        file.open_ranges(wants_all=False, tail_bytes=100).close()
        assert (server.sent, file.size) == (100, len(TEXT))
        server.requests = []
        again = file.open_ranges(wants_all=False, tail_bytes=0)
        again.expect([[(10, 20)]])
        assert (again.size, again.read_at(10, 10)) == (len(TEXT), TEXT[10:20])
    assert [each.start for each in server.requests] == [10]


def test_the_end_of_a_file_of_known_size_takes_one_request(serve):
    server = serve({"a": TEXT})
    with Storage() as storage:
        (entry,) = storage.probed([storage.entry(f"{server.url}/a")])
        storage.file(entry).open_ranges(wants_all=False).close()
        assert [each.method for each in server.requests] == ["HEAD", "GET"]
        server.files["a"] = TEXT[:100]
        with pytest.raises(OSError, match="changed while"):
            storage.file(entry).open_ranges(wants_all=False)


STALLED = {
    "body": (read_lines, "{}/a", {"stall": 100_000}),
    "headers": (read_lines, "{}/a", {"stall": -1}),
    "back-off": (read_lines, "{}/a", {"status": 503, "extra": {"Retry-After": "200"}}),
    "lanes": (lambda url: read_lines([url] * 3, cycle_length=2), "{}/a", {"stall": 10}),
    "cache": (lambda url: read_lines(url, cache_dir="cache"), "{}/a", {"stall": 100_000}),
    "parquet": (read_parquet, "{}/a", {"stall": -1}),
    "probe": (list_files, "{}/a", {"stall": -1}),
    "listing": (read_lines, "{}/*", {"stall": -1}),
    "archive": (read_lines, "zip://a::{}/a", {"stall": -1}),
}


@pytest.mark.parametrize("case", STALLED)
async def test_leaving_a_stalled_run_leaves_no_thread_or_socket(
    serve, caplog, case, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    reader, url, fault = STALLED[case]
    server = serve({"a": TEXT}, meddle=always(**fault))
    async with anyio.create_task_group() as group:
        group.start_soon(reader(url.format(server.url)).to_list)
        await until(lambda: server.stalled or (server.requests and "status" in fault))
        group.cancel_scope.cancel()
    assert not [thread for thread in threading.enumerate() if "asyncpipe" in thread.name]
    assert not caplog.records  # as there would be for a thread that had to be abandoned
    server.wait_for(lambda: not server.connections)


def parquet(rows, **options):
    rng = random.Random(0)
    table = pa.table({name: [rng.randbytes(100) for _ in range(rows)] for name in "abcdef"})
    pq.write_table(table, buffer := io.BytesIO(), **options)
    return table, buffer.getvalue()


def bytes_needed(data, columns, first_group=0):
    footer = pq.read_metadata(io.BytesIO(data))
    groups = map(footer.row_group, range(first_group, footer.num_row_groups))
    chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
    # A chunk reaches to the next: older writers put a copy of its metadata in between.
    starts = [each.dictionary_page_offset or each.data_page_offset for each in chunks]
    spans = itertools.pairwise([*starts, len(data) - 8 - footer.serialized_size])
    return footer.serialized_size + sum(
        stop - start
        for each, (start, stop) in zip(chunks, spans, strict=True)
        if each.path_in_schema in columns
    )


@pytest.mark.parametrize("budget", [{}, TIGHT], ids=["roomy", "tight"])
@pytest.mark.parametrize("columns", [None, ["e", "b"]])
@pytest.mark.parametrize("group_rows", [100, 3000])
def test_parquet_fetches_what_it_needs_once(serve, columns, group_rows, budget):
    table, data = parquet(3000, row_group_size=group_rows)
    server = serve({"a": data}, has_tags=False)
    rows = read(read_parquet(f"{server.url}/a", columns=columns), **budget)
    assert rows == table.select(columns or list("abcdef")).to_pylist()
    assert server.sent <= 1.02 * bytes_needed(data, columns or "abcdef")


def test_parquet_resumes_without_the_row_groups_behind_it(serve):
    table, data = parquet(1000, row_group_size=100)
    server = serve({"a": data}, has_head=False, meddle=first_gets({"status": 503}))
    pipe = read_parquet(f"{server.url}/a")
    first, state = state_after(pipe, 750)
    server.wait_for(lambda: not server.connections)
    server.sent = 0
    assert first + read(pipe, state=state) == table.to_pylist()
    assert server.sent <= 1.02 * bytes_needed(data, "abcdef", 7)
