"""Stopping, joining and the way of errors."""

import contextvars
import dataclasses
import gc
import sys
import threading
import traceback
import weakref

import anyio
import pytest

from asyncpipe import Coordinator, EnqueueCancelledError, FIFOQueue, OutOfRangeError

from ..helpers import notes, until


async def fail(error):
    raise error


def fail_plainly(error):
    raise error


async def test_leaving_the_block_stops_and_joins_tasks_and_threads():
    ended = []

    async def task(coord):
        ended.append(await coord.wait_for_stop())

    def thread(coord):
        ended.append(coord.blocking.wait_for_stop())

    async with Coordinator() as coord:
        coord.start_soon(task, coord)
        started = coord.start_thread(thread, coord)
        assert (coord.should_stop(), coord.joined) == (False, False)
        assert "running" in repr(coord)
    assert ended == [True, True]
    assert (coord.should_stop(), coord.joined, started.is_alive()) == (True, True, False)


async def test_join_without_a_stop_waits_for_members_and_for_those_they_start():
    ended = []

    async def last():
        ended.append("last")

    async with Coordinator(stop_grace_period_secs=0) as coord:
        coord.start_thread(lambda: coord.start_soon(last))
        await coord.join()
        assert (ended, coord.joined, coord.should_stop()) == (["last"], True, False)


async def test_cancel_on_stop_cancels_only_the_tasks_that_ask_for_it():
    cancelled, release = anyio.Event(), anyio.Event()

    async def sleeper():
        try:
            await anyio.sleep_forever()
        finally:
            cancelled.set()

    async def patient():
        await release.wait()
        raise KeyError("still here")

    with pytest.raises(KeyError):
        async with Coordinator() as coord:
            coord.start_soon(sleeper, cancel_on_stop=True)
            coord.start_soon(patient)
            coord.start_thread(coord.request_stop)
            await cancelled.wait()
            coord.start_soon(anyio.sleep_forever, cancel_on_stop=True)
            release.set()


@pytest.mark.parametrize("where", ["task", "thread", "coroutine from a thread", "body"])
async def test_an_error_is_raised_as_itself_with_its_traceback(where):
    error = KeyError("lost")
    with pytest.raises(KeyError) as caught:
        async with Coordinator() as coord:
            if where == "task":
                coord.start_soon(fail, error)
            elif where == "thread":
                coord.start_thread(fail_plainly, error)
            elif where == "body":
                await fail(error)
            else:
                coord.start_thread(lambda: fail(error))
            assert await coord.wait_for_stop()
    assert caught.value is error
    assert error.__context__ is None
    assert traceback.extract_tb(error.__traceback__)[-1].name.startswith("fail")


async def test_further_errors_become_notes_on_the_first():
    with pytest.raises(KeyError) as caught:
        async with Coordinator() as coord:
            coord.start_soon(fail, KeyError("first"))
            await coord.wait_for_stop()
            coord.start_thread(fail_plainly, OSError("second"))
            raise ValueError("third")
    assert "OSError: second" in notes(caught.value)
    assert "ValueError: third" in notes(caught.value)
    assert caught.value.__context__ is None


async def test_unusual_exceptions_arrive_too():
    @dataclasses.dataclass(frozen=True)
    class Frozen(Exception):
        code: int

    class Empty(Exception):
        def __len__(self):
            return 0

    for error in Frozen(1), Empty(), SystemExit(3), ExceptionGroup("own", [KeyError()]):
        with pytest.raises(type(error)) as caught:
            async with Coordinator() as coord:
                coord.start_thread(fail_plainly, error)
        assert caught.value is error


async def test_request_stop_takes_an_exception_or_exc_info():
    coord = Coordinator()
    coord.request_stop(sys.exc_info())
    assert coord.should_stop()
    coord.raise_requested_exception()
    try:
        raise KeyError("lost")
    except KeyError:
        coord.request_stop(sys.exc_info())
    with pytest.raises(KeyError):
        coord.raise_requested_exception()
    with pytest.raises(KeyError):
        await coord.join()


async def test_an_error_that_join_raised_is_not_raised_twice():
    async with Coordinator() as coord:
        coord.start_soon(fail, KeyError())
        with pytest.raises(KeyError):
            await coord.join()
        await coord.join()


