import random
import sys
from functools import partial

import pytest

from asyncpipe import (
    EnqueueCancelledError,
    FIFOQueue,
    OutOfRangeError,
    QueueClosedError,
    QueueRunner,
)


async def fill():
    raise OutOfRangeError


def finish():
    pass


def test_the_wire_format():
    types = [OutOfRangeError, EnqueueCancelledError]
    message = QueueRunner(FIFOQueue(1, name="q"), [fill] * 2, None, None, types).to_proto()
    assert message.SerializeToString() == (
        b"\x0a\x01q\x12\x04fill\x12\x04fill\x1a\x07q_Close\x22\x09q_Close_1\x2a\x02\x0b\x01"
    )


@pytest.mark.parametrize("as_bytes", [False, True])
async def test_a_restored_runner_has_the_same_parts_and_works(as_bytes):
    queue = FIFOQueue(1, name="q")
    message = QueueRunner(queue, [fill], None, finish, [QueueClosedError]).to_proto()
    source = message.SerializeToString() if as_bytes else message
    runner = QueueRunner.from_proto(source, {"q": queue, "fill": fill, "finish": finish})
    assert (runner.queue, runner.enqueue_ops, runner.cancel_op) == (queue, [fill], finish)
    assert runner.queue_closed_exception_types == (OutOfRangeError, EnqueueCancelledError)
    assert runner.to_proto() == message
    await runner.run()
    assert queue.is_closed()


def test_ops_without_a_name_of_their_own_are_numbered():
    ops = [fill, lambda: None, partial(fill), FIFOQueue(1).dequeue, FIFOQueue(1).dequeue]
    message = QueueRunner(FIFOQueue(1, name="q"), ops, lambda: None).to_proto()
    assert message.enqueue_op_name == ["fill", *(f"q_enqueue_{index}" for index in range(1, 5))]
    with pytest.raises(ValueError, match="'q_close_op'"):
        objects = {"q": FIFOQueue(1), **dict(zip(message.enqueue_op_name, ops, strict=True))}
        QueueRunner.from_proto(message, objects)


def test_scopes_are_taken_off_and_put_on():
    runner = QueueRunner(FIFOQueue(1, name="train/q"), [partial(fill)])
    assert runner.to_proto("test") is None
    assert runner.to_proto("tr") is None
    message = runner.to_proto("train")
    assert message == runner.to_proto("train/")
    assert (message.queue_name, message.enqueue_op_name) == ("q", ["q_enqueue_0"])
    other = FIFOQueue(1)
    objects = {"test/q": other, "test/q_enqueue_0": fill}
    assert QueueRunner.from_proto(message, objects, import_scope="test").queue is other


def test_a_name_is_only_ever_looked_up():
    message = QueueRunner(FIFOQueue(1, name="q"), [fill]).to_proto()
    message.enqueue_op_name[0] = "os.getcwd"
    with pytest.raises(ValueError, match=r"names 'os\.getcwd', but objects holds 'q'"):
        QueueRunner.from_proto(message, {"q": FIFOQueue(1)})


def test_what_a_message_cannot_say_is_refused():
    with pytest.raises(ValueError, match="no code for StopIteration"):
        QueueRunner(FIFOQueue(1), [fill], None, None, [StopIteration]).to_proto()
    with pytest.raises(ValueError, match="error code 5"):
        QueueRunner.from_proto(b"\x0a\x01q\x12\x01f\x2a\x01\x05", {})
    with pytest.raises(TypeError, match="QueueRunnerDef or its bytes, got str"):
        QueueRunner.from_proto("queue_name: 'q'", {})
    with pytest.raises(TypeError, match="mapping"):
        QueueRunner.from_proto(b"", [])


def test_malformed_bytes_are_a_value_error():
    generator = random.Random(0)
    noise = [generator.randbytes(generator.randrange(20)) for _ in range(500)]
    for data in b"", b"\x0a\x05q", b"\x0a\x01\xff", b"\x0a\x01q", *noise:
        with pytest.raises(ValueError, match="QueueRunnerDef"):
            QueueRunner.from_proto(data, {})


def test_a_missing_protobuf_is_named(monkeypatch):
    from asyncpipe._coordination import queue_runner

    queue_runner._message_type.cache_clear()
    monkeypatch.setitem(sys.modules, "google.protobuf.descriptor_pb2", None)
    with pytest.raises(ModuleNotFoundError, match="pip install protobuf"):
        QueueRunner(FIFOQueue(1), [fill]).to_proto()
