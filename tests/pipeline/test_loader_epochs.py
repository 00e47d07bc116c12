"""A Loader can cut one pass into epochs, and gather the states of all ranks."""

import gc
import pickle
import sys
from itertools import count, islice
from types import SimpleNamespace

import pytest

from asyncpipe import FIFOQueue, read_lines, source

from .support import read

STREAM = source(range(23)).shuffle(5, seed=0).filter(lambda n: n % 7).repeat()
IN_PARTS = source(range(23)).shuffle(seed=0).shard(1, 0, parts=3, each=lambda part: part.repeat())

either = pytest.mark.parametrize("pipe", [STREAM, IN_PARTS.batch(2, collate=list)])


@either
def test_each_epoch_goes_on_where_the_last_stopped(pipe, caplog):
    whole = read(pipe.take(30))
    with pipe.loader(epoch_length=10) as loader:
        for epoch in range(3):
            loader.set_epoch(7)
            loader.sampler.set_epoch(0)
            assert (len(loader), loader.epoch) == (10, epoch)
            assert [(loader.epoch, item) for item in loader] == [
                (epoch, item) for item in whole[10 * epoch :][:10]
            ]
    assert not caplog.records


@either
async def test_an_epoch_can_be_a_run_between_loops(pipe):
    whole = read(pipe.take(600))
    async with pipe.loader(epoch_length=200) as loader:
        assert list(islice(loader, 3)) == whole[:3]
        for start, stop in (3, 200), (200, 400):
            async with loader.open() as run:
                assert len(run) == stop - start
                assert [item async for item in run] == whole[start:stop]
        assert list(loader) == whole[400:]


def test_after_a_break_comes_the_rest_and_nothing_is_read_twice():
    with source(count()).loader(epoch_length=4) as loader:
        first = iter(loader)
        assert next(first) == 0
        assert list(loader) == [1, 2, 3]
        assert list(first) == []
        assert list(islice(loader, 4)) == [4, 5, 6, 7]  # as trainers read, never meeting the end
        assert (loader.epoch, list(loader)) == (2, [8, 9, 10, 11])


@either
@pytest.mark.parametrize("done", range(9))
def test_a_state_resumes_within_its_epoch(pipe, done):
    whole = read(pipe.take(16))
    with pipe.loader(epoch_length=4) as loader, pipe.loader(epoch_length=4) as resumed:
        for _ in range(done):
            next(iter(loader))
        resumed.load_state_dict(loader.state_dict())
        stop = done // 4 * 4 + 4
        assert (resumed.epoch, list(resumed)) == (done // 4, whole[done:stop])
        assert list(resumed) == whole[stop : stop + 4]
        resumed.load_state_dict({})
        assert (resumed.epoch, list(resumed)) == (0, whole[:4])


def test_a_copy_goes_on_after_the_last_epoch():
    with source(range(5)).repeat().loader(epoch_length=3) as loader:
        assert list(loader) == [0, 1, 2]
        with pickle.loads(pickle.dumps(loader)) as copy:
            assert list(copy) == list(loader) == [3, 4, 0]


@pytest.mark.parametrize(("length", "left"), [(5, 1), (4, 0)])
def test_a_pass_that_cannot_fill_an_epoch_is_an_error(length, left):
    with source(range(length)).loader(epoch_length=4) as loader:
        assert list(loader) == [0, 1, 2, 3]
        for _ in range(2):
            with pytest.raises(RuntimeError, match=f"after {left} of the 4 items of epoch 1"):
                list(loader)


def test_after_an_error_the_next_loop_tries_that_item_again():
    failures = [KeyError()]

    def flaky(n):
        if n == 2 and failures:
            raise failures.pop()
        return n

    with source(range(9)).map(flaky).loader(epoch_length=4) as loader:
        with pytest.raises(KeyError):
            list(loader)
        assert list(loader) == [2, 3]


def test_a_queue_loses_nothing_between_loops():
    queue = FIFOQueue(10)
    queue.blocking.enqueue_many(range(6))
    with source(queue).loader(epoch_length=3) as loader:
        assert (list(loader), list(loader), loader.epoch) == ([0, 1, 2], [3, 4, 5], 2)


def test_a_forgotten_loader_ends_its_pass():
    closed = []

    def numbers():
        try:
            yield from count()
        finally:
            closed.append(True)

    assert list(source(numbers).loader(epoch_length=2)) == [0, 1]
    gc.collect()
    assert closed


def test_a_later_epoch_without_a_state_is_warned_of(caplog):
    with source(count()).loader(epoch_length=2) as loader:
        loader.set_epoch(3)
        assert list(loader) == [0, 1]
    assert "set_epoch(3) does not move a loader with epoch_length" in caplog.text


def test_an_epoch_that_is_named_after_its_first_item_is_warned_of_once(caplog):
    with source(range(3)).filter(bool).loader() as loader:
        for epoch in range(2):
            next(items := iter(loader))
            loader.set_epoch(epoch)
            assert list(items) == [2]
    (message,) = caplog.messages
    assert "loses that batch" in message
    assert "epoch_length" in message


def test_a_bad_length_is_refused():
    with pytest.raises(ValueError, match="epoch_length"):
        STREAM.loader(epoch_length=0)


def test_epochs_that_start_a_stream_again_are_warned_of_once(tmp_path, caplog):
    (path := tmp_path / "a.txt").write_text("line\n" * 50)
    for pipe in read_lines(path).shuffle(5, seed=0), source(range(50)).shuffle(seed=0):
        with pipe.repeat().take(10).loader() as loader:
            assert [len(list(loader)) for _ in range(3)] == [10] * 3
    (message,) = caplog.messages
    assert "epoch 1 reads stage 'read_lines' from its start" in message
    assert "epoch_length" in message


def test_gather_merges_the_states_of_all_ranks(monkeypatch):
    shards = [source(range(8)).shard(2, rank, parts=4) for rank in range(2)]
    other = shards[1].loader().state_dict()

    def all_gather_object(states, own):
        states[:] = own, other

    distributed = SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: False,
        get_world_size=lambda: 2,
        all_gather_object=all_gather_object,
    )
    monkeypatch.setitem(sys.modules, "torch.distributed", distributed)
    loader = pickle.loads(pickle.dumps(shards[0].loader(gather=True)))
    assert list(loader.state_dict()) == ["part-0", "part-2"]
    distributed.is_initialized = lambda: True
    assert sorted(loader.state_dict()) == [f"part-{n}" for n in range(4)]