async def test_an_error_from_join_that_is_not_caught_leaves_the_block():
    with pytest.raises(KeyError) as caught:
        async with Coordinator() as coord:
            coord.start_soon(fail, KeyError())
            await coord.join()
    assert not notes(caught.value)


async def test_an_error_after_the_one_that_join_raised_is_not_hidden():
    with pytest.raises(OSError, match="later"):
        async with Coordinator() as coord:
            coord.request_stop(KeyError())
            with pytest.raises(KeyError):
                await coord.join()
            coord.start_soon(fail, OSError("later"))


async def test_request_stop_after_join_raises_at_once_until_clear_stop():
    async with Coordinator() as coord:
        await coord.join()
        coord.request_stop(OutOfRangeError())
        with pytest.raises(KeyError):
            coord.request_stop(KeyError())
        coord.clear_stop()
        coord.request_stop(KeyError())
        coord.clear_stop()
        assert (coord.should_stop(), coord.joined) == (False, False)
        assert not await coord.wait_for_stop(0)
        coord.raise_requested_exception()


async def test_an_error_after_a_clean_stop_is_kept():
    with pytest.raises(KeyError):
        async with Coordinator() as coord:
            coord.request_stop()
            coord.start_soon(fail, KeyError())


async def test_a_cancelled_enqueue_is_an_error_only_before_the_stop():
    queue = FIFOQueue(1)
    queue.close()
    async with Coordinator() as coord:
        coord.request_stop()
        coord.start_soon(queue.enqueue, 1)
    with pytest.raises(EnqueueCancelledError):
        async with Coordinator() as coord:
            coord.start_soon(queue.enqueue, 1)
            await coord.join()


async def test_the_end_of_input_is_a_clean_stop_from_a_member_or_the_body():
    async with Coordinator() as coord:
        coord.start_soon(fail, OutOfRangeError())
        assert await coord.wait_for_stop()
        raise OutOfRangeError
    assert coord.joined


async def test_clean_stop_exception_types_replace_the_default():
    async def exhausted():
        next(iter(()))

    async with Coordinator((StopIteration,)) as coord:
        coord.start_soon(exhausted)
        coord.start_thread(next, iter(()))
        await exhausted()
    with pytest.raises(OutOfRangeError):
        async with Coordinator((StopIteration,)):
            raise OutOfRangeError


async def test_an_unlisted_stop_iteration_is_a_failure():
    with pytest.raises(RuntimeError) as caught:
        async with Coordinator() as coord:
            coord.start_thread(next, iter(()))
    assert isinstance(caught.value.__cause__, StopIteration)


async def test_stop_on_exception_reports_errors_and_lets_interruptions_through():
    coord = Coordinator()
    with pytest.raises(KeyboardInterrupt), coord.stop_on_exception():
        raise KeyboardInterrupt
    with anyio.move_on_after(0) as scope, coord.stop_on_exception():
        await anyio.sleep_forever()
    assert scope.cancelled_caught
    assert not coord.should_stop()
    with coord.stop_on_exception():
        raise KeyError
    with pytest.raises(KeyError):
        await coord.join()


async def test_wait_for_stop_times_out_in_tasks_and_threads():
    results = []
    async with Coordinator() as coord:
        assert not await coord.wait_for_stop(0.001)
        coord.start_thread(lambda: results.append(coord.blocking.wait_for_stop(0.001)))
        await coord.join()
        with pytest.raises(RuntimeError, match=r"await coord\.wait_for_stop"):
            coord.blocking.wait_for_stop()
    assert results == [False]


async def test_join_waits_for_registered_and_given_threads():
    coord = Coordinator()
    threads = [threading.Thread(target=coord.blocking.wait_for_stop) for _ in range(3)]
    coord.register_thread(threads[0])
    coord.register_thread(threading.Thread())  # never started
    threads[0].start()
    async with coord:
        coord.register_thread(threads[1])
        coord.start_thread(int)
        threads[1].start()
        coord.request_stop()
        threads[2].start()
        await coord.join(threads[2:])
        assert not any(thread.is_alive() for thread in threads)


