"""File systems other than the web's: those of other packages, and chains."""

import io
import zipfile

import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.asyn import AsyncFileSystem
from fsspec.spec import AbstractBufferedFile

from asyncpipe import list_files, read_lines, read_parquet
from asyncpipe._storage import Storage

from .support import LINES, TEXT, TIGHT, content, first_gets, read, state_after


class Bucket:
    """What both file systems below serve. `meddle` runs before each read."""

    def __init__(self):
        self.files, self.sent, self.meddle = {"b/a": TEXT}, 0, lambda start: None

    def info(self, path):
        if path not in self.files and path != "b":
            raise FileNotFoundError(path)
        data = self.files.get(path, b"")
        kind = "directory" if path == "b" else "file"
        return {"name": path, "size": len(data), "type": kind, "etag": hash(data)}

    def read(self, path, start, end):
        self.meddle(start)
        self.sent += len(data := self.files[path][start:end])
        return data


@pytest.fixture(params=["blocking", "asynchronous"])
def bucket(request):
    bucket = Bucket()

    class Blocking(fsspec.AbstractFileSystem):
        protocol = "bucket"

        def ls(self, path, **options):
            return list(map(bucket.info, bucket.files))

        def info(self, path, **options):
            return bucket.info(self._strip_protocol(path))

        def cat_file(self, path, start, end):
            return bucket.read(path, start, end)

        def _open(self, path, **options):
            return Blocks(self, path, block_size=100_000)

    class Blocks(AbstractBufferedFile):
        def _fetch_range(self, start, end):
            return bucket.read(self.path, start, end)

    class Asynchronous(AsyncFileSystem):
        protocol = "bucket"

        async def _ls(self, path, **options):
            return list(map(bucket.info, bucket.files))

        async def _info(self, path, **options):
            return bucket.info(path)

        async def _cat_file(self, path, start, end):
            return bucket.read(path, start, end)

    kind = Blocking if request.param == "blocking" else Asynchronous
    fsspec.register_implementation("bucket", kind, clobber=True)
    return bucket


@pytest.mark.parametrize("name", ["a", "*"])
def test_reading_and_resuming_through_failures(bucket, name):
    def fail_once(start):
        if start not in failed:
            failed.add(start)
            raise ConnectionResetError

    failed, bucket.meddle = set(), fail_once
    pipe = read_lines(f"bucket://b/{name}")
    first, state = state_after(pipe, 5000, **TIGHT)
    assert first + read(pipe, state=state) == LINES


def test_a_change_while_reading_is_an_error(bucket):
    bucket.meddle = lambda start: start and bucket.files.update({"b/a": TEXT.upper()})
    with pytest.raises(OSError, match="changed while"):
        read(read_lines("bucket://b/a"))


@pytest.mark.parametrize("name", ["a", "*"])
def test_a_small_file_that_grows_before_its_read_is_not_cut_short(bucket, name):
    bucket.files["b/a"] = b"1\n"
    bucket.meddle = lambda start: bucket.files.update({"b/a": b"12\n"})
    with pytest.raises(OSError, match="changed while"):
        read(read_lines(f"bucket://b/{name}"))


def test_a_listing_that_fails_is_tried_again_and_then_an_error(bucket, monkeypatch):
    def fail(path):
        if path == "b/a" and (failures := failures_left.pop()):
            raise ConnectionResetError(failures)
        return info(path)

    info, failures_left = bucket.info, [0, 1, 2, 3, 4]
    monkeypatch.setattr(bucket, "info", fail)
    with pytest.raises(ConnectionError):
        read(list_files("bucket://b/*", retries=1))
    assert read(list_files("bucket://b/*", retries=2)) == ["bucket://b/a"]


def test_a_second_run_reads_from_the_cache(bucket, tmp_path):
    for data, fetched in [(TEXT, len(TEXT)), (TEXT, 0), (TEXT.upper(), len(TEXT))]:
        bucket.files["b/a"], bucket.sent = data, 0
        with Storage(cache_dir=tmp_path) as storage:
            assert content(storage, storage.entry("bucket://b/a")) == data
        assert bucket.sent == fetched


def test_an_error_keeps_its_type_unless_it_holds_a_secret(bucket):
    class QuotaError(OSError):
        pass

    def refuse(start):
        raise QuotaError("no more for hunter22")

    bucket.meddle = refuse
    with pytest.raises(QuotaError):
        read(read_lines("bucket://b/a"))
    with pytest.raises(OSError, match=r"QuotaError: no more for \*\*\*") as caught:
        read(read_lines("bucket://b/a", storage_options={"token": "hunter22"}))
    assert caught.value.__context__ is None


@pytest.mark.parametrize(("name", "error"), [("/c", FileNotFoundError), ("", IsADirectoryError)])
def test_what_is_no_file_is_an_error(bucket, name, error):
    with pytest.raises(error):
        read(read_lines(f"bucket://b{name}"))


def test_parquet_fetches_only_the_wanted_column(bucket):
    table = pa.table({"x": LINES, "y": LINES, "z": LINES})
    pq.write_table(table, buffer := io.BytesIO(), row_group_size=500)
    bucket.files["b/a"] = data = buffer.getvalue()
    assert [row["y"] for row in read_parquet("bucket://b/a", columns=["y"])] == LINES
    assert bucket.sent < 1.1 * len(data) / 3


def test_parquet_takes_a_folder_of_a_store(bucket):
    pq.write_table(pa.table({"n": [1]}), buffer := io.BytesIO())
    bucket.files = {"b/a": buffer.getvalue(), "b/_SUCCESS": b""}
    assert read(read_parquet("bucket://b")) == read(read_parquet("bucket://b/")) == [{"n": 1}]


@pytest.mark.parametrize("bucket", ["blocking"], indirect=True)
def test_parquet_of_no_known_size_is_not_taken_for_empty(bucket, monkeypatch):
    info = bucket.info
    monkeypatch.setattr(bucket, "info", lambda path: {**info(path), "size": None})
    with pytest.raises(OSError, match="needs to seek"):
        read(read_parquet("bucket://b/a"))


def test_an_archive_on_a_server_is_read_through_failures(serve):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("a", TEXT)
        archive.writestr("b", "end")
    server = serve({"all.zip": buffer.getvalue()}, meddle=first_gets({"status": 503}, {"cut": 9}))
    assert read(read_lines(f"zip://*::{server.url}/all.zip")) == [*LINES, "end"]
