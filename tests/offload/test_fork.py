"""After `os.fork`, parent and child each have their own threads, workers and results."""

import sys

import pytest

from .scripts import output_of_forking

both_executors = pytest.mark.parametrize("executor", ["ThreadExecutor", "ProcessExecutor"])

CHILDREN = {
    "uses it": "assert pool.submit(os.getpid).result() not in (worker, parent); pool.shutdown()",
    "shuts it down": "pool.shutdown(cancel_futures=True)",
    "is interrupted in its block": "pool.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)",
    "leaves async with": "asyncio.run(pool.__aexit__(None, None, None))",
    "drops it": "del pool; gc.collect()",
    "just exits": "pass",
}


@both_executors
def test_whatever_the_child_does_the_parent_keeps_its_worker(tmp_path, executor):
    script = f"""
        import asyncio, gc, asyncpipe

        pool, parent = asyncpipe.{executor}(1), os.getpid()
        worker = pool.submit(os.getpid).result()
        for name, action in {CHILDREN}.items():
            if not (child := fork()):
                exec(action)
                sys.exit()
            reap(child)
            assert pool.submit(os.getpid).result() == worker
            print(name)
        pool.shutdown()
    """
    assert output_of_forking(tmp_path, script).splitlines() == list(CHILDREN)


@both_executors
def test_calls_under_way_run_once_in_the_parent_and_fail_in_the_child(tmp_path, executor):
    script = f"""
        import concurrent.futures, time, asyncpipe

        def work(name):
            while not os.path.exists("go"):
                time.sleep(0.005)
            os.write(1, name)
            return name

        with asyncpipe.{executor}(1) as pool:
            (done := pool.submit(abs, -1)).result()
            futures = [pool.submit(work, name) for name in (b"running ", b"queued ")]
            futures[1].add_done_callback(lambda _: os.write(1, b"callback"))
            if not (child := fork()):
                assert done.result() == 1
                assert not concurrent.futures.wait(futures).not_done
                assert all("before os.fork" in str(each.exception()) for each in futures)
                assert pool.submit(abs, -2).result() == 2
                sys.exit()
            reap(child)
            open("go", "w").close()
        assert [each.result() for each in futures] == [b"running ", b"queued "]
    """
    assert output_of_forking(tmp_path, script) == "running queued callback"


@both_executors
def test_an_executor_that_was_shut_down_stays_so(tmp_path, executor):
    script = f"""
        import asyncpipe

        (pool := asyncpipe.{executor}(1)).shutdown()
        if not (child := fork()):
            try:
                pool.submit(abs, 1)
            except RuntimeError as error:
                print(error)
            sys.exit()
        reap(child)
    """
    assert "after its shutdown" in output_of_forking(tmp_path, script)


def test_a_call_may_fork_and_the_child_runs_no_other_call(tmp_path):
    script = """
        import threading, asyncpipe

        queued = threading.Event()

        def work():
            queued.wait()
            thread = threading.current_thread()
            if not (child := fork()):
                threading.Thread(target=lambda: (thread.join(), os._exit(0))).start()
            return child

        with asyncpipe.ThreadExecutor(1) as pool:
            forking = pool.submit(work)
            pool.submit(os.write, 1, b"once")
            queued.set()
        reap(forking.result())
    """
    assert output_of_forking(tmp_path, script) == "once"


def test_a_fork_while_the_first_worker_starts_holds_up_neither_process(tmp_path):
    script = """
        import time, asyncpipe

        class SlowImport:
            def find_spec(self, name, path, target=None):
                if name == "cloudpickle" and os.getpid() == parent:
                    os.write(write, b"x")
                    time.sleep(0.2)

        parent, (read, write) = os.getpid(), os.pipe()
        sys.meta_path.insert(0, SlowImport())
        with asyncpipe.ProcessExecutor(1) as pool:
            future = pool.submit(abs, -1)
            os.read(read, 1)
            if not (child := fork()):
                print(pool.submit(abs, -2).result())
                sys.exit()
            reap(child)
            print(future.result())
    """
    assert output_of_forking(tmp_path, script).split() == ["2", "1"]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere only the worker keeps off them")
def test_results_in_shared_memory_become_each_process_own(tmp_path):
    script = """
        import numpy as np, asyncpipe

        def values(*arrays):
            return [np.unique(array).tolist() for array in arrays]

        def slots():
            with open("/proc/self/maps") as lines:
                return {line.split()[4] for line in lines if "memfd:asyncpipe" in line}

        read, write = os.pipe()
        with asyncpipe.ProcessExecutor(1) as pool:
            dropped, ours, theirs = (pool.submit(np.full, 99_999, n).result() for n in (1, 2, 3))
            ours += 10
            retired = slots()
            if not (child := fork()):
                theirs += 100
                os.read(read, 1)
                print(values(dropped, ours, theirs))
                sys.exit()
            ours += 10
            del dropped
            for n in range(9):
                assert values(pool.submit(np.full, 99_999, n + 50).result()) == [[n + 50]]
            os.write(write, b"x")
            reap(child)
            print(values(ours, theirs))
            del ours, theirs
            for n in range(9):
                assert values(pool.submit(np.full, 99_999, n).result()) == [[n]]
            assert len(retired) == 3 and not retired & slots()
    """
    child, parent = output_of_forking(tmp_path, script).splitlines()
    assert (child, parent) == ("[[1], [12], [103]]", "[[22], [3]]")
