"""Data and faults that the tests of remote files share."""

import itertools
import json
import random
import socket

_rng = random.Random(0)
LINES = [f"{number} {_rng.randbytes(40).hex()}" for number in range(8000)]
TEXT = "".join(f"{line}\n" for line in LINES).encode()
# So little memory that a file of this size takes many requests.
TIGHT = {"max_buffer_bytes": 400_000}


def allow_only_loopback(monkeypatch):
    """Fail, before anything is sent, if a client looks up any other host."""
    look_up = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        assert host == "127.0.0.1", f"a test must not call {host}"
        return look_up(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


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
