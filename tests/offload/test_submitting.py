"""Functions, results and errors on their way to and from every kind of process pool."""

import dataclasses
import multiprocessing
import os
import threading
import traceback
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from asyncpipe import DataError, ProcessExecutor, WorkerDiedError
from asyncpipe._offload import submitter

from ..helpers import notes
from .scripts import eventually, output


@pytest.fixture(params=["ours", "stdlib"])
def pool(request):
    # The other start methods leave a resource tracker running.
    fork = multiprocessing.get_context("fork")
    with ProcessExecutor(1) if request.param == "ours" else ProcessPoolExecutor(1, fork) as pool:
        yield pool


pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


class Counter:
    def __init__(self):
        self.calls = 0
        self.weights = bytes(1 << 20)

    def __call__(self):
        self.calls += 1
        return self.calls


class Reworded(Exception):
    def __init__(self, code):
        super().__init__(f"code {code}")


class Demanding(OSError):
    def __init__(self, *, path):
        super().__init__(2, "gone", path)
        self.lock = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


class Unloadable:
    def __reduce__(self):
        return int, ("not a number",)

    def __call__(self):
        pass


def fail(make):
    raise make() from KeyError("the cause")


def test_a_function_goes_once_until_it_changes(pool):
    counter = Counter()
    submit = submitter(pool, counter)
    assert [submit().result() for _ in range(3)] == [1, 2, 3]
    del submit
    assert submitter(pool, counter)().result() == 4
    assert submitter(pool, Counter())().result() == 1
    counter.calls = 100
    assert submitter(pool, counter)().result() == 101


def test_a_worker_forgets_a_function_that_the_parent_has_dropped(tmp_path):
    class Model:
        def __call__(self):
            self.used = True

        def __del__(self):
            if vars(self):
                (tmp_path / "freed").touch()

    with ProcessExecutor(1) as pool:
        pool.submit(Model()).result()
        eventually((tmp_path / "freed").exists)


def test_errors_keep_their_type_cause_and_traceback(pool):
    submit = submitter(pool, fail)
    for make in [
        lambda: DataError("bad", "a.csv", 3),
        lambda: Reworded(7),
        lambda: Demanding(path="a.csv"),
        lambda: Frozen(7),
        lambda: SystemExit(2),
        StopIteration,
    ]:
        error, expected = submit(make).exception(), make()
        assert (type(error), str(error)) == (type(expected), str(expected))
        assert vars(error).keys() == vars(expected).keys()
        assert type(error.__cause__) is KeyError
        assert "raise make() from" in "".join(traceback.format_exception(error))


def test_the_traceback_of_a_lambda_shows_its_source(pool):
    error = submitter(pool, lambda zero: 1 / zero)(0).exception()
    assert "lambda zero: 1 / zero" in str(error.__cause__)


def test_an_error_of_a_class_that_only_the_worker_has_is_described(pool):
    def work():
        import sys
        import types

        module = sys.modules["only_there"] = types.ModuleType("only_there")
        module.Odd = type("Odd", (Exception,), {"__module__": "only_there"})
        raise module.Odd("details")

    with pytest.raises(RuntimeError, match="Odd: details"):
        submitter(pool, work)().result()


def test_what_cannot_travel_fails_its_own_call(pool):
    lock = threading.Lock()
    for fn, args, kind, note in [
        (lambda: lock, (), TypeError, "while pickling a function"),
        (id, (lock,), TypeError, "while pickling a function or its arguments"),
        (Unloadable(), (), ValueError, "while unpickling a function"),
        (lambda: threading.Lock(), (), TypeError, "while pickling a result"),
        (Unloadable, (), ValueError, "while unpickling a result"),
    ]:
        error = submitter(pool, fn)(*args).exception()
        assert type(error) is kind
        assert note in notes(error)
    assert submitter(pool, lambda: 1)().result() == 1


def test_a_dead_worker_has_one_name(pool):
    with pytest.raises(WorkerDiedError):
        submitter(pool, os._exit)(1).result()


def test_an_unknown_executor_of_threads_pickles_nothing():
    class Wrapper(Executor):
        def submit(self, fn, /, *args):
            return threads.submit(fn, *args)

    release = threading.Event()
    with ThreadPoolExecutor(1) as threads:
        submit = submitter(Wrapper(), lambda: release.wait() and release)
        running, waiting = submit(), submit()
        assert waiting.cancel()
        release.set()
    assert running.result() is release
    assert waiting.cancelled()
    assert not running.cancel()


def test_other_executors_need_nothing_of_our_own_transport(tmp_path):
    script = """
        import multiprocessing, sys, warnings
        from concurrent.futures import ProcessPoolExecutor

        warnings.filterwarnings("ignore", ".*fork.*", DeprecationWarning)
        for name in "worker_process", "shared_memory":
            sys.modules[f"asyncpipe._offload.{name}"] = None
        import asyncpipe

        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            pool.submit(int).result()
            print(*asyncpipe.source([1, 2]).map(lambda x: -x, executor=pool))
    """
    assert output(tmp_path, script) == "-1 -2"
