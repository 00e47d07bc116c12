"""A Loader counts epochs, and says where it is."""

import gc
import json
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest

from asyncpipe import CheckpointError, FIFOQueue, read_lines, source

from ..helpers import until_thread_ends

KNOWN = source(range(12)).shuffle(seed=0).batch(3, collate=list)
UNKNOWN = source(range(12)).shuffle(seed=0).filter(lambda x: True).batch(3, collate=list)
IN_PARTS = source(range(12)).shuffle(seed=0).shard(1, 0, parts=3).batch(3, collate=list)

every_kind = pytest.mark.parametrize(
    "pipe", [KNOWN, UNKNOWN, IN_PARTS], ids=["known", "unknown", "parts"]
)


def at_epoch(pipe, epoch):
    with pipe.open(epoch=epoch) as run:
        return list(run)


def saved_after(pipe, count, epoch=0):
    with pipe.loader() as loader:
        loader.set_epoch(epoch)
        batches = iter(loader)
        list(islice(batches, count))
        return loader.state_dict()


def loaded(pipe, state):
    loader = pipe.loader()
    loader.load_state_dict(state)
    return loader


@every_kind
def test_each_pass_is_the_next_epoch(pipe, caplog):
    loader = pipe.loader()
    for epoch in range(3):
        assert loader.epoch == epoch
        assert list(loader) == at_epoch(pipe, epoch)
    assert not caplog.records


async def test_a_pass_can_be_a_run():
    async with KNOWN.loader() as loader:
        for epoch in range(2):
            async with loader.open() as run:
                assert (loader.epoch, len(run)) == (epoch, 4)
                assert [batch async for batch in run] == at_epoch(KNOWN, epoch)


def test_only_a_pass_that_delivers_moves_the_epoch_on():
    calls = []
    loader = source(range(5)).map(calls.append).loader()
    iter(loader)
    assert not calls
    with loader.open():
        pass
    assert loader.epoch == 0
    next(iter(loader))
    assert loader.epoch == 1


def test_set_epoch_counts_until_the_first_next():
    with KNOWN.loader() as loader:
        batches = iter(loader)
        loader.sampler.set_epoch(7)
        assert next(batches) == at_epoch(KNOWN, 7)[0]
        loader.set_epoch(2)
        assert list(batches) == at_epoch(KNOWN, 7)[1:]
        assert [list(loader), list(loader)] == [at_epoch(KNOWN, 2), at_epoch(KNOWN, 3)]


def test_a_new_pass_ends_the_one_before():
    with KNOWN.loader() as loader:
        old = iter(loader)
        next(old)
        assert list(loader) == at_epoch(KNOWN, 1)
        assert list(old) == []


async def test_a_new_pass_ends_a_block_that_is_still_open():
    async with source(range(10**9)).loader() as loader, loader.open() as old:
        assert await anext(old) == 0
        async with loader.open() as new:
            assert (await anext(new), loader.epoch) == (0, 1)
            assert [x async for x in old] == []


def test_a_source_is_told_the_epoch():
    class Stream:
        def set_epoch(self, epoch):
            self.epoch = epoch

        def __iter__(self):
            yield self.epoch

    loader = source(Stream()).loader()
    assert [list(loader), list(loader)] == [[0], [1]]


def test_the_length_is_that_of_a_whole_pass():
    assert len(loaded(KNOWN, saved_after(KNOWN, 1))) == 4
    with pytest.raises(TypeError, match="no known length"):
        len(UNKNOWN.loader())
    assert UNKNOWN.loader()


def test_it_takes_the_options_of_open_but_for_the_place():
    assert list(source([1]).loader(background=True, max_buffer_bytes=None)) == [1]
    with pytest.raises(TypeError, match="epoch"):
        KNOWN.loader(epoch=1)
    with pytest.raises(ValueError, match="max_buffer_bytes"):
        KNOWN.loader(max_buffer_bytes=0)


@every_kind
@pytest.mark.parametrize("done", range(4))
def test_a_state_continues_its_pass_and_then_the_epochs(pipe, done):
    state = saved_after(pipe, done, epoch=2)
    assert {json.loads(value)["delivered"] for value in state.values()} == {done}
    loader = loaded(pipe, state)
    assert (loader.epoch, loader.state_dict()) == (2, state)
    assert [list(loader), list(loader)] == [at_epoch(pipe, 2)[done:], at_epoch(pipe, 3)]


