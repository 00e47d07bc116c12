"""Data and faults that the tests of remote files share."""

import contextlib
import itertools
import json
import os
import random
import socket

import pytest

_rng = random.Random(0)
LINES = [f"{number} {_rng.randbytes(40).hex()}" for number in range(8000)]
TEXT = "".join(f"{line}\n" for line in LINES).encode()
# So little memory that a file of this size takes many requests.
TIGHT = {"max_buffer_bytes": 400_000}


@contextlib.contextmanager
def only_loopback():
    """Refuse to look up or call any other host, and fail even if a client passes over that."""

    def check(host):
        if host not in ("127.0.0.1", b"127.0.0.1"):
            strays.append(host)
            raise AssertionError(f"a test must not call {host}")

    def look_up(host, *args, **kwargs):
        check(host)
        return getaddrinfo(host, *args, **kwargs)

    def call(self, address):
        if self.family in (socket.AF_INET, socket.AF_INET6):
            check(address[0])
        return connect(self, address)

    strays, getaddrinfo, connect = [], socket.getaddrinfo, socket.socket.connect
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", look_up)
        patch.setattr(socket.socket, "connect", call)
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        yield
    assert not strays, f"a test must not call {strays}"


def content(storage, entry):
    with contextlib.closing(storage.file(entry).open()) as stream:
        return b"".join(iter(lambda: stream.read(100_000), b""))


def read(pipe, **options):
    with pipe.open(**options) as run:
        return list(run)


def state_after(pipe, count, **options):
    with pipe.open(**options) as run:
        return list(itertools.islice(run, count)), json.loads(json.dumps(run.state_dict()))


def first_gets(*faults):
    """Have the first GET requests, one each, answered as these dicts say."""
    left = list(faults)
    return lambda request: request.method == "GET" and left and vars(request).update(left.pop(0))


def always(**fault):
    return lambda request: vars(request).update(fault)
