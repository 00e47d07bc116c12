"""Every `async def test_*` runs on asyncio and uvloop (through pytest-asyncio) and on trio.

On Python 3.12 and later it also runs with eager tasks. Every test is checked for leaks.
"""

import asyncio
import functools
import inspect
import signal

import pytest
import trio

from .backends import LOOPS
from .leaks import no_leaks


def pytest_asyncio_loop_factories():
    return LOOPS


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_pycollect_makeitem(collector, name, obj):
    if not (name.startswith("test_") and inspect.iscoroutinefunction(obj)):
        return (yield)
    items = yield
    if any(mark.name == "asyncio_only" for mark in getattr(obj, "pytestmark", ())):
        return items

    @functools.wraps(obj)
    def on_trio(**fixtures):
        trio.run(functools.partial(obj, **fixtures))

    twin = f"{name}_on_trio"
    setattr(collector.obj, twin, on_trio)
    collect = collector.ihook.pytest_pycollect_makeitem
    return [*items, *collect(collector=collector, name=twin, obj=on_trio)]


def pytest_configure(config):
    # A background job ignores Ctrl-C, and so would the scripts that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    config.addinivalue_line("markers", "asyncio_only: uses asyncio's own API, so not run on trio")


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    result = yield
    # On trio no task can outlive its nursery. On asyncio one can, so look before the loop closes.
    if runner := pyfuncitem.funcargs.get("_function_scoped_runner"):
        assert not asyncio.all_tasks(runner.get_loop()), "tasks were left running"
    return result


@pytest.fixture(autouse=True)
def leak_check():
    with no_leaks():
        yield