async def test_a_thread_registered_before_it_starts_is_waited_for():
    async with Coordinator() as coord:
        thread = threading.Thread(target=coord.blocking.wait_for_stop)
        coord.register_thread(thread)
        coord.start_thread(int)
        thread.start()
        with anyio.move_on_after(0.02):
            await coord.join()
        assert not coord.joined


async def test_threads_can_be_joined_without_the_block():
    coord = Coordinator()
    threads = [threading.Thread(target=coord.blocking.wait_for_stop) for _ in range(3)]
    threads.append(threading.Thread(target=coord.request_stop, args=(KeyError(),)))
    for thread in threads:
        thread.start()
    with pytest.raises(KeyError):
        await coord.join(threads)
    assert not any(thread.is_alive() for thread in threads)


async def test_members_have_their_names_and_see_context_variables():
    variable, seen = contextvars.ContextVar("variable"), {}

    async def task():
        seen[anyio.get_current_task().name] = variable.get()

    def thread():
        seen[threading.current_thread().name] = variable.get()

    variable.set(7)
    async with Coordinator() as coord:
        coord.start_soon(task)
        coord.start_thread(thread, name="chosen")
    assert seen == {"task": 7, "chosen": 7}


async def test_many_threads_failing_at_once_lose_no_error():
    barrier = threading.Barrier(8)

    def work(number):
        barrier.wait()
        raise KeyError(number)

    with pytest.raises(KeyError) as caught:
        async with Coordinator() as coord:
            for number in range(8):
                coord.start_thread(work, number)
    assert len(caught.value.__notes__) == 7


async def test_a_task_started_by_a_thread_as_the_block_is_left_runs_or_is_refused():
    async def work(ran):
        ran.append(True)

    def start(coord, ran, accepted):
        try:
            for _ in range(20):
                coord.start_soon(work, ran)
                accepted.append(True)
        except RuntimeError:
            pass

    for _ in range(30):
        ran, accepted = [], []
        async with Coordinator() as coord:
            outsider = threading.Thread(target=start, args=(coord, ran, accepted))
            outsider.start()
        await until(lambda thread=outsider: not thread.is_alive())
        assert ran == accepted


class Payload:
    pass


@pytest.mark.parametrize("where", ["nowhere", "body", "task", "thread", "join", "cancelled"])
async def test_what_the_frames_held_is_freed_without_the_cycle_collector(where):
    async def in_task(payload):
        raise KeyError

    def in_thread(payload):
        raise KeyError

    async def block(payload, scope):
        async with Coordinator() as coord:
            if where in ("task", "join"):
                coord.start_soon(in_task, payload)
            if where == "thread":
                coord.start_thread(in_thread, payload)
            if where == "join":
                await coord.join()
            if where == "body":
                raise KeyError
            if where == "cancelled":
                scope.cancel()
                await anyio.sleep_forever()

    payload = Payload()
    reference = weakref.ref(payload)
    gc.disable()
    try:
        try:
            with anyio.CancelScope() as scope:
                await block(payload, scope)
        except KeyError:
            pass
        del payload
        await anyio.lowlevel.checkpoint()
        assert reference() is None
    finally:
        gc.enable()


async def test_misuse_is_named():
    coord = Coordinator()
    with pytest.raises(RuntimeError, match="async with"):
        coord.start_soon(anyio.sleep_forever)
    with pytest.raises(RuntimeError, match="its own Coordinator"):
        async with coord:
            with pytest.raises(TypeError, match="start_soon"):
                coord.start_thread(fail, KeyError())
            with pytest.raises(TypeError, match="callable"):
                coord.start_soon(3)
            with pytest.raises(TypeError, match="Thread"):
                coord.register_thread("thread")
            with pytest.raises(TypeError, match="exc_info"):
                coord.request_stop("stop")
            with pytest.raises(ValueError, match="timeout"):
                await coord.wait_for_stop(-1)
            coord.start_soon(coord.join)
    with pytest.raises(RuntimeError, match="async with"):
        coord.start_thread(int)
    with pytest.raises(RuntimeError, match="only once"):
        await coord.__aenter__()
    with pytest.raises(TypeError, match="clean_stop_exception_types"):
        Coordinator([KeyError()])
    with pytest.raises(ValueError, match="stop_grace_period_secs"):
        Coordinator(stop_grace_period_secs=-1)
