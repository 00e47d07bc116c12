"""Braces, listings, and what a state knows of files on a server."""

import sys
import tracemalloc
import zipfile

import pytest

from asyncpipe import CheckpointError, list_files, read_lines
from asyncpipe._storage import Storage

from .support import always, read, state_after


def names(tmp_path, pattern):
    return [path.removeprefix(f"{tmp_path}/") for path in list_files(f"{tmp_path}/{pattern}")]


def touch(tmp_path, *paths):
    for path in paths:
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).touch()


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("data-{000..009}.tar", [f"data-00{n}.tar" for n in range(10)]),
        ("{9..11}", ["9", "10", "11"]),
        ("{10..08}", ["10", "09", "08"]),
        ("{b,a}{1..2}", ["b1", "b2", "a1", "a2"]),
        ("x{,y,{1..2}z}", ["x", "xy", "x1z", "x2z"]),
        ("{,}" + "{1..1}" * 100, ["1" * 100] * 2),
        ("{id}-{{a,b}", ["{id}-{a", "{id}-{b"]),
    ],
)
def test_braces_expand_in_the_order_written(tmp_path, pattern, expected):
    touch(tmp_path, *expected)
    assert names(tmp_path, pattern) == expected


def test_braces_hold_globs_and_expand_only_as_the_last_resort(tmp_path):
    touch(tmp_path, "val/a.csv", "train/b.csv", "train/a.csv")
    assert names(tmp_path, "{val,train}/*.csv") == ["val/a.csv", "train/a.csv", "train/b.csv"]
    with pytest.raises(FileNotFoundError, match="test"):
        names(tmp_path, "{val,test}/*.csv")
    touch(tmp_path, "{val,train}/a.csv")
    assert names(tmp_path, "{val,train}/*.csv") == ["{val,train}/a.csv"]
    assert names(tmp_path, "{val,train}/a.csv") == ["{val,train}/a.csv"]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("{0..999999999}", "more than 10,000,000 names"),
        ("{0..9999999}" * 20, "more than 10,000,000 names"),
        ("{" + "{0..9999999}," * 100 + "}", "more than 10,000,000 names"),
        ("{0..9999999}" + "x" * 2000, "characters"),
        ("{a," * 1200 + "}" * 1200, "deep"),
    ],
    ids=range(5),
)
def test_a_pattern_that_would_fill_memory_is_refused(tmp_path, pattern, cause):
    with pytest.raises(ValueError, match=cause):
        names(tmp_path, pattern)


def test_a_file_may_be_named_like_a_huge_range(tmp_path):
    touch(tmp_path, name := "log{1700000000..1800000000}")
    assert names(tmp_path, name) == [name]


def test_braces_in_a_url_but_not_in_its_query(serve):
    server = serve({"a0": b"0", "a1": b"1"})
    urls = read(list_files(f"{server.url}/a{{0..1}}?q={{x,y}}"))
    assert urls == [f"{server.url}/a{n}?q={{x,y}}" for n in (0, 1)]
    server.files["a{0..1}"] = b"itself"
    assert read(read_lines(f"{server.url}/a{{0..1}}")) == ["itself"]


@pytest.mark.parametrize("reader", [read_lines, list_files])
def test_a_missing_url_is_an_error_in_its_turn(serve, reader):
    server, found = serve({"0": b"x", "2": b"y"}), []
    with pytest.raises(FileNotFoundError, match=f"{server.url}/1"):
        found.extend(reader(f"{server.url}/{{0..2}}"))
    assert len(found) == 1


@pytest.mark.parametrize("reader", [read_lines, list_files])
def test_neither_the_first_record_nor_a_state_waits_for_other_files(serve, reader):
    server = serve({"0": b"x\n"})
    server.meddle = lambda request: request.name != "0" and always(stall=-1)(request)
    taken, _ = state_after(reader([f"{server.url}/{n}" for n in range(2000)]), 1)
    assert taken in (["x"], [f"{server.url}/0"])
    server.wait_for(lambda: not server.connections)
    assert len(server.requests) < 40


def test_a_resume_checks_the_known_sizes_many_at_once(serve):
    server = serve({str(n): b"x\n" for n in range(300)})
    pipe = read_lines([f"{server.url}/{n}" for n in range(300)])
    _, state = state_after(pipe.take(50), 50)
    server.wait_for(lambda: not server.connections)
    server.requests = []

    def heads():
        return [int(request.name) for request in server.requests if request.method == "HEAD"]

    server.meddle = lambda request: server.changed.wait_for(lambda: len(heads()) >= 20, 30)
    assert read(pipe.take(50), state=state) == []
    assert set(range(50)) <= set(heads()) and len(heads()) < 150


@pytest.mark.parametrize("pattern", ["d/*.txt", "d/{a,b,c}.txt"])
def test_a_file_of_another_size_is_noticed_on_resume(serve, pattern):
    server = serve({f"d/{name}.txt": b"1\n2\n" for name in "abc"})
    pipe = read_lines(f"{server.url}/{pattern}")
    first, state = state_after(pipe, 3)
    assert first + read(pipe, state=state) == ["1", "2"] * 3
    server.files["d/a.txt"] = b"1\n"
    with pytest.raises(CheckpointError, match=r"size of a\.txt was 4 and is now 2"):
        read(pipe, state=state)


