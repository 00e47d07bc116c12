"""A local glob matches what the `glob` module does, but never leaves out what it cannot read."""

import errno
import glob
import itertools
import os
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import list_files, read_lines, read_parquet
from asyncpipe._storage import Storage, local_file

from .support import read


@pytest.fixture
def tree(tmp_path, monkeypatch):
    for name in ["a.txt", ".h.txt", "x/a.txt", "x/b", "x/y/a.txt", ".d/a.txt", "x/.d/b", "xy/b"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(name)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_matches_are_those_of_the_glob_module(tree):
    if sys.platform != "win32":  # where a link takes a privilege
        (tree / "link").symlink_to("x")
        (tree / "x" / "to.txt").symlink_to("a.txt")
    segments = ["*", "**", ".*", "x", "x**", "?", "*.txt", "a.txt", "[a-x]", ".", ""]
    for parts in itertools.chain(*(itertools.product(segments, repeat=n) for n in (1, 2, 3))):
        pattern = os.path.join(*parts)
        if not glob.has_magic(pattern):
            continue
        expected = sorted(filter(os.path.isfile, set(glob.glob(pattern, recursive=True))))
        try:
            found = [entry.url for entry in Storage().find([pattern])]
        except FileNotFoundError:
            found = []
        assert found == expected, pattern


@pytest.mark.parametrize("code", [errno.EACCES, errno.EMFILE, errno.EIO])
@pytest.mark.parametrize("pattern", ["*/*.txt", "**/*.txt", "x/*", "*/a.txt", "{x,xy}/*"])
def test_a_folder_that_cannot_be_read_is_an_error(tree, monkeypatch, pattern, code):
    """The failure is made up, since no folder is closed to the superuser."""

    def failing(call, inside):
        def guarded(path, **options):
            if os.fspath(path).startswith(inside):
                raise OSError(code, os.strerror(code), path)
            return call(path, **options)

        return guarded

    monkeypatch.setattr(os, "scandir", failing(os.scandir, "x"))
    monkeypatch.setattr(os, "lstat", failing(os.lstat, f"x{os.sep}"))
    with pytest.raises(OSError) as caught:
        read(list_files(pattern))
    assert caught.value.errno == code


@pytest.mark.parametrize("left", [0, 100])
def test_a_table_that_shrinks_after_the_listing_is_not_bad_input(tmp_path, left):
    for name in "ab":
        pq.write_table(pa.table({"n": range(100_000)}), tmp_path / name, row_group_size=1000)
    with read_parquet(tmp_path / "*", on_error="skip").open(max_buffer_bytes=100_000) as run:
        next(run)
        os.truncate(tmp_path / "b", left)
        with pytest.raises(OSError, match="changed while"):
            list(run)


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be replaced there")
def test_an_open_file_outlasts_its_replacement(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    (tmp_path / "b").write_bytes(b"newer")
    stream = local_file(tmp_path / "a").open()
    (tmp_path / "b").replace(tmp_path / "a")
    assert [stream.read(2), stream.read(9), stream.read(9)] == [b"ol", b"d", b""]
    stream.close()


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_file_whose_size_means_nothing_is_read_whole():
    assert read(read_lines("/proc/self/status"))[0].startswith("Name:")
