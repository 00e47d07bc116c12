"""The producers, readers, batch functions and QueueRunnerDef, beside TensorFlow's."""

import asyncio
import random
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import tensorflow
from tensorflow.core.protobuf.queue_runner_pb2 import QueueRunnerDef

import asyncpipe
from asyncpipe import train

from ..train.sessions import results_of

tf = tensorflow.compat.v1
seeds = pytest.mark.parametrize("seed", range(8))


def plain(value):
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def theirs(build):
    results = []
    with tf.Graph().as_default():
        tensor = build()
        with tf.train.MonitoredSession() as sess:
            while not sess.should_stop():
                results.append(sess.run(tensor))
    return plain(results)


def ours(build):
    with train.Graph():
        return plain(asyncio.run(results_of(build())))


def in_epochs(items, size):
    return [sorted(items[start : start + size]) for start in range(0, len(items), size)]


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize(
    ("producer", "arguments"),
    [
        ("range_input_producer", [40]),
        ("string_input_producer", [[b"%d" % number for number in range(40)]]),
        ("input_producer", [np.arange(80).reshape(40, 2), [2]]),
        ("slice_input_producer", [[np.arange(40), np.arange(80.0).reshape(40, 2)]]),
    ],
)
def test_producers(producer, arguments, shuffle):
    def build(module):
        return getattr(module, producer)(*arguments, 3, shuffle, 1, 7)

    if producer == "slice_input_producer":
        mine, expected = ours(lambda: build(train)), theirs(lambda: build(tf.train))
    else:
        mine = ours(lambda: build(train).dequeue)
        expected = theirs(lambda: build(tf.train).dequeue())
    assert len(mine) == 120
    assert in_epochs(mine, 40) == in_epochs(expected, 40)
    assert shuffle or mine == expected
    assert (mine[:40] != mine[40:80]) == (expected[:40] != expected[40:80]) == shuffle


@pytest.mark.parametrize("module", [train, tf.train], ids=["asyncpipe", "tensorflow"])
def test_what_both_refuse(module):
    with tf.Graph().as_default(), train.Graph():
        with pytest.raises(ValueError, match=r"empty|non-null"):
            module.string_input_producer([])
        with pytest.raises(ValueError, match="num_epochs"):
            module.range_input_producer(3, num_epochs=0)


@seeds
def test_batch(seed):
    generator = random.Random(seed)
    rows = np.arange(generator.randint(5, 30) * 6).reshape(-1, 3, 2)
    columns = [rows, rows.sum(axis=2) / 2]
    arguments = generator.randint(1, 9), 1, generator.randint(1, 12), bool(seed % 2)

    def build(module):
        row = module.slice_input_producer(columns, 2, False)
        return module.batch(row, *arguments, allow_smaller_final_batch=seed >= 4)

    assert ours(partial(build, train)) == theirs(partial(build, tf.train)) != []


@seeds
@pytest.mark.parametrize("function", ["batch_join", "shuffle_batch", "shuffle_batch_join"])
def test_batch_functions_whose_order_is_free(function, seed):
    generator = random.Random(seed)
    size, count = generator.randint(1, 9), generator.randint(20, 60)
    arguments = (size, 20, generator.randrange(10)) if "shuffle" in function else (size, 20)
    smaller = bool(seed % 2)

    def build(module):
        rows = [module.slice_input_producer([np.arange(count) + start], 1) for start in (0, 100)]
        source = rows if "join" in function else rows[0]
        return getattr(module, function)(source, *arguments, allow_smaller_final_batch=smaller)

    # TensorFlow unwraps a list of one component.
    mine, expected = [x for [x] in ours(partial(build, train))], theirs(partial(build, tf.train))
    assert list(map(len, mine)) == list(map(len, expected)) != []
    assert not smaller or sorted(np.concatenate(mine)) == sorted(np.concatenate(expected))


def test_dynamic_pad():
    def build_theirs():
        count = tf.train.range_input_producer(7, 1, False).dequeue()
        example = [tf.range(count + 1), tf.fill([count % 3 + 1], b"w")]
        return tf.train.batch(example, 3, dynamic_pad=True, allow_smaller_final_batch=True)

    def build_ours():
        counts = train.range_input_producer(7, 1, False)

        async def example():
            count = await counts.dequeue()
            return np.arange(count + 1), [b"w"] * (count % 3 + 1)

        return train.batch(example, 3, dynamic_pad=True, allow_smaller_final_batch=True)

    assert ours(build_ours) == theirs(build_theirs)


