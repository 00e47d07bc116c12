import os
import signal
import subprocess
import sys
import threading
import time

import anyio
import pytest

from asyncpipe import ProcessExecutor, WorkerDiedError

from ..helpers import notes, until
from .scripts import eventually, is_running, output, started

LOCK = threading.Lock()


def take_the_lock():
    with LOCK:
        return "taken"


def stuck(marker):
    return lambda: (marker.touch(), time.sleep(100))


def test_calls_run_elsewhere_and_end_with_shutdown():
    offset = 10
    with ProcessExecutor(2) as pool:
        assert pool.submit(os.getpid).result() != os.getpid()
        assert pool.submit(lambda x, *, fn: x + fn + offset, 1, fn=2).result() == 13
        assert list(pool.map(pow, [2, 3], [2, 2])) == [4, 9]
        last = pool.submit(abs, -1)
    assert last.result(0) == 1
    with pytest.raises(RuntimeError, match="shutdown"):
        pool.submit(abs, 1)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="max_workers"):
        ProcessExecutor(0)
    with pytest.raises(TypeError, match="initializer"):
        ProcessExecutor(1, initializer=3)
    with ProcessExecutor(1) as pool, pytest.raises(TypeError, match="fn"):
        pool.submit(3)


async def test_leaving_the_block_waits_for_calls():
    async with ProcessExecutor(1) as pool:
        future = pool.submit(abs, -2)
    assert future.result(0) == 2


async def test_cancelling_the_block_kills_the_workers(tmp_path):
    with anyio.CancelScope() as scope:
        async with ProcessExecutor(1) as pool:
            running, waiting = pool.submit(stuck(tmp_path / "x")), pool.submit(abs, 1)
            await until((tmp_path / "x").exists)
            scope.cancel()
    assert isinstance(running.exception(0), WorkerDiedError)
    assert waiting.cancelled()


def test_killing_also_ends_what_a_worker_started():
    pool = ProcessExecutor(1)
    pid = pool.submit(lambda: os.spawnlp(os.P_NOWAIT, "sleep", "sleep", "100")).result()
    pool._kill()
    eventually(lambda: not is_running(pid))


def test_killing_does_not_miss_a_worker_that_is_starting():
    for _ in range(10):
        pool = ProcessExecutor(2)
        futures = [pool.submit(time.sleep, 100) for _ in range(2)]
        pool._kill()
        assert all(future.done() for future in futures)


def test_a_dead_worker_fails_one_call_and_is_replaced():
    with ProcessExecutor(1) as pool:
        exits = pool.submit(os._exit, 3)
        killed = pool.submit(signal.raise_signal, signal.SIGKILL)
        assert pool.submit(abs, -1).result() == 1
    assert (exits.exception().exitcode, killed.exception().exitcode) == (3, -9)
    assert "status 3" in str(exits.exception())
    assert "SIGKILL" in str(killed.exception())


def test_a_death_is_noticed_though_a_fork_holds_the_socket():
    def die():
        if not os.fork():
            time.sleep(100)
        os._exit(1)

    with ProcessExecutor(1) as pool, pytest.raises(WorkerDiedError):
        pool.submit(die).result()


def test_a_lock_that_the_parent_holds_is_free_in_the_worker():
    with LOCK, ProcessExecutor(1) as pool:
        assert pool.submit(take_the_lock).result() == "taken"


def test_a_failing_initializer_fails_the_call():
    with ProcessExecutor(1, initializer=lambda: 1 / 0) as pool:
        errors = [pool.submit(abs, 1).exception() for _ in range(2)]
    assert all(type(e) is ZeroDivisionError and "initializer" in notes(e) for e in errors)


def test_workers_follow_the_directory_and_the_import_path(tmp_path, monkeypatch):
    (tmp_path / "late_module.py").write_text("VALUE = 5")
    with ProcessExecutor(1) as pool:
        assert pool.submit(os.getcwd).result() == os.getcwd()
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(tmp_path)
        assert pool.submit(os.getcwd).result() == os.getcwd()
        assert pool.submit(lambda: __import__("late_module").VALUE).result() == 5


def test_numeric_libraries_share_the_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    with ProcessExecutor(os.cpu_count()) as pool:
        assert pool.submit(os.getenv, "OPENBLAS_NUM_THREADS").result() == "1"
        assert pool.submit(os.getenv, "MKL_NUM_THREADS").result() == "3"


def test_a_script_needs_no_guard(tmp_path):
    source = """
        import dataclasses, threading
        from asyncpipe import ProcessExecutor

        print("once")
        model, scale, lock = None, 1, threading.Lock()

        @dataclasses.dataclass
        class Box:
            value: int

            def scaled(self):
                return self.value * scale

        class Refused(Exception):
            pass

        def load():
            global model
            model = 40

        def work(box):
            print("working")
            with lock:
                return Box(box.value + model), Refused()

        with lock, ProcessExecutor(1, initializer=load) as pool:
            box, error = pool.submit(work, Box(2)).result()
        scale = 10
        print(type(box) is Box, type(error) is Refused, box.scaled())
    """
    assert output(tmp_path, source).splitlines() == ["once", "working", "True True 420"]


BUSY = """
    import os, re, numpy
    from asyncpipe import ProcessExecutor

    def hold_the_gil():
        os.write(1, b"%d\\n" % os.getpid())
        re.match("(a*)*b", "a" * 100)

    with ProcessExecutor(2) as pool:
        kept = pool.submit(numpy.ones, 1 << 20).result()
        for future in [pool.submit(hold_the_gil) for _ in range(3)]:
            future.result()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker needs the GIL to notice")
def test_workers_and_their_memory_go_with_a_killed_parent(tmp_path):
    before = set(os.listdir("/dev/shm"))
    with started(tmp_path, BUSY) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        parent.kill()
        eventually(lambda: not any(map(is_running, workers)), seconds=5)
    assert not [name for name in set(os.listdir("/dev/shm")) - before if "asyncpipe" in name]


def test_ctrl_c_is_one_keyboard_interrupt(tmp_path):
    with started(tmp_path, BUSY) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        for pid in workers:
            os.kill(pid, signal.SIGINT)
        os.killpg(parent.pid, signal.SIGINT)
        _, err = parent.communicate(timeout=30)
    assert err.count("Traceback") == 1
    assert err.endswith("\nKeyboardInterrupt\n")
    assert not any(map(is_running, workers))


def test_a_pool_that_is_never_shut_down_does_not_hold_up_exit(tmp_path):
    source = """
        import os
        from asyncpipe import ProcessExecutor
        print(ProcessExecutor(1).submit(os.getpid).result())
    """
    pid = output(tmp_path, source)
    eventually(lambda: not is_running(pid))


def test_importing_the_pool_loads_nothing_heavy():
    code = "import sys, asyncpipe._offload; print({'numpy', 'cloudpickle'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