def test_a_state_moves_between_a_server_and_a_copy(serve, tmp_path):
    server = serve({"a": b"1\n2\n", "b": b"3\n"})
    for name, data in server.files.items():
        (tmp_path / name).write_bytes(data)
    pipes = [read_lines(f"{server.url}/{{a,b}}"), read_lines(tmp_path / "*")]
    for saved, resumed in (pipes, pipes[::-1]):
        assert read(resumed, state=state_after(saved, 1)[1]) == ["2", "3"]


def test_a_listing_is_fresh_each_run(serve):
    server = serve({"a": b"1"})
    pipe = read_lines(f"{server.url}/*", storage_options={"use_listings_cache": True})
    first, state = state_after(pipe, 1)
    server.files["b"] = b"2"
    assert (first, read(pipe)) == (["1"], ["1", "2"])
    with pytest.raises(CheckpointError, match="number of files was 1 and is now 2"):
        read(pipe, state=state)


def test_a_folder_that_cannot_be_listed_is_not_taken_for_empty(serve):
    server = serve({"x/a": b"1", "y/b": b"2"})
    server.meddle = lambda request: request.name == "y/" and always(cut=-1)(request)
    with pytest.raises(ConnectionError):
        read(read_lines(f"{server.url}/*/*", retries=1))
    server.requests = []
    server.meddle = lambda request: len(server.gets("y/")) == 1 and always(status=503)(request)
    assert read(read_lines(f"{server.url}/*/*")) == ["1", "2"]


INDEX = """
<a href="?C=N;O=D">Name</a> <a href="?C=M&amp;O=A">Date</a> <a href="#top">Top</a>
<a href="../">Up</a> <a href="/">Home</a> <a href="./">Here</a> <a href="mailto:me@example.org">
<A HREF=./a.txt>a</A> <a href="b&amp;c.txt#top">b</a> <a href=' /d/d%20e.txt '>d</a>
<a href="a.txt?preview">a</a> <a href="f.txt?raw=1&amp;v=2">f</a> <a href="sub/?C=N">sub</a>
<a href="//HOST/d/g.txt">g</a> http://HOST/d/h.txt <a href="../other/x.txt">x</a>
<!-- <a href="gone.txt"> --> <a href="http://[">broken</a>
"""


@pytest.mark.parametrize("chain", ["", "simplecache::"])
def test_the_links_of_an_index_are_resolved_as_a_browser_does(serve, chain):
    names = ["a.txt", "b&c.txt", "d e.txt", "f.txt", "g.txt", "h.txt", "sub/i.txt"]
    server = serve({f"d/{name}": name.encode() for name in names})
    server.files["d/"] = INDEX.replace("HOST", server.url.removeprefix("http://")).encode()
    folder = f"{chain}{server.url}/d"
    assert read(read_lines(f"{folder}/**")) == names
    assert read(read_lines(f"{folder}/*")) == names[:-1]
    assert read(list_files(f"{folder}/d *")) == [f"{folder}/d%20e.txt"]
    assert read(list_files(f"{folder}/f*")) == [f"{folder}/f.txt?raw=1&v=2"]


def test_an_index_with_a_base_and_a_query(serve):
    server = serve({"d/": b'<base href="/d/sub/"><a href="a">', "d/sub/a": b"x"})
    assert read(list_files(f"{server.url}/d/*/*?key=1")) == [f"{server.url}/d/sub/a?key=1"]
    assert {each.target for each in server.requests if each.is_listing} == {"/d/?key=1"}


def test_a_folder_that_cannot_match_is_not_listed(serve):
    server = serve({"a/x/1": b"1", "a/y/2": b"2", "b/x/3": b"3"})
    assert read(read_lines(f"{server.url}/a*/x/*")) == ["1"]
    assert [each.name for each in server.requests if each.is_listing] == ["", "a/", "a/x/"]


def test_names_are_written_out_only_as_far_as_they_exist(tmp_path):
    touch(tmp_path, "x0.txt", "x1.txt")
    tracemalloc.start()
    try:
        with pytest.raises(FileNotFoundError, match=r"x2\.txt"):
            Storage().find([f"{tmp_path}/x{{0..9999998}}.txt"])
        assert tracemalloc.get_traced_memory()[1] < 50_000_000  # all the names take 1.4 GB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("cycle_length", [1, 3])
def test_the_index_of_an_archive_is_not_read_for_each_member(tmp_path, monkeypatch, cycle_length):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for number in range(100):
            archive.writestr(f"{number:03}", f"{number}\n")
    opened, open_zip = [], zipfile.ZipFile
    monkeypatch.setattr(zipfile, "ZipFile", lambda *a, **k: opened.append(1) or open_zip(*a, **k))
    pipe = read_lines(f"zip://*::{tmp_path}/all.zip", cycle_length=cycle_length)
    assert read(pipe) == list(map(str, range(100)))
    assert len(opened) <= 1 + cycle_length


@pytest.mark.parametrize(
    ("url", "package", "extra"),
    [
        ("https://127.0.0.1/a", "aiohttp", "http"),
        ("s3://bucket/*", "s3fs", "s3"),
        ("zip://a::gs://bucket/a.zip", "gcsfs", "gcs"),
        ("hf://datasets/a/b/c", "huggingface_hub", "hf"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, url, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ModuleNotFoundError, match=rf"{package}.*asyncpipe\[{extra}\]"):
        read(read_lines(url))
