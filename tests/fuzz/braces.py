"""Any pattern gives a bounded number of names, or a `ValueError` that says why not."""

from unittest import mock

from asyncpipe._storage import patterns

MOST_NAMES = 1000  # the real limit lets a sound pattern take seconds


def check(data):
    pattern = data.decode(errors="surrogateescape")
    try:
        with mock.patch.object(patterns, "_MOST_NAMES", MOST_NAMES):
            names = list(patterns.expand_braces(pattern).names())
    except ValueError as error:
        assert str(error).startswith("the pattern ")
        return
    query = patterns.split_query(pattern)[1]
    assert 0 < len(names) <= MOST_NAMES
    assert all(len(name) <= len(pattern) and name.endswith(query) for name in names)
    assert patterns.has_braces(pattern) or names == [pattern]


def seeds():
    return [
        b"train-{000..127}.tar",
        b"{train,val/{a,b{9..0}}}/{x}*.csv",
        b"s3://bucket/{0..1}{,.gz}?versionId={a,b}",
        b"{0..999999999}",
        b"{1..1}" * 40,
        b"{a," * 32 + b"}" * 32,
        b"{" * 500,
        b"{0.." + b"9" * 5000 + b"}",
    ]
