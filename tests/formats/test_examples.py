import functools
import pickle
import random

import numpy as np
import pytest

from asyncpipe import DataError
from asyncpipe.formats import Feature, encode_example, parse_example, parse_examples

# A small batch goes through protobuf, and a large one is parsed in lockstep.
SIZES = [1, 100]


def test_an_example_reads_back_as_lists():
    record = encode_example(
        {
            "integers": [0, -1, 2**63 - 1, -(2**63)],
            "array": np.arange(4, dtype=np.uint8).reshape(2, 2),
            "mixed": [1, np.float32(0.5)],
            "flag": True,
            "text": "é",
            "zeros": [b"a\0", b""],
            "empty": [],
        }
    )
    assert parse_example(record) == {
        "integers": [0, -1, 2**63 - 1, -(2**63)],
        "array": [0, 1, 2, 3],
        "mixed": [1.0, 0.5],
        "flag": [1],
        "text": ["é".encode()],
        "zeros": [b"a\0", b""],
        "empty": [],
    }
    assert parse_example(encode_example({})) == {}


def test_equal_dicts_give_equal_bytes():
    assert encode_example({"a": 1, "b": 2.0}) == encode_example({"b": 2.0, "a": 1})


@pytest.mark.parametrize(
    ("value", "error"),
    [(None, TypeError), ([1, "a"], TypeError), ({"a": 1}, TypeError), (2**63, ValueError)],
)
def test_a_value_that_cannot_be_stored_names_its_feature(value, error):
    with pytest.raises(error, match="feature 'x'"):
        encode_example({"x": value})


@pytest.mark.parametrize("size", SIZES)
def test_a_batch_becomes_columns(size):
    record = {"n": -3, "grid": [1.0, 2, 3, 4], "name": b"a\0", "pair": ["x", "y"], "ids": [300, 5]}
    features = {
        "n": Feature(int),
        "grid": Feature(float, (2, 2)),
        "name": Feature(bytes),
        "pair": Feature(bytes, (2, 1)),
        "ids": Feature(int, None),
        "absent": Feature(float, (2,), default=7),
        "absent text": Feature(bytes, default="none"),
        "absent list": Feature(bytes, None),
    }
    columns = parse_examples([encode_example(record)] * size, features)
    assert list(columns) == list(features)
    assert (columns["n"].dtype, columns["grid"].dtype) == (np.int64, np.float32)
    assert columns["grid"].flags.writeable
    assert columns["n"].tolist() == [-3] * size
    assert columns["grid"].tolist() == [[[1, 2], [3, 4]]] * size
    assert columns["name"] == [b"a\0"] * size
    assert columns["pair"] == [[[b"x"], [b"y"]]] * size
    assert columns["ids"] == [[300, 5]] * size
    assert columns["absent"].tolist() == [[7, 7]] * size
    assert columns["absent text"] == [b"none"] * size
    assert columns["absent list"] == [[]] * size


def test_an_empty_batch_has_empty_columns():
    columns = parse_examples([], {"x": Feature(float, (3,)), "y": Feature(bytes)})
    assert (columns["x"].shape, columns["y"]) == ((0, 3), [])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (encode_example({"y": 1}), "'x' is missing"),
        (encode_example({"x": [1, 2]}), "'x' has 2 values"),
        (encode_example({"x": 1.0}), "'x' holds float, not int"),
        (encode_example({"x": 1})[:-1], "not a tf.train.Example"),
        (encode_example({"x": 1})[:-1] + b"\x80", "not a tf.train.Example"),
    ],
)
def test_a_record_that_does_not_fit_is_named(size, bad, cause):
    good = [encode_example({"x": 1})] * size
    with pytest.raises(DataError, match=f"record {size} of the batch.*{cause}") as caught:
        parse_examples([*good, bad, *good], {"x": Feature(int)})
    assert caught.value.position == size


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ((str,), ValueError),
        ((int, 3), TypeError),
        ((int, (-1,)), ValueError),
        ((int, (), 0.5), TypeError),
        ((int, (3,), [1, 2]), ValueError),
    ],
)
def test_a_bad_feature_is_refused(arguments, error):
    with pytest.raises(error, match=" must "):
        Feature(*arguments)


def test_the_parser_can_be_sent_to_a_process():
    parse = functools.partial(parse_examples, features={"x": Feature(int, default=4)})
    assert pickle.loads(pickle.dumps(parse))([b""])["x"].tolist() == [4]


RAGGED = {"i": Feature(int, None), "f": Feature(float, None), "b": Feature(bytes, None)}


