"""A private name of another library that has gone is an error that says so."""

import asyncio
import types

import aiohttp
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from asyncpipe._storage import client_internals


class Renamed:
    """A client that has none of the private names."""

    trust_env = False


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("_strip_protocol", lambda fs: client_internals.name_in(fs, "a://b")),
        ("_info", lambda fs: asyncio.run(client_internals.call_async(fs, "info", "b"))),
        ("_call_s3", lambda fs: asyncio.run(client_internals.call_s3(fs, "get_object"))),
        ("_s3", lambda fs: asyncio.run(client_internals.close_s3(fs))),
    ],
)
def test_a_missing_name_is_an_error(name, use):
    with pytest.raises(RuntimeError, match=rf"needs Renamed\.{name}, which this version"):
        use(Renamed())


def test_connections_are_not_left_open_in_silence():
    with pytest.raises(RuntimeError, match="_s3creator"):
        asyncio.run(client_internals.close_s3(types.SimpleNamespace(_s3=object())))


@pytest.mark.skipif(aiohttp.__version__.startswith("3.10."), reason="its sessions have no proxy")
def test_a_proxy_is_not_dropped_in_silence():
    with pytest.raises(RuntimeError, match="_default_proxy"):
        client_internals.proxy_options(Renamed())


def test_the_installed_fsspec_has_its_name():
    assert client_internals.name_in(MemoryFileSystem(), "memory://a/b") == "/a/b"
