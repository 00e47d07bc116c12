import gc
import subprocess
import sys
import threading
import weakref

import anyio
import pytest

from asyncpipe import Coordinator, FIFOQueue, OutOfRangeError, QueueRunner, train

from .sessions import results_of


def counting_runner(name, limit=3):
    queue, numbers = FIFOQueue(1, name=name), list(range(limit))

    async def fill():
        if not numbers:
            raise OutOfRangeError
        await queue.enqueue(numbers.pop(0))

    return QueueRunner(queue, [fill])


async def test_only_the_named_collection_of_the_current_graph_is_started():
    outer, inner, validation, default = (counting_runner(name) for name in "abcd")
    train.add_queue_runner(default)
    with train.Graph() as graph:
        with train.Graph():
            train.add_queue_runner(inner)
        train.add_queue_runner(outer)
        train.add_queue_runner(outer)
        train.add_queue_runner(validation, "validation")
        async with Coordinator() as coord:
            train.start_queue_runners(coord)
            train.start_queue_runners(coord)
            assert [item async for item in outer.queue] == [0, 1, 2]
            assert not any(each.queue.size() for each in (inner, validation, default))
            train.start_queue_runners(coord, collection="validation")
            assert await validation.queue.dequeue() == 0
    assert (graph.get_collection(), graph.get_collection("validation")) == ([outer], [validation])
    assert await results_of(default.queue.dequeue) == [0, 1, 2]


async def test_each_task_has_its_own_current_graph():
    async def build(graph, runner):
        with graph:
            await anyio.lowlevel.checkpoint()
            train.add_queue_runner(runner)

    pairs = [(train.Graph(), counting_runner(name)) for name in "ab"]
    async with anyio.create_task_group() as group:
        for pair in pairs:
            group.start_soon(build, *pair)
    assert all(graph.get_collection() == [runner] for graph, runner in pairs)


async def test_the_default_graph_serves_one_pipeline_after_another_and_lets_go_of_them():
    first = train.range_input_producer(100, shuffle=False)
    assert await results_of(first.dequeue, 2) == [0, 1]
    reference = weakref.ref(first)
    del first
    assert await results_of(train.range_input_producer(2, 1, shuffle=False).dequeue) == [0, 1]
    gc.collect()
    assert reference() is None


async def test_a_dequeue_that_must_wait_for_an_unstarted_runner_warns():
    runner = counting_runner("forgotten")
    train.add_queue_runner(runner, "other")
    runner.queue.enqueue_nowait("ready")
    assert await runner.queue.dequeue() == "ready"
    message = r"'forgotten'.*start_queue_runners\(coord, collection='other'\)"
    with pytest.warns(RuntimeWarning, match=message) as caught, anyio.move_on_after(0.01):
        await runner.queue.dequeue()
    assert caught[0].filename == __file__
    async with Coordinator() as coord:
        runner.create_tasks(coord)
        train.add_queue_runner(runner)
        assert await runner.queue.dequeue_many(3) == [0, 1, 2]


async def test_a_graph_gives_from_proto_its_names():
    with train.Graph() as graph:
        next_batch = train.batch(train.range_input_producer(4, 1, False).dequeue, 2)
        train.add_queue_runner(counting_runner("left/numbers"), "other")
        train.add_queue_runner(counting_runner("right/numbers"), "other")
    assert "fill" not in graph  # two ops claim it
    right = graph.get_collection("other")[1]
    restored = QueueRunner.from_proto(right.to_proto("right"), graph, "right")
    assert (restored.queue, restored.enqueue_ops) == (right.queue, right.enqueue_ops)
    with train.Graph():
        for runner in graph.get_collection():
            train.add_queue_runner(QueueRunner.from_proto(runner.to_proto(), graph))
        assert [list(each) for each in await results_of(next_batch)] == [[0, 1], [2, 3]]


async def test_a_session_runs_structures_of_ops_and_plain_ops_off_the_loop():
    queue = train.range_input_producer(9, shuffle=False)
    async with train.MonitoredSession() as sess:
        assert await sess.run([queue.dequeue, {"again": queue.dequeue}]) == [0, {"again": 0}]
        assert await sess.run((lambda: queue.dequeue_many(2),)) == ([1, 2],)
        assert await sess.run(threading.get_ident) != threading.get_ident()
        with pytest.raises(KeyError):
            await sess.run({}.popitem)
        assert not sess.should_stop()
    assert sess.should_stop()


async def test_a_runners_failure_leaves_the_session():
    with pytest.raises(KeyError):
        await results_of(train.batch({}.popitem, 2))


async def test_the_failure_of_a_plain_op_whose_run_was_cancelled_is_not_hidden():
    release = threading.Event()

    def op():
        release.wait()
        raise KeyError

    with pytest.raises(KeyError):
        async with train.MonitoredSession() as sess:
            with anyio.move_on_after(0.05):
                await sess.run(op)
            release.set()


async def test_misuse_is_named():
    sess = train.MonitoredSession()
    with pytest.raises(RuntimeError, match="async with"):
        await sess.run(print)
    async with sess:
        with pytest.raises(TypeError, match=r"pass queue\.dequeue"):
            await sess.run(FIFOQueue(1))
    with pytest.raises(RuntimeError, match="MonitoredSession can be entered only once"):
        await sess.__aenter__()
    with pytest.raises(TypeError, match="QueueRunner"):
        train.add_queue_runner(FIFOQueue(1))
    with pytest.raises(TypeError, match="Coordinator"):
        train.start_queue_runners(sess)
    with pytest.raises(TypeError, match="collection"):
        train.start_queue_runners(Coordinator(), 1)


def test_importing_train_loads_nothing_heavy():
    script = "import sys, asyncpipe.train; print({'numpy', 'fsspec', 'google'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
