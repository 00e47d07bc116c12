"""What a pipeline's function finds in a worker process, and what it leaves in the parent."""

import functools
import gc
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pickle import dumps, loads

import numpy as np
import pytest

from asyncpipe import ProcessExecutor, source

from .scripts import eventually, is_running, output, started

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")

SEEDS = "import random, numpy\nrandom.seed(0)\nnumpy.random.seed(0)\n"
DRAW = "def draw(_=None):\n    return random.random(), numpy.random.rand()\n"


def forking_pool(workers, initializer=None):
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), initializer)
    pool.submit(int).result()  # so that it forks before there are other threads
    return pool


@pytest.fixture(params=[ProcessExecutor, forking_pool], ids=["ours", "stdlib"])
def make_pool(request):
    return request.param


class Repickling(Executor):
    """Pickles as a cluster does, but makes the call in this process."""

    def submit(self, fn):
        with ThreadPoolExecutor(1) as threads:
            return threads.submit(loads(dumps(fn)))


def call(executor, fn):
    [result] = source([0]).map(lambda _: fn(), executor=executor)
    return result


def in_two_workers(fn, folder):
    """Wrap `fn` so that no call returns before two processes have made one."""

    def wait_and_call(item):
        (folder / str(os.getpid())).touch()
        while len(os.listdir(folder)) < 2:
            time.sleep(0.005)
        return fn(item)

    folder.mkdir()
    return wait_and_call


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Write modules that only workers import."""
    monkeypatch.syspath_prepend(tmp_path)
    return lambda **texts: [(tmp_path / f"{name}.py").write_text(texts[name]) for name in texts]


def test_no_two_workers_or_runs_draw_the_same(make_pool, tmp_path):
    uniform, builtin, rand = random.uniform, random.random, np.random.rand
    bits, wrap = np.random.get_bit_generator(), np.random.Generator
    draw = in_two_workers(
        lambda _: (uniform(0, 1), builtin(), rand(), np.random.rand(), wrap(bits).random()),
        tmp_path / "workers",
    )
    with make_pool(2) as pool:
        pipes = [source(range(50)).map(fn, concurrency=2, executor=pool) for fn in (draw, draw)]
        pipes.append(source(range(50)).map(functools.partial(draw), concurrency=2, executor=pool))
        assert len({number for pipe in pipes for item in pipe for number in item}) == 750


def test_a_module_that_seeds_does_not_seed_the_workers(tmp_path):
    (tmp_path / "seeding.py").write_text(SEEDS + DRAW)
    script = """
        import asyncpipe, seeding
        pipe = asyncpipe.source(range(20)).map(seeding.draw, executor="process")
        print(len({number for _ in range(2) for item in pipe for number in item}))
    """
    assert output(tmp_path, script) == "80"


def test_nor_does_one_that_the_function_imports_though_it_seeds_the_next(make_pool, modules):
    modules(seeding=SEEDS + DRAW, table="import numpy\nVALUE = numpy.random.rand()")

    def work():
        import seeding
        import table

        return table.VALUE, seeding.draw()

    results = []
    for _ in range(2):
        with make_pool(1) as pool:
            results.append(call(pool, work))
    assert [value for value, _ in results] == [np.random.RandomState(0).rand()] * 2
    assert len({number for _, numbers in results for number in numbers}) == 4


def test_an_initializer_has_the_last_word(make_pool, modules):
    modules(seeding=SEEDS + DRAW)
    with make_pool(1, initializer=lambda: (random.seed(5), np.random.seed(5))) as pool:
        drawn = [call(pool, lambda: __import__("seeding").draw()) for _ in range(2)]
    plain, numeric = random.Random(5), np.random.RandomState(5)
    assert drawn == [(plain.random(), numeric.rand()) for _ in range(2)]


def test_the_generators_of_the_program_itself_are_left_alone():
    state = random.getstate()
    assert call(Repickling(), lambda: 1) == 1
    assert random.getstate() == state


def test_a_worker_imports_no_library_to_seed_it():
    assert not call("process", lambda: {"numpy", "torch"} & {*sys.modules})


def test_a_generator_in_several_workers_gets_one_warning(make_pool, tmp_path, caplog):
    with make_pool(2) as pool:
        for rng in random.Random(0), np.random.default_rng(0), np.random.RandomState(0):
            caplog.clear()
            draw = in_two_workers(lambda _, rng=rng: rng.random(), tmp_path / type(rng).__name__)
            for _ in range(2):
                list(source(range(20)).map(draw, concurrency=2, executor=pool))
            [message] = caplog.messages
            assert f"({type(rng).__name__})" in message
            assert "random_map" in message


def test_generators_that_repeat_nothing_get_no_warning(tmp_path, caplog):
    rng, uniform = random.Random(0), random.uniform
    draw = in_two_workers(lambda own: own.random() + uniform(0, 1), tmp_path / "workers")
    with ProcessExecutor(2) as pool:
        call(pool, lambda: rng.random())
        list(source(list(map(random.Random, range(9)))).map(draw, concurrency=2, executor=pool))
    assert not caplog.messages


def test_an_open_file_is_copied_with_a_warning(make_pool, tmp_path, caplog):
    (tmp_path / "lines.txt").write_text("a\nb\n")
    with open(tmp_path / "lines.txt") as file, make_pool(1) as pool:
        assert list(source([1, 2]).map(lambda _: file.readline(), executor=pool)) == ["a\n", "b\n"]
    [message] = caplog.messages
    assert "open file" in message
    assert "lines.txt" in message


def test_cached_functions_and_properties_work(tmp_path):
    script = """
        import functools, asyncpipe

        @functools.cache
        def fibonacci(n):
            return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

        class Model:
            def __init__(self):
                self.twice = functools.lru_cache(7, typed=True)(self.twice)

            def twice(self, n):
                return 2 * n

            @functools.cached_property
            def weights(self):
                return []

            @functools.cache
            def __call__(self, n):
                self.weights.append(n)
                return self.twice(n), len(self.weights), self.twice.cache_info().maxsize

        pipe = asyncpipe.source([50, 50, 1]).map(fibonacci, executor="process")
        print(*pipe.map(Model(), executor="process"))
    """
    assert output(tmp_path, script) == "(25172538050, 1, 7) (25172538050, 1, 7) (2, 2, 7)"


@functools.cache
def importable():
    return os.urandom(8)


def test_an_importable_cached_function_keeps_its_cache_between_runs():
    cached = importable
    with ProcessExecutor(1) as pool:
        assert call(pool, lambda: cached()) == call(pool, lambda: cached())


@pytest.fixture
def saved():
    def save(path, array, mode="r"):
        np.save(path.with_name("new.npy"), array)
        path.with_name("new.npy").replace(path)
        return np.load(path, mmap_mode=mode)

    yield save
    gc.collect()  # a memory map cannot be closed, only dropped


@linux_only
def test_a_read_only_memory_map_goes_by_name(saved, make_pool, tmp_path):
    expected = np.arange(6000).reshape(60, 100)
    data = saved(tmp_path / "a.npy", expected)
    far = np.memmap(tmp_path / "a.npy", "int64", "r", offset=data.offset + 8 * 1000)
    views = [data, data[7:], data.T, data[::-2, 3], np.asarray(data)[5], data.view("u1"), far]

    def overwrite_and_read():  # which a copy would not see
        np.load(tmp_path / "a.npy", mmap_mode="r+")[:] += 1
        return views

    with make_pool(1) as pool:
        assert call(pool, lambda: views[0].filename) == str(tmp_path / "a.npy")
        results = call(pool, overwrite_and_read)
    assert data[0, 0] == 1
    for result, view in zip(results, views, strict=True):
        np.testing.assert_array_equal(result, view)
        assert type(result) is np.ndarray
        assert result.flags.writeable


@linux_only
def test_a_worker_may_write_to_a_map_as_to_a_copy(saved, tmp_path):
    data = saved(tmp_path / "a.npy", np.zeros(1 << 20))

    def add_one(part):
        part += 1
        return part[-1], part.filename

    with ProcessExecutor(1) as pool:
        named = 1, str(tmp_path / "a.npy")
        assert call(pool, lambda: add_one(data)) == named
        assert pool.submit(lambda *xs: [*map(add_one, xs)], data, data[1:]).result() == [named] * 2
        assert pool.submit(add_one, data[:9]).result() == (1, None)
    assert not data.any()


def test_a_map_is_copied_when_its_name_would_not_give_the_same(saved, tmp_path):
    replaced = saved(tmp_path / "a.npy", np.ones(9))
    saved(tmp_path / "a.npy", np.zeros(9))
    removed = saved(tmp_path / "b.npy", np.ones(9))
    (tmp_path / "b.npy").unlink()
    private = saved(tmp_path / "c.npy", np.zeros(9), "c")
    private += 1
    private.flags.writeable = False
    maps = replaced, removed, private
    assert call("process", lambda: [(x.sum(), x.filename) for x in maps]) == [(9, None)] * 3
    data = saved(tmp_path / "d.npy", np.ones(9))
    assert call(Repickling(), lambda: (data.sum(), data.filename)) == (9, None)


@linux_only
def test_a_worker_that_starts_after_the_file_was_replaced_reads_the_old_one(
    saved, tmp_path, caplog
):
    caplog.set_level("ERROR", "asyncpipe")  # a captured warning would keep the run, and the map
    path = tmp_path / "a.npy"
    data = saved(path, np.ones(9))

    def read(_):
        if np.load(path).any():
            np.save(tmp_path / "new.npy", np.zeros(9))
            (tmp_path / "new.npy").replace(path)
            os._exit(1)
        return data.sum()

    assert list(source([0]).map(read, executor="process", retries=1)) == [9]


@pytest.mark.parametrize("warm", [False, True])
def test_runs_do_not_pile_up_copies_of_a_data_set(warm):
    data = bytes(size := 8 << 20)
    gc.disable()
    tracemalloc.start()
    try:
        with ProcessExecutor(1) as pool:
            for _ in range(3):
                assert call(pool if warm else "process", lambda: len(data)) == size
            assert tracemalloc.get_traced_memory()[0] < (1.5 if warm else 0.5) * size
        assert tracemalloc.get_traced_memory()[0] < 0.5 * size
    finally:
        tracemalloc.stop()
        gc.enable()


def test_a_worker_survives_sigterm_from_its_first_moment(monkeypatch):
    def start_and_terminate(*args, start=subprocess.Popen, **options):
        process = start(*args, **options)
        process.terminate()
        return process

    monkeypatch.setattr(subprocess, "Popen", start_and_terminate)
    with ProcessExecutor(1) as pool:
        pid = pool.submit(os.getpid).result()
        os.kill(pid, signal.SIGTERM)
        pool.submit(signal.raise_signal, signal.SIGTERM).result()
        assert pool.submit(os.getpid).result() == pid


def test_the_children_of_a_worker_do_not_survive_sigterm():
    def work():
        with subprocess.Popen(["sleep", "30"]) as program:
            program.terminate()
        fork = multiprocessing.get_context("fork").Process(target=time.sleep, args=[30])
        fork.start()
        fork.terminate()
        fork.join()
        signal.raise_signal(signal.SIGTERM)
        return program.returncode, fork.exitcode

    assert call("process", work) == (-signal.SIGTERM, -signal.SIGTERM)


def test_a_worker_ends_with_a_parent_that_sigterm_ends(tmp_path):
    script = """
        import os, time, asyncpipe
        for pid in asyncpipe.source([0]).repeat().map(lambda _: os.getpid(), executor="process"):
            print(pid)
            time.sleep(100)
    """
    with started(tmp_path, script) as parent:
        worker = int(parent.stdout.readline())
        os.kill(worker, signal.SIGTERM)
        parent.terminate()
        eventually(lambda: not is_running(worker))
