"""Each call is as if in a task of its own."""

import asyncio
import contextlib
import contextvars
import itertools

import anyio
import pytest

from asyncpipe import Batcher, Coordinator, FIFOQueue, Looper, OutOfRangeError, QueueRunner, source

from ..helpers import until

asyncio_only = pytest.mark.asyncio_only
request = contextvars.ContextVar("request", default="nobody's")


class Tenant:
    """Looks at `request`, and then sets it."""

    def __init__(self):
        self.seen = []

    async def call(self, item=None):
        self.seen.append(request.get())
        request.set(own := object())
        await anyio.lowlevel.checkpoint()
        assert request.get() is own
        return [item]

    async def generate(self, item):
        yield await self.call(item)

    def inline(self, item):
        self.seen.append(request.get())
        request.set(item)


STAGES = {
    "map": lambda pipe, tenant: pipe.map(tenant.call),
    "concurrent": lambda pipe, tenant: pipe.map(tenant.call, concurrency=3),
    "timeout": lambda pipe, tenant: pipe.map(tenant.call, timeout=60),
    "lambda": lambda pipe, tenant: pipe.map(lambda x: tenant.call(x)),
    "inline": lambda pipe, tenant: pipe.map(tenant.inline, executor="inline"),
    "filter": lambda pipe, tenant: pipe.filter(tenant.call),
    "flat_map": lambda pipe, tenant: pipe.flat_map(tenant.call),
    "generator": lambda pipe, tenant: pipe.flat_map(tenant.generate),
    "interleave": lambda pipe, tenant: pipe.interleave(tenant.generate, 2),
    "collate": lambda pipe, tenant: pipe.batch(1, collate=tenant.call),
    "source": lambda pipe, tenant: source(tenant.call).repeat(6),
}


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("background", [False, True])
async def test_each_call_sees_the_openers_context(stage, background):
    tenant = Tenant()
    request.set("opener's")
    async with STAGES[stage](source(range(6)), tenant).open(background=background) as run:
        async for _ in run:
            request.set("reader's")
    assert tenant.seen == ["opener's"] * 6


async def test_a_token_can_be_reset_after_a_wait():
    async def call(x):
        token = request.set(x)
        await anyio.sleep(0.001)
        request.reset(token)
        return request.get()

    assert await source(range(2)).map(call).to_list() == ["nobody's"] * 2


async def test_a_generator_keeps_its_context_to_itself():
    async def numbers():
        request.set("generator's")
        for _ in range(9):
            yield request.get()

    async def call(x):
        return x, request.get()

    pipe = source(numbers).map(call, concurrency=3)
    assert await pipe.to_list() == [("generator's", "nobody's")] * 9


async def test_each_batch_sees_the_openers_context():
    tenant = Tenant()
    request.set("opener's")
    async with Batcher(tenant.call) as batcher:
        for number in range(3):
            request.set("caller's")
            await batcher(number)
    assert tenant.seen == ["opener's"] * 3


@pytest.mark.parametrize("kind", ["op", "lambda", "looper"])
async def test_each_repeated_call_sees_the_starters_context(kind):
    tenant = Tenant()
    request.set("starter's")
    async with Coordinator() as coord:
        if kind == "looper":
            Looper.loop(coord, None, tenant.call)
        else:
            op = tenant.call if kind == "op" else lambda: tenant.call()
            QueueRunner(FIFOQueue(1), [op]).create_tasks(coord)
        await until(lambda: len(tenant.seen) > 2)
    assert set(tenant.seen) == {"starter's"}


async def survive_a_task_group():
    """Before Python 3.13 this leaves `cancelling()` at 1."""

    async def fail():
        raise KeyError

    with contextlib.suppress(ExceptionGroup):
        async with asyncio.TaskGroup() as group:
            group.create_task(fail())


async def await_a_cancelled_future():
    future = asyncio.get_running_loop().create_future()
    asyncio.get_running_loop().call_soon(future.cancel)
    await future


