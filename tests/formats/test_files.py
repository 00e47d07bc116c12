import zipfile

import fsspec
import pytest

from asyncpipe import list_files, read_lines, read_tfrecord
from asyncpipe.formats import TFRecordWriter


def test_each_glob_is_sorted_and_the_list_keeps_its_order(write, tmp_path):
    b, a, z, deep = (str(write("", name)) for name in ("b.txt", "a.txt", "z.csv", "d.txt/c.txt"))
    assert list(list_files([tmp_path / "*.csv", f"{tmp_path}/?.txt"])) == [z, a, b]
    assert list(list_files(tmp_path / "**" / "*.txt")) == [a, b, deep]


def test_a_path_that_exists_is_not_a_glob(write, tmp_path):
    write("glob\n", "a1.txt")
    literal = write("literal\n", "a[1].txt")
    write("inside\n", "résumés [2024]/x.txt")
    assert list(read_lines(literal)) == ["literal"]
    assert list(read_lines(tmp_path / "a[12].txt")) == ["glob"]
    assert list(read_lines(tmp_path / "résumés [2024]" / "*.txt")) == ["inside"]


@pytest.mark.parametrize("name", ["missing.txt", "*.missing"])
@pytest.mark.parametrize("on_error", ["raise", "skip"])
def test_no_match_is_an_error(tmp_path, name, on_error):
    with pytest.raises(FileNotFoundError, match="missing"):
        list(read_lines(tmp_path / name, on_error=on_error))


def test_a_folder_is_refused_with_a_hint(tmp_path):
    with pytest.raises(IsADirectoryError, match="glob"):
        list(read_lines(tmp_path))


@pytest.mark.parametrize(("bad", "error"), [(3, TypeError), ([b"a"], TypeError), ([], ValueError)])
def test_bad_patterns_are_refused_at_the_call(bad, error):
    with pytest.raises(error, match="patterns must"):
        read_lines(bad)


def test_urls_can_be_written_listed_and_read(tmp_path):
    folder = f"memory://{tmp_path.name}"
    for name in "ba":
        with TFRecordWriter(f"{folder}/{name}.gz") as writer:
            writer.write(name.encode())
    urls = list(list_files(f"{folder}/*.gz"))
    assert list(read_tfrecord(urls)) == list(read_tfrecord(f"{folder}/*.gz")) == [b"a", b"b"]
    fsspec.filesystem("memory").rm(folder, recursive=True)


def test_files_in_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("b.txt", "2\n")
        archive.writestr("a.txt", "1\n")
    urls = list(list_files(f"zip://*.txt::{tmp_path}/all.zip"))
    assert urls == [f"zip://{name}.txt::{tmp_path}/all.zip" for name in "ab"]
    assert list(read_lines(urls)) == ["1", "2"]
