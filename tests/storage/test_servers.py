"""Whatever a server's habits, the records and the resume are those of a disk."""

import gzip
import http.server
import threading
import zlib
from functools import partial

import aiohttp
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import asyncpipe
from asyncpipe import DataError, read_lines, train
from asyncpipe._stages import digest

from .support import LINES, TEXT, TIGHT, always, read, state_after

HABITS = {
    "ranges": {},
    "no ranges": {"has_ranges": False},
    "no HEAD": {"has_head": False},
    "unmarked ranges": {"marks_ranges": False},
    "no length": {"has_ranges": False, "framing": "chunks"},
    "no framing": {"has_ranges": False, "framing": "close"},
    "compresses": {"coding": "whole", "framing": "chunks"},
    "stores compressed": {"coding": "stored"},
    "compresses each range": {"coding": "each"},
}
PACKED = gzip.compress(TEXT, 1)


@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz"])
@pytest.mark.parametrize("habits", HABITS)
def test_records_and_resume(serve, habits, name):
    server = serve({"a.txt": TEXT, "a.txt.gz": PACKED}, **HABITS[habits])
    pipe = read_lines(f"{server.url}/{name}")
    first, state = state_after(pipe, 5000, **TIGHT)
    assert first + read(pipe, state=state) == LINES


@pytest.mark.parametrize("habits", HABITS)
def test_an_empty_file_has_no_records(serve, habits):
    server = serve({"a": b"", "b": b"x"}, **HABITS[habits])
    assert read(read_lines([f"{server.url}/a", f"{server.url}/b"])) == ["x"]
    assert read(asyncpipe.list_files(f"{server.url}/a")) == [f"{server.url}/a"]


def test_a_resume_does_not_fetch_what_lies_before_it(serve):
    server = serve({"a": TEXT * 4, "b": TEXT * 4})
    pipe = read_lines([f"{server.url}/a", f"{server.url}/b"])
    _, state = state_after(pipe, 7 * len(LINES))
    server.wait_for(lambda: not server.connections)
    server.requests, server.sent = [], 0
    assert read(pipe, state=state) == LINES
    assert not server.gets("a") and server.sent < 1.3 * len(TEXT)


def test_a_compressed_twin_is_not_asked_for(serve):
    """As nginx does with `gzip_static on`, unless the client wants a range."""

    def meddle(request):
        if "gzip" in request.headers["accept-encoding"]:
            request.name, request.extra = "a.txt.gz", {"Content-Encoding": "gzip"}

    server = serve({"a.txt": TEXT, "a.txt.gz": PACKED}, meddle=meddle)
    options = {"headers": {"accept-encoding": "gzip"}}
    pipe = read_lines(f"{server.url}/a.txt", storage_options=options)
    first, state = state_after(pipe, 5000)
    assert first + read(pipe, state=state) == LINES
    assert not server.gets("a.txt.gz")


@pytest.mark.parametrize("has_ranges", [True, False])
@pytest.mark.parametrize("name", ["a.txt.gz", "a.txt"])
def test_gzip_that_is_labelled_as_a_coding(serve, tmp_path, name, has_ranges):
    server = serve({name: PACKED}, coding="label", has_ranges=has_ranges)
    pipe = read_lines(f"{server.url}/{name}")
    first, state = state_after(pipe, 5000)
    assert first + read(pipe, state=state, **TIGHT) == LINES

    (tmp_path / name).write_bytes(cut := PACKED[:-5000])
    server.files[name] = cut
    outcomes = []
    for each in (pipe, read_lines(tmp_path / name)):
        found = []
        with pytest.raises(DataError, match="gzip data is cut short") as caught:
            found.extend(each)
        outcomes.append((found, caught.value.position))
    assert outcomes[0] == outcomes[1]


def test_a_released_state_of_labelled_gzip_resumes(serve):
    """It has no size, and its check is of the expanded file."""
    server = serve({"a.gz": PACKED}, coding="label")
    pipe = read_lines(f"{server.url}/a.gz")
    first, state = state_after(pipe, 5000)
    state["position"]["cursor"]["check"] = [1024, zlib.crc32(TEXT[:1024])]
    sizes = {"the size of a.gz": None, "their digest": digest([["a.gz", None]])}
    state["files"] = [{"the number of files": 1, **sizes}]
    del state["checksum"]
    assert first + read(pipe, state={**state, "checksum": digest(state)}) == LINES


