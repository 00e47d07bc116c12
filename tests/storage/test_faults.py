"""What is tried again, and what the error says when that does not help."""

import asyncio
import contextlib
import email.utils
import gzip
import socket

import pytest

import asyncpipe
from asyncpipe import read_lines
from asyncpipe._storage import remote_file, retry_policy

from .support import LINES, TEXT, TIGHT, always, first_gets, read


@pytest.mark.parametrize("status", [408, 429, 500, 502, 503])
def test_a_busy_server_is_asked_again(serve, status):
    server = serve({"a": TEXT}, meddle=first_gets(*[{"status": status}] * 5))
    assert read(read_lines(f"{server.url}/a")) == LINES


@pytest.mark.parametrize("framing", ["length", "chunks", "close"])
def test_a_cut_body_goes_on_from_the_byte_reached(serve, framing):
    server = serve({"a": TEXT}, framing=framing, meddle=first_gets({"cut": 1001}))
    assert read(read_lines(f"{server.url}/a")) == LINES
    assert 1001 in [request.start for request in server.gets("a")]
    assert server.sent == len(TEXT)


def test_only_failures_in_a_row_count(serve):
    server = serve({"a": TEXT}, meddle=always(cut=30_000))
    assert read(read_lines(f"{server.url}/a", retries=1)) == LINES


@pytest.mark.parametrize("has_ranges", [True, False])
def test_connections_that_close_during_a_pause_are_opened_again(serve, has_ranges):
    server = serve({"a": TEXT * 2}, has_ranges=has_ranges)
    with read_lines(f"{server.url}/a").open(**TIGHT) as run:
        first = next(run)
        server.hang_up()
        assert [first, *run] == LINES * 2


@pytest.mark.parametrize(
    ("status", "kind", "tries"),
    [
        (404, FileNotFoundError, 1),
        (401, PermissionError, 1),
        (403, PermissionError, 1),
        (410, ConnectionError, 1),
        (503, ConnectionError, 3),
    ],
)
def test_the_error_says_what_the_server_said(serve, status, kind, tries):
    server = serve({"a": TEXT}, meddle=always(status=status))
    with pytest.raises(kind, match=f"answered {status}") as caught:
        read(read_lines(f"{server.url}/a", retries=2, on_error="skip"))
    assert f"{server.url}/a" in str(caught.value)
    assert isinstance(caught.value, ConnectionError) == (status != 404)
    assert len(server.requests) == tries


def test_a_refused_connection_is_tried_again():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="3 tries"):
            read(read_lines(f"http://127.0.0.1:{deaf.getsockname()[1]}/a", retries=2))


def test_a_silent_server_is_asked_again(serve):
    import aiohttp

    server = serve({"a": TEXT}, meddle=first_gets({"stall": 100}))
    options = {"client_kwargs": {"timeout": aiohttp.ClientTimeout(sock_read=0.1)}}
    assert read(read_lines(f"{server.url}/a", storage_options=options, retries=100)) == LINES


@pytest.mark.parametrize("body", [TEXT, gzip.compress(TEXT, 1)], ids=["plain", "gzip"])
def test_a_failure_comes_after_the_records_before_it_and_is_never_skipped(serve, body):
    server = serve({"a": body}, has_ranges=False, meddle=always(cut=50_000))
    found = []
    with pytest.raises(ConnectionError, match=f"{server.url}/a"):
        found.extend(read_lines(f"{server.url}/a", on_error="skip"))
    assert found == LINES[: len(found)] and len(found) > 500


@pytest.fixture
def delays(monkeypatch):
    """The seconds of each back-off, which are not waited for."""
    noted = []

    class Unhurried:
        @staticmethod
        def sleep(seconds):
            noted.append(seconds)
            return asyncio.sleep(0)

    monkeypatch.setattr(retry_policy, "asyncio", Unhurried)
    return noted


def test_the_delays_grow_and_are_jittered(serve, delays, monkeypatch):
    monkeypatch.setattr(retry_policy, "_FIRST_DELAY", 1)
    server = serve({"a": b"x\n"}, meddle=first_gets(*[{"status": 503}] * 4))
    assert read(read_lines(f"{server.url}/a")) == ["x"]
    assert delays == sorted(delays)
    assert len({delay / 3**index for index, delay in enumerate(delays)}) == 4


