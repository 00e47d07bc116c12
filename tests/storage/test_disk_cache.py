"""The cache saves requests, keeps to its size, and never gives wrong bytes or stops a run."""

import contextlib
import errno
import gzip
import hashlib
import random
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from asyncpipe._storage import Storage, disk_cache

from .support import TEXT, always, content, first_gets
from .test_servers import HABITS

SIZE = 100_000


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def run(folder):
    """Read all that a pattern matches, as one run. Return the files, and the bytes fetched."""

    def run(server, pattern, *, order=list, window=10**9, **options):
        server.wait_for(lambda: not server.connections)
        server.sent = 0
        options |= {"cache_dir": folder, "allowance": lambda nbytes: min(nbytes, window)}
        with Storage(**options) as storage:
            entries = storage.find([pattern if "://" in pattern else f"{server.url}/{pattern}"])
            found = {entry: content(storage, entry) for entry in order(entries)}
        return [found[entry] for entry in entries], server.sent

    return run


def data_set(name, count):
    return {f"{name}{n:02}": random.Random(f"{name}{n}").randbytes(SIZE) for n in range(count)}


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def bytes_in(folder):
    return sum(path.stat().st_size for path in files_in(folder))


def damage(path, rng):
    data = path.read_bytes()
    at = rng.randrange(len(data) or 1)
    flipped = data[:at] + bytes(byte ^ 1 for byte in data[at : at + 1]) + data[at + 1 :]
    path.write_bytes(rng.choice([flipped, data[:at], bytes(len(data)), b""]))


@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz"])
@pytest.mark.parametrize("habits", HABITS)
def test_a_second_run_fetches_no_bytes_and_mends_holes(serve, run, folder, habits, name):
    text = b"x\n" * 1_500_000  # more than one extent, and quick to compress
    data = gzip.compress(text, 0) if name.endswith(".gz") else text
    server = serve({name: data}, **HABITS[habits])
    assert run(server, name, window=2_000_000)[0] == [data]
    server.requests = []
    assert run(server, name)[0] == [data]
    # Only a look at the start may be needed, where HEAD is refused or tells no length.
    assert [each.start for each in server.gets(name)] in ([], [0], [0, None])
    extents = [path for path in files_in(folder) if path.name != "usage"]
    assert len(data) == sum(path.stat().st_size for path in extents) and len(extents) > 1
    for path in extents[::2]:
        damage(path, random.Random(path.name))
    assert run(server, name, window=1_500_000)[0] == run(server, name)[0] == [data]


def test_only_what_is_missing_is_fetched(serve, run, folder):
    server = serve({"a": TEXT * 4})
    run(server, "a", window=1_000_000)
    lost = files_in(folder)[3]
    size = lost.stat().st_size
    lost.unlink()
    assert run(server, "a", window=1_000_000) == ([TEXT * 4], size)
    assert run(server, "a") == ([TEXT * 4], 0)


def test_large_extents_that_share_their_memory_keep_their_bytes(serve, run):
    server = serve({"a": (data := random.Random(0).randbytes(30_000_000))})
    assert run(server, "a") == ([data], len(data))
    assert run(server, "a") == ([data], 0)


def test_ranges_are_kept_as_they_were_fetched(serve, folder):
    server, spans = serve({"a": TEXT}), [(1000, 5000), (300_000, 300_010)]
    for expected in (4096 + 4010, 0):
        server.sent = 0
        with Storage(cache_dir=folder) as storage:
            ranges = storage.file(storage.entry(f"{server.url}/a")).open_ranges(wants_all=False)
            ranges.expect([spans])
            assert [ranges.read_at(a, b - a) for a, b in spans] == [TEXT[a:b] for a, b in spans]
        assert server.sent == expected


def test_a_second_epoch_asks_nothing(serve, folder):
    server = serve({"a": TEXT})
    with Storage() as storage:
        (entry,) = storage.find([f"{server.url}/a"])
    for _ in range(2):
        server.requests = []
        with Storage(cache_dir=folder) as storage:
            assert content(storage, entry) == TEXT
    assert not server.requests