@every_kind
@pytest.mark.parametrize("count", [4, 5], ids=["after the last", "after the end"])
async def test_after_a_finished_pass_comes_the_next_epoch_whole(pipe, count):
    state = saved_after(pipe, count)
    loader = loaded(pipe, state)
    async with loader.open() as run:
        assert await anext(run) == at_epoch(pipe, 1)[0]
        again = loader.state_dict()
    assert loader.epoch == 2
    assert list(loaded(pipe, again)) == at_epoch(pipe, 1)[1:]
    assert list(loaded(pipe, state)) == at_epoch(pipe, 1)


@every_kind
@pytest.mark.parametrize("count", [4, 5], ids=["after the last", "after the end"])
def test_a_finished_pass_that_set_epoch_names_is_empty(pipe, count):
    loader = loaded(pipe, saved_after(pipe, count))
    loader.set_epoch(0)
    assert [list(loader), list(loader)] == [[], at_epoch(pipe, 1)]


@every_kind
def test_set_epoch_may_name_another_epoch_than_the_states(pipe):
    loader = loaded(pipe, saved_after(pipe, 2))
    loader.set_epoch(5)
    assert list(loaded(pipe, loader.state_dict())) == list(loader) == at_epoch(pipe, 5)


@every_kind
@pytest.mark.parametrize("count", [6, 7])
def test_a_pass_that_its_take_ended_stays_ended_until_the_take_grows(pipe, count):
    endless = pipe.unbatch().repeat().batch(3, collate=list)
    state = saved_after(endless.take(6), count)
    assert list(loaded(endless.take(6), state)) == []
    assert list(loaded(endless.take(8), state)) == list(endless.take(8))[6:]


def test_a_state_from_before_the_first_read_holds_what_is_unseeded():
    pipe = source(range(30)).shuffle()
    loader = pipe.loader()
    state = loader.state_dict()
    assert list(loader) == list(loaded(pipe, state))


def test_a_loaded_state_outlasts_a_pass_that_read_nothing():
    loader = loaded(KNOWN, saved_after(KNOWN, 1))
    with loader.open():
        pass
    assert list(loader) == at_epoch(KNOWN, 0)[1:]


def test_an_empty_state_is_a_fresh_start():
    loader = KNOWN.loader()
    list(loader)
    loader.load_state_dict({})
    assert list(loader) == at_epoch(KNOWN, 0)


def test_the_keys_say_whose_value_it_is():
    def keys(pipe):
        state = pipe.loader().state_dict()
        assert all(type(value) is str for value in state.values())
        assert list(state) == list(saved_after(pipe, 1))
        return list(state)

    numbers = source(range(12))
    assert keys(numbers) == keys(numbers.shard(2, 1).batch(2)) == ["all"]
    assert keys(numbers.shard(2, 1).shuffle(3, seed=0)) == ["shard-1"]
    assert keys(numbers.shard(2, 1, parts=4).batch(2)) == ["part-1", "part-3"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda n: source(range(12)).shard(2, n, parts=4), r"lacks 'part-1', 'part-3'.*merge"),
        (lambda n: source(range(12)).shard(2, n).shuffle(3, seed=0), "'shuffle', each rank needs"),
    ],
)
def test_rank_0s_state_alone_is_refused_on_another_rank(build, message):
    with pytest.raises(CheckpointError, match=message):
        loaded(build(1), saved_after(build(0), 1))


def test_states_that_do_not_fit_are_refused_when_they_are_loaded():
    def in_parts(parts):
        return source(range(12)).shard(1, 0, parts=parts)

    state = saved_after(KNOWN, 1)
    for pipe, bad, message in [
        (UNKNOWN, state, "another pipeline"),
        (KNOWN, {"all": state["all"][:-9]}, "damaged"),
        (KNOWN, {"all": state["all"].replace('"epoch":0', '"epoch":1')}, "checksum"),
        (KNOWN, KNOWN.open().state_dict(), r"open\(state"),
        (in_parts(2), saved_after(in_parts(3), 1), "parts was 3 and is now 2"),
        (
            in_parts(2),
            saved_after(in_parts(2), 1) | {"part-1": saved_after(in_parts(2), 1, 1)["part-1"]},
            "different epochs",
        ),
    ]:
        with pytest.raises(CheckpointError, match=message):
            loaded(pipe, bad)