@pytest.mark.parametrize(("form", "seconds"), [("7", 7), ("date", 7), ("soon", 0), ("99999", 300)])
def test_retry_after_is_obeyed(serve, delays, monkeypatch, form, seconds):
    # The server's clock is far from ours.
    now, then = (email.utils.formatdate(1000 + each, usegmt=True) for each in (0, 7))
    monkeypatch.setattr("tests.storage.server._Handler.date_time_string", lambda self: now)
    busy = {"status": 429, "extra": {"Retry-After": then if form == "date" else form}}
    server = serve({"a": b"x\n"}, meddle=first_gets(busy))
    assert read(read_lines(f"{server.url}/a")) == ["x"]
    assert delays == [seconds]


@pytest.mark.parametrize(
    ("habits", "change"),
    [
        ({}, bytes.upper),
        ({"has_tags": False}, lambda text: text.upper() + b"more\n"),
        ({"has_tags": False}, lambda text: text.upper()[:100]),
        ({"has_tags": False, "dated": True}, bytes.upper),
        ({"has_tags": False, "has_ranges": False}, bytes.upper),
    ],
    ids=["tag", "longer", "shorter", "date", "content"],
)
def test_a_file_that_changes_is_never_spliced(serve, habits, change):
    def meddle(request):
        if is_first := len(server.requests) == 1:
            request.cut = 1000
        else:
            server.files["a"] = change(TEXT)
        if "dated" in habits:
            request.extra["Last-Modified"] = email.utils.formatdate(0 if is_first else 60)

    server, found = serve({"a": TEXT}, meddle=meddle, **habits), []
    with pytest.raises(OSError, match="changed while"):
        found.extend(read_lines(f"{server.url}/a"))
    assert found == LINES[: len(found)]


@pytest.mark.parametrize(("tag", "is_change"), [('W/"same"', True), ('"same"', False)])
def test_a_new_date_is_a_change_unless_a_strong_tag_stays(serve, tag, is_change):
    def meddle(request):
        date = email.utils.formatdate(len(server.requests), usegmt=True)
        request.extra = {"ETag": tag, "Last-Modified": date}

    server = serve({"a": TEXT}, meddle=meddle)
    with pytest.raises(OSError, match="another date") if is_change else contextlib.nullcontext():
        assert read(read_lines(f"{server.url}/a"), **TIGHT) == LINES


def test_a_later_epoch_reads_the_version_of_the_first(serve):
    def replace(request):
        if len(server.requests) > 1:
            server.files["a"] = b"new\n"

    server, found = serve({"a": b"old\n"}, meddle=replace), []
    with pytest.raises(OSError, match="changed while"):
        found.extend(read_lines(f"{server.url}/a").repeat(2))
    assert found == ["old"]


@pytest.mark.parametrize("url", ["{}/a", "{}/*", "simplecache::{}/a"])
@pytest.mark.parametrize("status", [201, 202, 204])
def test_a_success_that_is_not_the_file_is_tried_again_and_then_an_error(serve, status, url):
    server = serve({"a": TEXT}, meddle=always(status=status, body=b"page" * (status != 204)))
    with pytest.raises(ConnectionError, match=rf"answered {status}.*3 tries"):
        read(read_lines(url.format(server.url), retries=2))


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"RateLimit": '"api";r=0;t=12'}, 12),
        ({"RateLimit": '"day";r=5;t=200, "api"; r=0; t=12, "burst";r=0;t=2'}, 12),
        ({"RateLimit": '"api";r=0;t=12', "Retry-After": "3"}, 3),
        ({"RateLimit-Reset": "4"}, 4),
        ({"RateLimit": "soon"}, 0),
    ],
)
def test_a_spent_quota_is_waited_for(serve, delays, headers, seconds):
    server = serve({"a": b"x\n"}, meddle=first_gets({"status": 429, "extra": headers}))
    assert read(read_lines(f"{server.url}/a")) == ["x"]
    assert delays == [seconds]


def test_an_outage_that_is_long_over_does_not_end_the_run(serve, monkeypatch):
    monkeypatch.setattr(remote_file, "_STALE", 0)

    def fail_once(request):
        if request.name == "b" and len(server.gets("b")) == 1:
            request.status = 503

    server = serve({"a": TEXT, "b": b"end\n"}, meddle=fail_once)
    assert read(read_lines(f"{server.url}/{{a,b}}", retries=0)) == [*LINES, "end"]


def test_retries_are_checked_at_the_call_and_stay_out_of_a_state(tmp_path):
    with pytest.raises(ValueError, match="retries must be at least 0"):
        read_lines("unread", retries=-1)
    (tmp_path / "a").write_text("x\n")
    with read_lines(tmp_path / "a", retries=1).open() as run:
        state = run.state_dict()
    assert read(asyncpipe.read_lines(tmp_path / "a"), state=state) == ["x"]