def test_a_member_of_an_archive_on_a_server(serve, run, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a", TEXT * 20)
    server = serve({"all.zip": (tmp_path / "all.zip").read_bytes()})
    url, options = f"zip://a::{server.url}/all.zip", {"options": {"http": {"block_size": 4096}}}
    first, second = (run(server, url, **options) for _ in range(2))
    assert first[0] == second[0] == [TEXT * 20] and second[1] < first[1] / 100


def test_a_new_version_takes_the_place_of_the_old(serve, run, folder):
    server = serve({"a": TEXT})
    run(server, "a")
    server.files["a"] = TEXT.upper()
    assert run(server, "a") == ([TEXT.upper()], len(TEXT)) and bytes_in(folder) == len(TEXT)


@pytest.mark.parametrize("tag", [None, 'W/"same"'])
def test_a_date_identifies_a_version(serve, run, tag):
    server = serve({}, has_tags=False)
    for day, data in enumerate([b"old", b"new"], 1):
        headers = {"Last-Modified": f"Thu, 0{day} Jan 1970 00:00:00 GMT"}
        server.files["a"] = data
        server.meddle = always(extra=headers | ({"ETag": tag} if tag else {}))
        assert [run(server, "a"), run(server, "a")] == [([data], 3), ([data], 0)]


def test_an_object_with_no_tag_or_date_is_not_cached(serve, run, folder):
    server = serve({"a": b"old"}, has_tags=False)
    run(server, "a")
    server.files["a"] = b"new"
    assert run(server, "a")[0] == [b"new"] and not files_in(folder)


def test_a_cut_that_cannot_be_seen_is_not_kept_as_the_end(serve, run):
    server = serve({"a": TEXT}, has_ranges=False, framing="close")
    server.meddle = lambda request: request.method == "GET" and always(cut=1000)(request)
    assert run(server, "a")[0] == [TEXT[:1000]]
    server.meddle = first_gets()
    assert run(server, "a")[0] == [TEXT]


SIGNED = {
    "s3": "X-Amz-Algorithm=A&X-Amz-Credential={0}&X-Amz-Date={0}&X-Amz-Signature={0}",
    "s3 v2": "AWSAccessKeyId={0}&Expires={0}&Signature={0}&x-amz-security-token={0}",
    "gcs": "X-Goog-Credential={0}&X-Goog-Date={0}&X-Goog-Expires={0}&X-Goog-Signature={0}",
    "azure": "sv=2024&sp=r&st={0}&se={0}&skoid={0}&sig={0}",
    "cloudfront": "Policy={0}&Key-Pair-Id={0}&Signature={0}",
}


@pytest.mark.parametrize("query", SIGNED.values(), ids=SIGNED)
def test_a_url_that_is_signed_anew_hits_and_no_secret_is_stored(serve, run, folder, query):
    server = serve({"a": b"data"})
    run(server, f"a?id=1&{query.format('hush1')}")
    assert run(server, f"a?id=1&{query.format('hush2')}") == ([b"data"], 0)
    assert run(server, f"a?id=2&{query.format('hush2')}") == ([b"data"], 4)
    assert not any("hush" in f"{p.relative_to(folder)} {p.read_bytes()}" for p in files_in(folder))


def test_a_parameter_that_only_looks_like_part_of_a_signature_counts(serve, run):
    server = serve({"a": b"data"})
    assert [run(server, f"a?st={state}")[1] for state in ("CA", "NY", "CA")] == [4, 4, 0]


def test_an_extent_in_the_wrong_place_is_not_used(serve, run, folder):
    server = serve({"a": b"aaaa", "b": b"bbbb"}, has_tags=False)
    server.meddle = always(extra={"ETag": '"same"'})
    run(server, "{a,b}")
    one, other = files_in(folder)
    one.rename(other.parent / one.name), other.rename(one.parent / other.name)
    assert run(server, "{a,b}") == ([b"aaaa", b"bbbb"], 8)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_a_larger_data_set_gets_its_share_in_each_epoch(serve, run, folder, is_shuffled):
    server, rng, limit = serve(files := data_set("a", 20)), random.Random(0), 8 * SIZE
    order = (lambda entries: rng.sample(entries, len(entries))) if is_shuffled else list
    for epoch in range(4):
        found, fetched = run(server, "a{00..19}", order=order, cache_bytes=limit)
        assert found == list(files.values()) and 0.8 * limit < bytes_in(folder) <= limit
        assert fetched == 20 * SIZE - (bytes_in(folder) // SIZE * SIZE if epoch else 0)


def test_a_new_data_set_pushes_out_an_idle_one(serve, run, folder):
    server, limit = serve(data_set("a", 8) | data_set("b", 6)), 8 * SIZE
    run(server, "a{00..07}", cache_bytes=limit)
    assert [run(server, "b{00..05}", cache_bytes=limit)[1] for _ in range(2)] == [6 * SIZE, 0]
    assert bytes_in(folder) <= limit


def test_data_sets_that_are_read_together_do_not_push_each_other_out(serve, folder):
    def epoch():
        server.sent, options = 0, {"cache_dir": folder, "cache_bytes": 8 * SIZE}
        with Storage(**options) as one, Storage(**options) as other:
            a, b = (
                one.find([f"{server.url}/a{{00..09}}"]),
                other.find([f"{server.url}/b{{00..09}}"]),
            )
            for index in rng.sample(range(10), 10):
                content(one, a[index]), content(other, b[index])
        return server.sent

    server, rng = serve(data_set("a", 10) | data_set("b", 10)), random.Random(0)
    assert epoch() == 20 * SIZE
    assert max(epoch() for _ in range(3)) <= 14 * SIZE


def test_a_lower_limit_shrinks_the_folder_and_spares_other_files(serve, run, folder):
    server = serve(data_set("a", 10))
    run(server, "a{00..09}")
    (folder / "mine").write_text("keep")
    run(server, "a{00..09}", cache_bytes=3 * SIZE)
    assert bytes_in(folder) <= 3 * SIZE and (folder / "mine").read_text() == "keep"


@pytest.mark.parametrize("limit", [None, 10 * SIZE])
@pytest.mark.parametrize("trouble", ["full", "no folder"])
def test_a_disk_that_cannot_be_written_is_logged_once(
    serve, run, folder, monkeypatch, caplog, trouble, limit
):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(disk_cache.os, "replace", full) if trouble == "full" else folder.touch()
    server = serve(files := data_set("a", 3))
    for _ in range(2):
        assert run(server, "a{00..02}", cache_bytes=limit) == (list(files.values()), 3 * SIZE)
    assert ["cache_dir" in record.getMessage() for record in caplog.records] == [True]
    assert bytes_in(folder) < 100


def test_what_a_killed_process_left_is_removed(serve, run, folder, monkeypatch):
    server = serve({"a": b"data"})
    run(server, "a")
    (left := files_in(folder)[0].with_name("0" * 32)).write_bytes(b"da")
    monkeypatch.setattr(disk_cache, "_ABANDONED_AFTER", -60)
    assert run(server, "a") == ([b"data"], 0) and not left.exists()


@pytest.mark.parametrize("limit", [0, 800_000], ids=["no limit", "limit"])
def test_four_processes_share_a_folder_through_kills_damage_and_a_full_disk(serve, folder, limit):
    def start():
        arguments = [f"{server.url}/{{0..3}}", str(folder), str(limit), str(rng.random())]
        process = subprocess.Popen(
            [sys.executable, "-W", "error", "-m", "tests.storage.cache_reader", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=Path(__file__).parents[2],
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    def answers(processes, order, meanwhile=lambda: None):
        for process in processes:
            print(order, file=process.stdin, flush=True)
        meanwhile()
        return {process.stdout.readline().strip() for process in processes}

    def vandalize():
        with contextlib.suppress(OSError):  # the readers remove files too
            for path in files_in(folder):
                if (fate := rng.random()) < 0.2:
                    damage(path, rng) if fate < 0.1 else path.unlink()

    rng = random.Random(limit)
    files = {str(number): rng.randbytes(300_000) for number in range(4)}
    server, expected = serve(files), {hashlib.sha256(b"".join(files.values())).hexdigest()}
    with contextlib.ExitStack() as stack:
        processes = [start() for _ in range(4)]
        for step in range(10):
            assert answers(processes, "read", vandalize) == expected
            if step in (2, 5):
                shutil.rmtree(folder)
                victim = processes.pop(0)
                assert answers([victim], "hang").pop().startswith("hanging")
                assert answers(processes, "read", victim.kill) == expected
                processes.append(start())
        server.sent = 0
        assert answers(processes, "read") == expected
    assert server.sent < 4 * 1_200_000, "the cache has given nothing"
    assert bytes_in(folder) <= 1.5 * (limit or 4 * 1_200_000)