def test_a_pipeline_that_cannot_be_saved_saves_its_epoch_alone(caplog):
    pipe = source(range(6), ack=list)
    loader = loaded(pipe, saved_after(pipe, 2, epoch=3))
    assert "epoch 3 starts from its beginning: stage 'ack'" in caplog.text
    assert (loader.epoch, sorted(loader)) == (3, list(range(6)))
    assert loaded(pipe, loader.state_dict()).epoch == 4


async def test_a_pass_that_ends_short_of_its_length_is_an_error():
    def dried_up():
        queue = FIFOQueue(None)
        queue.close()
        return queue

    async with source(dried_up).repeat().take(5).loader().open() as run:
        for _ in range(2):
            with pytest.raises(RuntimeError, match="ended after 0 of its 5"):
                await anext(run)


def pid(_):
    return os.getpid()


async def test_workers_stay_warm_between_epochs_and_end_with_the_loader():
    async with source(range(9)).map(pid, executor="process").repeat().take(20).loader() as loader:
        pids = set()
        for _ in range(3):
            async with loader.open() as run:
                pids |= {x async for x in run}
    assert len(pids) == 1


async def test_a_loader_that_is_dropped_lets_its_workers_go():
    assert len(set(source(range(3)).map(pid, executor="process").loader())) == 1
    gc.collect()
    await until_thread_ends("asyncpipe")