def random_example(rng, varies):
    count = functools.partial(rng.randrange, 1, 4) if varies else lambda: 2
    example = {
        "i": [rng.randrange(-9, 2 ** rng.choice([6, 20, 62])) for _ in range(count())],
        "f": [rng.randrange(100) / 4 for _ in range(count())],
        "b": [rng.randbytes(rng.choice([0, 5, 200, 17000]) if varies else 3), b"x"],
        "other": [rng.randrange(100)],
    }
    if varies and rng.random() < 0.3:
        example[rng.choice("ifbz")] = []
    return example


@pytest.mark.parametrize("varies", [False, True])
def test_batches_agree_with_records_parsed_one_by_one(varies):
    rng = random.Random(0)
    for _ in range(10):
        examples = [random_example(rng, varies) for _ in range(150)]
        columns = parse_examples(map(encode_example, examples), RAGGED)
        assert columns == {name: [example[name] for example in examples] for name in RAGGED}


@pytest.mark.parametrize("are_alike", [False, True])
def test_a_damaged_record_fares_in_a_large_batch_as_it_does_alone(are_alike):
    def outcome(records, index):
        try:
            return repr([column[index] for column in parse_examples(records, RAGGED).values()])
        except DataError as error:
            return error.position - index

    rng = random.Random(0)
    batch = [encode_example(random_example(rng, varies=False)) for _ in range(40)]
    batch = batch[:1] * 40 if are_alike else batch
    for _ in range(600):
        index = rng.choice([0, 20, 39])
        bad = bytearray(batch[index])
        at = rng.randrange(len(bad))
        bad[at : at + rng.choice([1, 1, 1, 2, 99])] = [bad[at] ^ 1 << rng.randrange(8)]
        records = [*batch[:index], bytes(bad), *batch[index + 1 :]]
        assert outcome(records, index) == outcome([bytes(bad)], 0)


def field(number, content):
    assert len(content) < 128
    return bytes([number << 3 | 2, len(content)]) + content


def by_hand(entries):
    """Write keys and features in this order, also in ways that protobuf would not."""
    return field(1, b"".join(field(1, field(1, key) + field(2, value)) for key, value in entries))


def random_entry(rng, is_odd):
    key = rng.choice([b"i", b"f", b"b", b"b", b"i\0", b"", "é".encode()])
    number = {b"b": 1, b"f": 2, b"i": 3}.get(key) or rng.randint(1, 3)
    count = rng.choice([0, 1, 2, 2, 2])
    if number == 1:
        parts = [rng.randbytes(rng.randrange(3)) for _ in range(count)]
    else:
        values = [b"\0\0\x80?", b"\0\0\0@"] if number == 2 else [b"\x05", b"\x81\x02"]
        parts = [b"".join(rng.choices(values, k=count))] * rng.choice([0, 1, 1, 1, 1 + is_odd])
    feature = field(number, b"".join(field(1, part) for part in parts))
    return key, b"" if rng.random() < 0.1 else feature


def test_any_order_repeat_or_gap_gives_in_a_large_batch_what_it_gives_alone():
    def outcome(batches, features):
        try:
            parsed = [parse_examples(batch, features) for batch in batches]
        except DataError:
            return "refused"
        return [[repr(row) for each in parsed for row in each[name]] for name in features]

    rng, refusals = random.Random(0), 0
    for _ in range(250):
        is_odd = rng.random() < 0.1
        pool = [
            by_hand(random_entry(rng, is_odd) for _ in range(rng.randrange(5)))
            for _ in range(rng.choice([1, 2, 6]))
        ]
        records = rng.choices(pool, k=32)
        features = {
            name: Feature(kind, rng.choice([None, None, (), (2,), (1, 2)]), default)
            for name, kind, default in [("i", int, 7), ("f", float, 0.5), ("b", bytes, b"none")]
        }
        expected = outcome([[record] for record in records], features)
        assert outcome([records], features) == expected
        refusals += expected == "refused"
    assert 20 < refusals < 200


@pytest.mark.parametrize("size", SIZES)
def test_a_packed_list_of_no_floats_is_an_empty_feature(size):
    empty = by_hand([(b"f", field(2, field(1, b"")))])
    assert parse_examples([empty] * size, RAGGED)["f"] == [[]] * size
    records = [encode_example({"f": 1.0})] * size + [empty]
    columns = parse_examples(records, {"f": Feature(float, default=2)})
    assert columns["f"].tolist() == [1] * size + [2]


def test_records_of_one_size_need_not_be_of_one_layout():
    first, second = ({"i": [1, 2], "b": [b"x"]}, {"i": [300], "b": [b"y"]})
    assert len(encode_example(first)) == len(encode_example(second))
    for examples in [first] * 40, [second] * 40, [first, second] * 20:
        columns = parse_examples(map(encode_example, examples), RAGGED)
        assert columns["i"] == [example["i"] for example in examples]
