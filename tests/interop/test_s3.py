"""Reading from moto's S3 server, and from a faulty one, on loopback and with made-up keys."""

import gzip
import io
import socket
import subprocess
import sys
import time

import anyio
import boto3
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from asyncpipe import CheckpointError, list_files, read_lines, read_parquet, read_tfrecord
from asyncpipe.formats import TFRecordWriter

from ..helpers import until
from ..storage.server import Server
from ..storage.support import (
    LINES,
    TEXT,
    always,
    first_gets,
    only_loopback,
    read,
    state_after,
)

KEYS = {"key": "made-up-key", "secret": "made-up-secret"}


@pytest.fixture(scope="module", autouse=True)
def nowhere_else():
    with pytest.MonkeyPatch.context() as patch, only_loopback():
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_ACCESS_KEY_ID", KEYS["key"])
        patch.setenv("AWS_SECRET_ACCESS_KEY", KEYS["secret"])
        yield


@pytest.fixture(scope="module")
def endpoint(nowhere_else):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                assert process.poll() is None
                time.sleep(0.05)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def client(endpoint):
    client = boto3.client("s3", endpoint_url=endpoint)
    client.create_bucket(Bucket="data")
    yield client
    client.close()


@pytest.fixture
def put(client):
    return lambda key, body, **more: client.put_object(Bucket="data", Key=key, Body=body, **more)


@pytest.fixture
def s3(endpoint):
    return {"storage_options": {"endpoint_url": endpoint, **KEYS}}


def test_a_listing_of_more_than_one_page(put, s3):
    for number in range(1010):  # a page has 1,000
        put(f"many/{number:04}", b"%d\n" % number)
    urls = [f"s3://data/many/{number:04}" for number in range(1010)]
    assert read(list_files("s3://data/many/*", **s3)) == urls
    pipe = read_lines("s3://data/many/{0000..0299}", cycle_length=128, **s3)
    assert read(pipe, max_buffer_bytes=32 << 20) == list(map(str, range(300)))


def test_a_file_that_is_added_between_two_runs_is_seen(put, s3):
    put("growing/a", b"1")
    pipe = read_lines("s3://data/growing/*", **s3)
    first, state = state_after(pipe, 1)
    put("growing/b", b"2")
    assert (first, read(pipe)) == (["1"], ["1", "2"])
    with pytest.raises(CheckpointError, match="number of files"):
        read(pipe, state=state)


@pytest.mark.parametrize("name", ["a.txt", "a.txt.gz", "labelled.txt.gz"])
def test_records_and_resume_by_name_and_by_signed_url(client, put, s3, name):
    label = {"ContentEncoding": "gzip"} if "labelled" in name else {}
    put(name, gzip.compress(TEXT * 3, 1) if ".gz" in name else TEXT * 3, **label)
    put("empty", b"")
    pipe = read_lines(["s3://data/empty", f"s3://data/{name}"], **s3)
    first, state = state_after(pipe, 17_000)
    assert first + read(pipe, state=state) == LINES * 3

    where = {"Bucket": "data", "Key": name}
    old, new = (client.generate_presigned_url("get_object", where, life) for life in (600, 900))
    first, state = state_after(read_lines(old), 17_000)
    assert old != new and first + read(read_lines(new), state=state) == LINES * 3


def test_parquet_and_tfrecords(put, s3):
    pq.write_table(pa.table({"a": LINES, "b": LINES}), file := io.BytesIO(), row_group_size=1000)
    put("table", file.getvalue())
    assert read(read_parquet("s3://data/table", columns=["b"], **s3)) == [{"b": b} for b in LINES]
    with TFRecordWriter("s3://data/written.gz", **s3) as writer:
        writer.write(b"record")
    assert read(read_tfrecord("s3://data/written.*", **s3)) == [b"record"]


def test_a_partitioned_folder(put, s3):
    pq.write_table(pa.table({"n": [1]}), file := io.BytesIO())
    for key in ("sales.parquet/k=a%2Fb/0", "sales.parquet/k=c/0", "sales.parquet.old/k=d/0"):
        put(key, file.getvalue())
    for marker in ("sales.parquet/_SUCCESS", "sales.parquet/k=c/"):
        put(marker, b"")
    for folder in ("s3://data/sales.parquet", "s3://data/sales.parquet/"):
        assert read(read_parquet(folder, **s3)) == [{"n": 1, "k": "a/b"}, {"n": 1, "k": "c"}]


def test_an_object_that_is_replaced_is_not_spliced(put, s3):
    put("live", TEXT * 4)
    with read_lines("s3://data/live", **s3).open(max_buffer_bytes=1_000_000) as run:
        found = [next(run)]
        put("live", TEXT.upper() * 4)
        with pytest.raises(OSError, match="changed while"):
            found.extend(run)
    assert found == (LINES * 4)[: len(found)]


def test_an_older_version(client, s3):
    client.create_bucket(Bucket="kept")
    client.put_bucket_versioning(Bucket="kept", VersioningConfiguration={"Status": "Enabled"})
    old, _ = (client.put_object(Bucket="kept", Key="a", Body=each) for each in (b"old", b"new"))
    urls = ["s3://kept/a", f"s3://kept/a?versionId={old['VersionId']}"]
    assert read(read_lines(urls, **s3)) == ["new", "old"]


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("data/no", FileNotFoundError),
        ("data/no/*", FileNotFoundError),
        ("no-bucket/a", FileNotFoundError),
        ("data/folder", IsADirectoryError),
        ("data", IsADirectoryError),
    ],
)
def test_what_is_no_file(put, s3, name, error):
    put("folder/a", b"")
    with pytest.raises(error):
        read(read_lines(f"s3://{name}", **s3))


@pytest.fixture
def faulty():
    """Getting an object is plain HTTP, so the server of the light tests can play S3."""
    with Server({"data/a": TEXT}).running() as server:
        yield server, {"storage_options": {"endpoint_url": server.url, **KEYS}}


def test_faults_are_retried_from_the_byte_reached(faulty):
    server, s3 = faulty
    server.meddle = first_gets({"status": 503}, {"cut": -1}, {"cut": 1001})
    assert read(read_lines("s3://data/a", **s3)) == LINES
    assert 1001 in [request.start for request in server.requests]


@pytest.mark.parametrize("name", ["a", "*"])
@pytest.mark.parametrize(("status", "error"), [(503, ConnectionError), (403, PermissionError)])
def test_the_error_says_what_the_server_said(faulty, name, status, error):
    server, s3 = faulty
    server.meddle = always(status=status)
    with pytest.raises(error, match=f"{status}|Forbidden"):
        read(read_lines(f"s3://data/{name}", retries=1, **s3))
    assert name == "*" or len(server.requests) == (2 if status == 503 else 1)


async def test_leaving_a_stalled_download_leaves_no_socket(faulty, caplog):
    server, s3 = faulty
    server.meddle = always(stall=1000)
    async with anyio.create_task_group() as group:
        group.start_soon(read_lines("s3://data/a", **s3).to_list)
        await until(lambda: server.stalled)
        group.cancel_scope.cancel()
    assert not caplog.records
    server.wait_for(lambda: not server.connections)