def test_a_loader_that_is_never_closed_does_not_hold_up_exit():
    script = (
        "import asyncpipe\n"
        "loader = asyncpipe.source(range(99)).map(abs, executor='process').loader()\n"
        "batches = iter(loader); print(next(batches))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("0\n", "")


def test_a_copy_goes_on_from_where_the_loader_is():
    loader = loaded(KNOWN, saved_after(KNOWN, 1, epoch=2))
    assert list(pickle.loads(pickle.dumps(loader))) == list(loader) == at_epoch(KNOWN, 2)[1:]
    assert list(pickle.loads(pickle.dumps(loader))) == at_epoch(KNOWN, 3)


def test_a_copy_cannot_be_made_in_the_middle_of_a_pass():
    with KNOWN.loader() as loader, loader.open(), pytest.raises(TypeError, match="state_dict"):
        pickle.dumps(loader)


async def test_a_run_keeps_the_workers_of_a_loader_that_nobody_else_holds():
    async with source(range(2000)).map(pid, executor="process").loader().open() as run:
        first = await anext(run)
        gc.collect()
        assert [x async for x in run] == [first] * 1999
    await until_thread_ends("asyncpipe")


def test_naming_an_epoch_after_reading_one_ahead_does_not_repeat_it():
    """Lightning does this to a loader that has no length."""
    with UNKNOWN.loader() as loader:
        batches = iter(loader)
        next(batches)
        loader.set_epoch(0)
        list(batches)
        assert list(loaded(UNKNOWN, loader.state_dict())) == list(loader) == at_epoch(UNKNOWN, 1)


def test_naming_another_epoch_after_reading_one_ahead_is_logged(caplog):
    with UNKNOWN.loader() as loader:
        batches = iter(loader)
        next(batches)
        loader.set_epoch(4)
        assert "set_epoch(4) comes after the first item of epoch 0" in caplog.text
        assert [list(batches), list(loader)] == [at_epoch(UNKNOWN, 0)[1:], at_epoch(UNKNOWN, 4)]


@pytest.mark.parametrize(("before", "after"), [(1, 0), (3, None)])
def test_a_pass_can_name_its_own_epoch_for_the_next(before, after):
    with UNKNOWN.loader() as loader:
        batches = iter(loader)
        list(islice(batches, before))
        loader.set_epoch(0)
        list(islice(batches, after))
        assert list(loader) == at_epoch(UNKNOWN, 0)


def test_the_epoch_is_that_of_the_pass_under_way_whatever_comes_next():
    with KNOWN.loader() as loader:
        for _ in loader:
            loader.set_epoch(5)
            assert loader.epoch == 0
        assert loader.epoch == 5


def test_set_epoch_cannot_change_the_epoch_that_open_has_begun():
    with loaded(UNKNOWN, saved_after(UNKNOWN, 4)) as loader, loader.open() as run:
        with pytest.raises(RuntimeError, match=r"set_epoch\(3\) before"):
            loader.set_epoch(3)
        loader.set_epoch(0)
        assert (list(run), loader.epoch) == ([], 1)


def test_going_back_before_a_loaded_state_is_logged(caplog):
    loader = loaded(KNOWN, saved_after(KNOWN, 1, epoch=2))
    loader.set_epoch(0)
    assert list(loader) == at_epoch(KNOWN, 0)
    assert "loaded state, which is from epoch 2" in caplog.text


def test_a_resumed_pass_that_ends_short_is_not_taken_for_a_finished_one():
    items = [1, 2, 3]
    pipe = source(lambda: iter(items)).repeat().take(9)
    loader = loaded(pipe, saved_after(pipe, 3))
    items.clear()
    with pytest.raises(RuntimeError, match="ended after 3 of its 9"):
        list(loader)


def test_a_cache_holds_the_same_items_in_the_epochs_after_a_resume():
    def build():
        return source(range(100)).shuffle().take(10).cache()

    pipe = build()
    loader = loaded(build(), saved_after(pipe, 4))
    assert [list(loader), list(loader)] == [list(pipe)[4:], list(pipe)]


def test_a_source_before_a_cache_is_told_epoch_0():
    class Rotating(list):
        def set_epoch(self, epoch):
            self[:] = range(epoch, epoch + 3)

    loader = source(Rotating(range(3))).cache().loader()
    loader.set_epoch(4)
    assert list(loader) == [0, 1, 2]


def test_a_pass_that_cannot_start_leaves_the_loader_where_it_was(tmp_path):
    path = tmp_path / "lines.txt"
    path.write_text("a\nb\n")
    pipe = read_lines(path)
    loader = loaded(pipe, saved_after(pipe, 1))
    path.write_text("a\n")
    with pytest.raises(CheckpointError, match="have changed"):
        list(loader)
    path.write_text("a\nb\n")
    assert list(pickle.loads(pickle.dumps(loader))) == list(loader) == ["b"]


@pytest.fixture
def quick_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


@pytest.mark.usefixtures("quick_switches")
def test_another_thread_may_take_states_at_any_time():
    with UNKNOWN.loader() as loader, ThreadPoolExecutor(1) as pool:
        reading = pool.submit(lambda: [list(loader) for _ in range(20)])
        places = []
        while not reading.done():
            state = json.loads(loader.state_dict()["all"])
            places.append((state["epoch"], state["delivered"], state["ended"]))
    assert reading.result() == [at_epoch(UNKNOWN, epoch) for epoch in range(20)]
    assert places == sorted(places)
    assert all(delivered == 4 for _, delivered, has_ended in places if has_ended)


@pytest.mark.usefixtures("quick_switches")
def test_another_thread_may_close_it_under_its_reader():
    def read_on(batches):
        return 1 + sum(1 for _ in batches)

    with ThreadPoolExecutor(1) as pool:
        for _ in range(20):
            loader = source(range(10**9)).loader()
            batches = iter(loader)
            next(batches)
            reading = pool.submit(read_on, batches)
            loader.close()
            count = reading.result()
            assert json.loads(loader.state_dict()["all"])["delivered"] == count


async def test_async_for_shows_how_to_open_a_pass():
    with pytest.raises(TypeError, match=r"async with loader\.open\(\) as run"):
        async for _ in source([1]).loader():
            pass


FORKING = """
import os, warnings
import asyncpipe

warnings.simplefilter("ignore")  # of a fork beside threads
loader = asyncpipe.source(range(1000)).map(abs, concurrency=2).loader()
batches = iter(loader)
next(batches)
if not (child := os.fork()):
    try:
        next(batches)
    except RuntimeError as error:
        print("belongs to the parent" in str(error), loader.epoch, len(list(loader)), flush=True)
    loader.close()
    os._exit(0)
print(os.waitpid(child, 0)[1], loader.epoch, len(list(batches)))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
def test_after_a_fork_the_open_pass_is_the_parents_and_the_child_starts_afresh():
    done = subprocess.run(
        [sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=50
    )
    assert (done.stdout, done.stderr) == ("True 1 1000\n0 0 999\n", "")
