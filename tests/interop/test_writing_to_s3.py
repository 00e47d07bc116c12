"""Writing to moto's S3 server, on loopback and with made-up keys, through faults and kills."""

import itertools
import json
import logging
import subprocess
import sys
import threading

import boto3
import pytest
import s3fs
from moto.server import create_backend_app
from werkzeug.serving import make_server

import asyncpipe
from asyncpipe._storage import retry_policy

from ..helpers import notes
from ..storage.support import only_loopback
from ..writer.support import failure, numbers_in, rows, write

KEYS = {"key": "made-up-key", "secret": "made-up-secret"}
PART_BYTES = 5 * 1024 * 1024  # the least that S3 allows


class Store:
    """moto behind `fault(method, path, query)`, which may give a status to answer with instead.

    With a negative one, moto does the request first: only the answer is lost.
    """

    def __init__(self):
        self._moto = create_backend_app("s3")
        self.fault = lambda *request: None
        self.server = make_server("127.0.0.1", 0, self._answer)
        endpoint = f"http://127.0.0.1:{self.server.port}"
        self.client = boto3.client("s3", endpoint_url=endpoint)
        self.options = {**KEYS, "endpoint_url": endpoint, "default_block_size": PART_BYTES}
        self.options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}  # so ours are tested
        self._buckets = (f"bucket{number}" for number in itertools.count())

    def _answer(self, environ, start_response):
        request = (environ[name] for name in ("REQUEST_METHOD", "PATH_INFO", "QUERY_STRING"))
        if (status := self.fault(*request)) is None:
            return self._moto(environ, start_response)
        if status < 0:
            list(self._moto(environ, lambda *_: None))
        else:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        start_response(f"{abs(status)} Fault", [])
        code = "AccessDenied" if abs(status) == 403 else "InternalError"
        return [f"<Error><Code>{code}</Code><Message>{KEYS['secret']}</Message></Error>".encode()]

    def new_bucket(self):
        self.fault, self.bucket = lambda *request: None, next(self._buckets)
        self.client.create_bucket(Bucket=self.bucket)
        return f"s3://{self.bucket}"

    def objects(self):
        listed = self.client.list_objects_v2(Bucket=self.bucket).get("Contents", [])
        return {each["Key"]: each["ETag"] for each in listed}

    def uploads(self):
        listed = self.client.list_multipart_uploads(Bucket=self.bucket).get("Uploads", [])
        return [each["Key"] for each in listed]


@pytest.fixture(scope="module")
def store():
    with pytest.MonkeyPatch.context() as patch, only_loopback():
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_ACCESS_KEY_ID", KEYS["key"])
        patch.setenv("AWS_SECRET_ACCESS_KEY", KEYS["secret"])
        patch.setenv("MOTO_S3_DEFAULT_KEY_BUFFER_SIZE", "100000000")  # or it keeps files open
        patch.setattr(retry_policy, "_FIRST_DELAY", 0.0001)
        patch.setattr(logging.getLogger("werkzeug"), "disabled", True)
        store = Store()
        (thread := threading.Thread(target=store.server.serve_forever, args=[0.01])).start()
        yield store
        store.client.close()
        store.server.shutdown()
        thread.join()
        store.server.server_close()
        s3fs.S3FileSystem.clear_instance_cache()


def visible(objects):
    return {key: tag for key, tag in objects.items() if "/." not in key}


def small_job(store, root, ending, partition):
    items = [{"n": 0}, failure(1), *rows([2, 3])]
    options = {"max_items": 2, "partition": partition, "storage_options": store.options}
    return asyncpipe.source(items).writer(f"{root}/out/part-*.{ending}", **options)


def check_small_job(store, root, ending, partition):
    pattern = f"{root}/out/{'*/' * bool(partition)}part-*.{ending}"
    assert sorted(numbers_in(pattern, storage_options=store.options)) == [0, 2, 3]
    failures = asyncpipe.read_jsonl(f"{root}/out/_failures/*", storage_options=store.options)
    assert [each["item"] for each in failures] == [1]
    assert len(store.objects()) == len(visible(store.objects())) + 1, "only the state is hidden"


def test_a_stop_at_any_request_that_changes_the_store_loses_and_doubles_nothing(store):
    ending, partition = "parquet", lambda row: f"odd=[{row['n'] % 2}]"  # which is no glob
    for allowed in itertools.count():
        root, changes = store.new_bucket(), itertools.count()

        def refuse_from_then_on(method, *_, changes=changes, allowed=allowed):
            return 403 if method not in ("GET", "HEAD") and next(changes) >= allowed else None

        store.fault = refuse_from_then_on
        try:
            write(writer := small_job(store, root, ending, partition))
        except PermissionError as error:
            assert f"{root}/out/" in str(error)
            assert allowed < 2 or "reached the item" in notes(error)
            assert KEYS["secret"] not in f"{error} {notes(error)} {error.__context__}"
        else:
            break
        seen, store.fault = visible(store.objects()), lambda *request: None
        write(writer)
        assert seen.items() <= store.objects().items()
        check_small_job(store, root, ending, partition)
    assert allowed >= 12


@pytest.mark.parametrize("status", [500, -500], ids=["refused", "answer lost"])
def test_every_request_is_tried_again(store, status):
    root, tries = store.new_bucket(), {}

    def fail_each_first_try(*request):
        tries[request] = tries.get(request, 0) + 1
        return status if tries[request] == 1 else None

    store.fault = fail_each_first_try
    write(small_job(store, root, "jsonl", None))
    store.fault = lambda *request: None
    check_small_job(store, root, "jsonl", None)


def test_a_bucket_that_does_not_exist_fails_before_any_work_and_is_not_made(store):
    store.new_bucket()
    with pytest.raises(FileNotFoundError, match="mistyped"):
        small_job(store, "s3://mistyped", "jsonl", None).open().__enter__()
    assert "mistyped" not in [each["Name"] for each in store.client.list_buckets()["Buckets"]]


LARGE_JOB = """
import json, sys, asyncpipe
lines = asyncpipe.source(range(24)).map(lambda number: "%d" % number + " " * 2**20)
writer = lines.writer(sys.argv[1], max_items=12, storage_options=json.loads(sys.argv[2]))
with writer.open() as run:
    list(run)
"""


def test_a_kill_in_the_middle_of_an_upload_and_parts_that_fail_leave_no_upload_behind(store):
    path = f"{store.new_bucket()}/out/*.txt"
    store.client.create_multipart_upload(Bucket=store.bucket, Key="out/somebody-elses")
    command, faults = [sys.executable, "-c", LARGE_JOB, path, json.dumps(store.options)], [500]

    def kill_at_the_second_file(method, key, query):
        if "00001" in key and "partNumber=2" in query:
            process.kill()
            return 500
        return None

    store.fault = kill_at_the_second_file
    with subprocess.Popen(command) as process:
        assert process.wait() < 0
    assert sorted(store.uploads()) == ["out/.00001.txt.tmp", "out/somebody-elses"]
    assert numbers_in(path, storage_options=store.options) == list(range(12))

    store.fault = lambda method, key, query: (
        (faults or [None]).pop() if "partNumber=2" in query else None
    )
    subprocess.run(command, check=True)
    assert (faults, store.uploads()) == ([], ["out/somebody-elses"])
    assert numbers_in(path, storage_options=store.options) == list(range(24))
