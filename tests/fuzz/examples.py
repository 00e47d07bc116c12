"""A large batch, which we parse ourselves, gives what protobuf gives one record at a time."""

import contextlib

from asyncpipe import DataError
from asyncpipe.formats import Feature, encode_example, parse_example, parse_examples

SEPARATOR = b"|-|"
BATCH = 128
FEATURES = [
    {"i": Feature(int, None), "f": Feature(float, None), "b": Feature(bytes, None)},
    {"i": Feature(int, (2,), 0), "f": Feature(float, (), 0.5), "b": Feature(bytes, (), b"")},
    {"i": Feature(int)},
]


def rows(records, features):
    """Each record's values as text, since NaN differs from itself. None if any is refused."""
    try:
        columns = parse_examples(records, features).values()
    except DataError:
        return None
    lists = [column if isinstance(column, list) else column.tolist() for column in columns]
    return list(map(repr, zip(*lists, strict=True)))


def check(data):
    if not data:
        return
    features, records = FEATURES[data[0] % len(FEATURES)], data[1:].split(SEPARATOR)[:4]
    for record in records:
        with contextlib.suppress(DataError):
            parse_example(record)
    alone, times = [rows([record], features) for record in records], BATCH // len(records)
    expected = None if None in alone else [row for (row,) in alone] * times
    assert rows(records * times, features) == expected


def seeds():
    records = [
        encode_example({"i": [1, -2], "f": 0.5, "b": b"x"}),
        encode_example({"i": [300, 2**40], "f": [], "b": [b"", b"y" * 130], "other": 1}),
        encode_example({"i": 7}),
    ]
    batches = [*records, SEPARATOR.join(records)]
    return [bytes([choice]) + batch for choice in range(len(FEATURES)) for batch in batches]