@pytest.fixture(params=["in one call", "in two"])
def mishap(request):
    """Makes a function whose second call fails, after a task group has."""
    calls = itertools.count()

    async def call(item=None):
        number = next(calls)
        if number == (request.param == "in one call"):
            await survive_a_task_group()
        if number == 1:
            await await_a_cancelled_future()
        return item

    return call


@asyncio_only
async def test_a_left_over_count_does_not_close_a_batcher(mishap):
    async with Batcher(mishap) as batcher:
        assert await batcher(0) == 0
        with pytest.raises(RuntimeError, match="nothing cancelled"):
            await batcher(1)
        assert await batcher(2) == 2


@asyncio_only
@pytest.mark.parametrize("timeout", [None, 60])
async def test_a_left_over_count_does_not_stop_a_map(mishap, timeout):
    with pytest.raises(RuntimeError, match="nothing cancelled"):
        await source(range(3)).map(mishap, timeout=timeout).to_list()


@asyncio_only
@pytest.mark.parametrize("kind", ["op", "looper", "member"])
async def test_a_left_over_count_is_no_clean_stop_of_a_coordinator(mishap, kind):
    async def member():
        await mishap()
        await mishap()

    with pytest.raises(RuntimeError, match="nothing cancelled"):
        async with Coordinator() as coord:
            if kind == "op":
                QueueRunner(FIFOQueue(1), [mishap]).create_tasks(coord)
            elif kind == "looper":
                Looper.loop(coord, None, mishap)
            else:
                coord.start_soon(member)
            await coord.join()


@asyncio_only
async def test_a_left_over_count_does_not_end_a_generator(mishap):
    async def numbers():
        for number in range(3):
            yield await mishap(number)

    with pytest.raises(RuntimeError, match="nothing cancelled"):
        await source(numbers).to_list()


@asyncio_only
async def test_a_call_starts_with_no_count():
    async def call(x):
        count = asyncio.current_task().cancelling()
        await (anyio.sleep_forever() if x == 1 else survive_a_task_group())
        return count

    assert await source(range(3)).map(call, timeout=0.2, on_error="skip").to_list() == [0, 0]


@asyncio_only
async def test_the_openers_left_over_count_stops_nothing():
    async def op():
        await queue.enqueue_many(await source(range(3)).map(Tenant().call).to_list())
        raise OutOfRangeError

    await survive_a_task_group()
    queue = FIFOQueue(None)
    await QueueRunner(queue, [op]).run()
    assert [item async for item in queue] == [[0], [1], [2]]


def soon(value):
    future = asyncio.get_running_loop().create_future()
    asyncio.get_running_loop().call_soon(future.set_result, value)
    return future


class Verdict:
    def __init__(self, value):
        self.value = value

    def __await__(self):
        yield from anyio.lowlevel.checkpoint().__await__()
        return self.value


async def test_filter_awaits_any_awaitable():
    async def returns_one(x):
        return Verdict(x % 2)

    for fn in (lambda x: Verdict(x % 2)), returns_one:
        assert await source(range(6)).filter(fn).to_list() == [1, 3, 5]


@asyncio_only
async def test_filter_awaits_a_future():
    async def returns_one(x):
        return soon(x % 2)

    futures = [soon(x % 2) for x in range(6)]
    for fn in futures.__getitem__, returns_one:
        assert await source(range(6)).filter(fn).to_list() == [1, 3, 5]


@asyncio_only
async def test_a_futures_error_is_the_filters():
    future = asyncio.get_running_loop().create_future()
    future.set_exception(KeyError())
    with pytest.raises(KeyError) as caught:
        await source([5]).filter(lambda _: future).to_list()
    assert "at item 0: 5" in caught.value.__notes__[0]


@asyncio_only
@pytest.mark.parametrize(
    "options", [{}, {"concurrency": 2}, {"executor": "inline"}, {"timeout": 9}]
)
async def test_map_passes_futures_as_values(options):
    async def returns_one(x):
        return futures[x]

    futures = [asyncio.get_running_loop().create_future() for _ in range(3)]
    for fn in futures.__getitem__, returns_one:
        assert await source(range(3)).map(fn, **options).to_list() == futures
