"""The suite of faults through real clients, and what is peculiar to each store.

Every server is a stand-in on loopback. Credentials are made up or anonymous, so that no SDK
searches for any, and a test fails if a client so much as looks up another host.
"""

import asyncio
import base64
import contextlib
import functools
import gzip
import ssl
import time
import types

import adlfs
import aiobotocore.session
import fsspec
import gcsfs.retry
import huggingface_hub.constants
import huggingface_hub.utils._http
import pytest
import trustme
from azure.storage.blob._shared.policies_async import ExponentialRetry

from asyncpipe import list_files, read_lines
from asyncpipe._storage import retry_policy

from ..storage import stand_ins, store_faults
from ..storage.server import Server
from ..storage.store_faults import TREE, Served, has_bytes
from ..storage.support import LINES, TEXT, TIGHT, always, first_gets, only_loopback, read

TOKEN = "hf_made_up_token"


def with_sleep(module, sleep):
    return types.SimpleNamespace(**{**vars(module), "sleep": sleep})


@pytest.fixture(autouse=True)
def quick_and_nowhere_else(monkeypatch):
    """Neither our retries nor those of the clients wait."""
    monkeypatch.setattr(retry_policy, "_FIRST_DELAY", 0)
    monkeypatch.setattr(gcsfs.retry, "asyncio", with_sleep(asyncio, lambda _: asyncio.sleep(0)))
    monkeypatch.setattr(huggingface_hub.utils._http, "time", with_sleep(time, lambda _: None))
    monkeypatch.setattr(ExponentialRetry, "get_backoff_time", lambda *args: 0)
    # With telemetry, the library asks the real hub how to fill in its user agent.
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    with only_loopback():
        yield