@pytest.mark.parametrize("wbits", [15, -15])
def test_deflate(serve, wbits):
    label = always(extra={"Content-Encoding": "deflate"})
    server = serve({"a": zlib.compress(TEXT, 1, wbits)}, meddle=label)
    assert read(read_lines(f"{server.url}/a")) == LINES


def test_a_server_that_takes_one_request_at_a_time(tmp_path):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *args):
            pass

    for name in "abc":
        (tmp_path / name).write_bytes(TEXT * 10)
    with http.server.HTTPServer(("127.0.0.1", 0), partial(Quiet, directory=tmp_path)) as server:
        server.handle_error = lambda *args: None  # a file ahead is hung up on
        (thread := threading.Thread(target=server.serve_forever, args=(0.002,))).start()
        try:
            assert read(read_lines(f"http://127.0.0.1:{server.server_port}/*")) == LINES * 30
        finally:
            server.shutdown()
            thread.join()


def test_a_redirect_is_followed_once_and_again_when_it_has_expired(serve):
    def expire(request):
        if request.target.endswith("=1") and request.start:
            request.status = 403

    def redirect(request):
        request.status = 302
        request.extra = {"Location": f"{store.url}/a?n={len(front.requests)}"}

    store, front = serve({"a": TEXT * 3}, meddle=expire), serve({}, meddle=redirect)
    assert read(read_lines(f"{front.url}/a"), **TIGHT) == LINES * 3
    assert 2 <= len(front.requests) < len(store.requests) / 3


@pytest.mark.parametrize("death", [{"status": 503}, {"cut": -1}, {"cut": 0}], ids=str)
def test_the_origin_is_asked_again_when_its_mirror_dies(serve, death):
    def mirror(tag, fault):
        def meddle(request):
            request.extra = {"ETag": tag, "Last-Modified": "Thu, 01 Jan 1970 00:00:00 GMT"}
            vars(request).update(fault if request.start else {})

        return serve({"a": TEXT}, meddle=meddle)

    def redirect(request):
        target = first if len(origin.requests) == 1 else second
        request.status, request.extra = 302, {"Location": f"{target.url}/a"}

    # Each mirror makes up tags of its own.
    first, second, origin = mirror('"1"', death), mirror('"2"', {}), serve({}, meddle=redirect)
    assert read(read_lines(f"{origin.url}/a", retries=1), **TIGHT) == LINES


@pytest.mark.parametrize("chain", ["", "simplecache::"])
def test_a_length_of_0_in_the_answer_to_head_is_not_believed(serve, tmp_path, chain):
    pq.write_table(pa.table({"n": [1, 2]}), tmp_path / "table")
    server = serve({"table": (tmp_path / "table").read_bytes(), "a": TEXT})
    empty = always(extra={"Content-Length": 0})
    server.meddle = lambda request: request.method == "HEAD" and empty(request)
    assert read(asyncpipe.read_parquet(f"{chain}{server.url}/table")) == [{"n": 1}, {"n": 2}]
    halves = read_lines(f"{chain}{server.url}/a").shard(1, 0, parts=2)
    assert sorted(read(halves)) == sorted(LINES)


@pytest.mark.skipif(aiohttp.__version__.startswith("3.10."), reason="its sessions have no proxy")
def test_the_proxy_of_a_given_session_is_kept_after_a_redirect(serve):
    async def get_client(**options):
        return aiohttp.ClientSession(proxy=proxy.url, **options)

    def relay(request):
        request.name = "a"
        if request.target.startswith(f"{home.url}/"):
            request.status, request.extra = 302, {"Location": f"{other.url}/a"}

    home, other, proxy = serve({}), serve({}), serve({"a": b"x"}, meddle=relay)
    assert read(read_lines(f"{home.url}/a", storage_options={"get_client": get_client})) == ["x"]
    assert [each.target for each in proxy.requests] == [f"{home.url}/a", f"{other.url}/a"]
    assert not home.requests and not other.requests


def test_endless_redirects_are_an_error(serve):
    server = serve({}, meddle=always(status=307, extra={"Location": "a"}))
    with pytest.raises(OSError, match="redirects too many times"):
        read(read_lines(f"{server.url}/a"))


async def test_a_reader_of_train_reads_a_url(serve):
    server = serve({"a": b"x\ny\n"})
    names = asyncpipe.FIFOQueue(1)
    await names.enqueue(f"{server.url}/a")
    assert (await train.TextLineReader().read_up_to(names, 3))[1] == [b"x", b"y"]