def write_lines(path, generator):
    lines = [generator.choice([b"", b"a\rb", b"\xff\t", b"x" * 40_000]) for _ in range(40)]
    lines = [line + generator.choice([b"\n", b"\r\n"]) for line in lines[: generator.randrange(40)]]
    path.write_bytes(b"".join(lines) + generator.choice([b"", b"unterminated"]))


def write_fixed(path, generator):
    path.write_bytes(generator.randbytes(2 + 5 * generator.randrange(30) + 3))


def write_records(path, generator):
    with tf.io.TFRecordWriter(str(path)) as writer:
        for _ in range(generator.randrange(30)):
            writer.write(generator.randbytes(generator.choice([0, 1, 50, 70_000])))


def read_with_both(name, arguments, paths, count=None):
    def start(module, readers):
        queue = module.string_input_producer(list(map(str, paths)), 2, False)
        reader = getattr(readers, name)(*arguments)
        if count is None:
            return partial(reader.read, queue)
        return partial(reader.read_up_to, queue, count)

    return ours(lambda: start(train, train)), theirs(lambda: start(tf.train, tf)())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [None, 1, 7])
@pytest.mark.parametrize(
    ("name", "arguments", "write"),
    [
        ("TextLineReader", (), write_lines),
        ("TextLineReader", (2,), write_lines),
        ("FixedLengthRecordReader", (5, 2, 3), write_fixed),
        ("FixedLengthRecordReader", (5, 2, 3, 2), write_fixed),
        ("FixedLengthRecordReader", (5, 2, 3, 7), write_fixed),
        ("TFRecordReader", (), write_records),
        ("WholeFileReader", (), write_fixed),
    ],
)
def test_readers(tmp_path, name, arguments, write, count, seed):
    generator, paths = random.Random(seed), [tmp_path / f"part {index}" for index in range(3)]
    for path in paths:
        write(path, generator)
    mine, expected = read_with_both(name, arguments, paths, count)
    assert mine == expected != []


def test_only_asyncpipe_refuses_a_partial_last_record(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(b"abcd")

    def start(module, readers):
        queue = module.string_input_producer([str(path)], 1)
        return partial(readers.FixedLengthRecordReader(3).read, queue)

    assert len(theirs(lambda: start(tf.train, tf)())) == 1
    with pytest.raises(asyncpipe.DataError):
        ours(lambda: start(train, train))


@pytest.mark.parametrize("scope", [None, "input"])
def test_each_library_restores_a_runner_from_the_others_message(scope):
    def fill():
        pass

    queue = asyncpipe.FIFOQueue(1, name="input/q")
    with tf.Graph().as_default():
        with tf.name_scope("input"):
            their_queue = tf.FIFOQueue(1, tf.int32, name="q")
            enqueue = their_queue.enqueue(1, name="fill")
            types = tf.errors.OutOfRangeError, tf.errors.CancelledError
            their_runner = tf.train.QueueRunner(their_queue, [enqueue] * 2, None, None, types)
        message = their_runner.to_proto(scope)
        for source in message, message.SerializeToString():
            objects = {"input/q": queue, "input/fill": fill}
            runner = asyncpipe.QueueRunner.from_proto(source, objects, scope)
            assert (runner.queue, runner.enqueue_ops) == (queue, [fill, fill])

        fill.__name__ = "input/fill"
        parsed = QueueRunnerDef.FromString(runner.to_proto(scope).SerializeToString())
        assert parsed == message
        restored = tf.train.QueueRunner.from_proto(parsed, scope)
        assert restored.enqueue_ops == [enqueue, enqueue]
        assert restored.queue_closed_exception_types == types


def test_tensorflow_can_be_imported_after_a_message_was_made():
    script = """
import asyncpipe
message = asyncpipe.QueueRunner(asyncpipe.FIFOQueue(1, name="q"), [print]).to_proto()
from tensorflow.core.protobuf.queue_runner_pb2 import QueueRunnerDef
assert str(QueueRunnerDef.FromString(message.SerializeToString())) == str(message)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