@contextlib.contextmanager
def https():
    authority = trustme.CA()
    authority.issue_cert("127.0.0.1").configure_cert(own := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
    authority.configure_trust(trusting := ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    with Server({}, tls=own).running() as server:
        yield Served(server, server.url, {"ssl": trusting})


@functools.cache
def s3_session():
    """One for all tests, since it takes a while to load botocore's models."""
    return aiobotocore.session.AioSession()


@contextlib.contextmanager
def s3():
    with stand_ins.S3({}).running() as server:
        options = {"endpoint_url": server.url, "key": "made-up-key", "secret": "made-up-secret"}
        yield Served(server, "s3://data", {**options, "session": s3_session()}, has_markers=True)


@contextlib.contextmanager
def gcs():
    with stand_ins.Gcs({}).running() as server:
        options = {"endpoint_url": server.url, "token": "anon", "project": "made-up"}
        yield Served(server, "gs://data", options, has_markers=True)


@contextlib.contextmanager
def azure():
    with stand_ins.Azure({}).running() as server:
        key = base64.b64encode(b"made-up-key").decode()
        login = f"AccountName=account;AccountKey={key};BlobEndpoint={server.url}/account"
        yield Served(server, "az://data", {"connection_string": login}, has_markers=True)


@contextlib.contextmanager
def hub():
    with stand_ins.Hub({}).running() as server:
        options = {"endpoint": server.url, "token": TOKEN}
        yield Served(server, "hf://datasets/owner/data", options, has_commits=True)


class RealClient(store_faults.TestEveryStore, store_faults.TestEveryServer):
    __test__ = False

    def __init_subclass__(cls, connect):
        cls.__test__, cls.connect = True, staticmethod(connect)

    @pytest.fixture
    def store(self):
        with self.connect() as store:
            yield store


class TestHttps(RealClient, connect=https):
    def test_a_certificate_that_is_not_trusted_is_not_tried_again(self, store):
        store.put({"a": b"x"})
        with pytest.raises(ConnectionError, match="certificate") as caught:
            read(read_lines(f"{store.root}/a"))
        assert "tries" not in str(caught.value) and not store.server.requests


class TestS3(RealClient, connect=s3):
    @staticmethod
    def refusal(code):
        return {"status": 400, "body": stand_ins.xml("Error", Code=code, Message=code).encode()}

    @pytest.mark.parametrize("pattern", ["a", "a*"])
    @pytest.mark.parametrize("code", ["RequestTimeout", "Throttling"])
    def test_a_400_that_passes_is_tried_again(self, store, code, pattern):
        store.put({"a": b"x\n"})
        store.server.meddle = first_gets(*[self.refusal(code)] * 3)
        assert read(store.pipe(pattern)) == ["x"]

    @pytest.mark.parametrize("reader", [read_lines, list_files])
    @pytest.mark.parametrize("pattern", ["a", "*"])
    def test_an_expired_token_is_a_permission_error(self, store, pattern, reader):
        store.server.meddle = always(**self.refusal("ExpiredToken"))
        with pytest.raises(PermissionError, match="ExpiredToken"):
            read(store.pipe(pattern, reader))

    @pytest.mark.parametrize(
        ("status", "body"),
        [
            (202, b""),
            (200, b"<html>Sign in</html>"),
            (200, b"<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"),
        ],
    )
    def test_what_is_no_listing_is_not_an_empty_folder(self, store, status, body):
        store.put(TREE)
        answer = always(status=status, body=body)
        store.server.meddle = lambda request: "d%2Fy" in request.target and answer(request)
        with pytest.raises(ConnectionError):
            read(store.pipe("d/*/*", retries=1))

    def test_a_marker_without_a_slash_is_passed_over(self, store):
        store.put({**TREE, "d/x": b""})
        assert read(store.pipe("d/**", list_files)) == [f"{store.root}/{name}" for name in TREE]


class TestGcs(RealClient, connect=gcs):
    @pytest.mark.parametrize("pattern", ["a.txt", "*.txt"])
    def test_an_object_that_is_stored_with_a_content_encoding(self, store, pattern):
        store.put({"a.txt": gzip.compress(TEXT, 1)})
        store.server.gzipped = ["a.txt"]
        assert fsspec.filesystem("gs", **store.options).cat_file("data/a.txt") == TEXT
        assert read(store.pipe(pattern), **TIGHT) == LINES


class TestAzure(RealClient, connect=azure):
    def test_a_listing_that_the_program_has_made_is_not_trusted(self, store, monkeypatch):
        store.put({"d/a": b"1\n"})
        own = adlfs.AzureBlobFileSystem(**store.options)
        assert [each["size"] for each in own.ls("data/d", detail=True)] == [2]
        # fsspec keeps an instance for each thread, unless the file system is asynchronous.
        monkeypatch.setattr("fsspec.core.url_to_fs", lambda url, **options: (own, url))
        store.put({"d/a": b"1\n2\n"})
        assert read(store.pipe("d/a")) == ["1", "2"]

    def test_a_glob_keeps_the_account(self, store):
        store.put({"d/a": b"1\n"})
        store.root = "abfs://data@account.dfs.core.windows.net"  # which is never looked up
        assert read(store.pipe("d/*", list_files)) == [f"{store.root}/d/a"]
        assert read(store.pipe("d/*")) == ["1"]


class TestHub(RealClient, connect=hub):
    @pytest.mark.parametrize("pattern", ["*", "{00..49}"])
    @pytest.mark.parametrize("revision", ["", "@main"])
    def test_a_run_reads_one_commit(self, store, pattern, revision):
        store.root += revision
        names = [f"{number:02}" for number in range(50)]
        store.put(dict.fromkeys(names, b"old\n" * 10_000))
        with store.pipe(pattern).open(**TIGHT) as run:
            first = next(run)
            store.put(dict.fromkeys(names, b"new\n" * 10_000))
            assert {first, *run} == {"old"}

    def test_a_token_beside_a_netrc_entry(self, store, tmp_path, monkeypatch):
        (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password made-up\n")
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        store.put({"a": b"x\n"})
        assert read(store.pipe("a")) == ["x"]
        fetches = filter(has_bytes, store.server.requests)
        assert {each.headers["authorization"] for each in fetches} == {f"Bearer {TOKEN}"}

    def test_files_go_through_all_proxy_or_not_at_all(self, store, monkeypatch):
        store.put({"a": b"x\n"})
        assert read(store.pipe("a")) == ["x"]  # huggingface_hub now has its client, with no proxy
        store.server.requests = []
        with stand_ins.Hub(store.server.files).running() as proxy:
            monkeypatch.setenv("ALL_PROXY", proxy.url)
            assert read(store.pipe("a")) == ["x"] and any(map(has_bytes, proxy.requests))
            monkeypatch.setenv("ALL_PROXY", proxy.url.replace("http", "socks5"))
            with pytest.raises(OSError, match=r"(?i)socks"):
                read(store.pipe("a"))
        assert not any(map(has_bytes, store.server.requests))
