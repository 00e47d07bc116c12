"""A private name that another library takes away is a warning or an error."""

import asyncio
import functools
import importlib
import subprocess
import sys
import types

import anyio
import pytest
import trio

from asyncpipe import Coordinator, FIFOQueue, source
from asyncpipe._waiting import event_loops, in_anyio_scope, loop_internals, task_group_descendants

asyncio_only = pytest.mark.asyncio_only


@pytest.fixture(autouse=True)
def fresh_warnings():
    caches = loop_internals._warn_once, loop_internals._check_anyio_backend
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


async def same(x):
    return x


@asyncio_only
async def test_the_installed_anyio_has_the_names(caplog):
    task = asyncio.current_task()
    assert not in_anyio_scope(task, "shield")
    with anyio.CancelScope(shield=True), anyio.CancelScope():
        await anyio.lowlevel.checkpoint()
        assert in_anyio_scope(task)
        assert in_anyio_scope(task, "shield")
        assert not in_anyio_scope(task, "cancel_called")
    assert caplog.messages == []


@asyncio_only
@pytest.mark.parametrize("name", ["_task_states", "cancel_scope", "_parent_scope"])
async def test_a_name_that_anyio_has_lost_is_logged_once(name, monkeypatch, caplog):
    task, backend = asyncio.current_task(), types.ModuleType(loop_internals._ANYIO_BACKEND)
    scope = types.SimpleNamespace(shield=False, _parent_scope=None)
    state = types.SimpleNamespace(cancel_scope=scope)
    backend._task_states = {task: state}
    for holder in backend, state, scope:
        vars(holder).pop(name, None)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, backend.__name__, backend)
        assert not in_anyio_scope(task, "shield")
        assert not in_anyio_scope(task, "shield")
    (message,) = caplog.messages
    assert name in message
    assert "shield" in message


@asyncio_only
@pytest.mark.parametrize("module", ["anyio._backends._renamed", "anyio._renamed._asyncio"])
async def test_a_run_says_that_anyios_module_has_moved(module, monkeypatch, caplog):
    monkeypatch.setattr(loop_internals, "_ANYIO_BACKEND", module)
    assert await source([1]).map(same).to_list() == [1]
    (message,) = caplog.messages
    assert module in message


@asyncio_only
@pytest.mark.parametrize("name", [None, "_callbacks", "_parent_task"])
async def test_a_name_that_asyncio_has_lost_is_logged(name, monkeypatch, caplog):
    class Ignored(asyncio.TaskGroup):
        pass

    async def parent():
        async with asyncio.TaskGroup() as group:
            children.append(group.create_task(done.wait()))

    children, done = [], asyncio.Event()
    async with Ignored() as group:
        task = group.create_task(parent())
        await anyio.wait_all_tasks_blocked()
        with monkeypatch.context() as patch:
            if name == "_callbacks":
                patch.setattr(asyncio, "all_tasks", lambda: {object()})
            elif name == "_parent_task":
                patch.delattr(group, name)
            found = task_group_descendants(task, Ignored)
        done.set()
    if name is None:
        assert (found, caplog.messages) == (children, [])
    else:
        assert name in caplog.text


def test_without_asyncios_quick_way_to_the_loop_the_import_fails():
    script = "import asyncio, anyio; del asyncio._get_running_loop; import asyncpipe"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: cannot import name '_get_running_loop'" in result.stderr


async def use_a_coordinator():
    async with Coordinator():
        pass


@pytest.mark.parametrize(
    "use", [use_a_coordinator, source([1]).map(same).to_list, lambda: FIFOQueue(1).dequeue()]
)
def test_a_trio_whose_marks_against_ctrl_c_would_do_nothing_is_refused(use, monkeypatch):
    def mark_as_before_0_28(fn):
        return functools.wraps(fn)(lambda *args: fn(*args))

    importlib.import_module("anyio._backends._trio")  # which has marks of its own
    monkeypatch.setattr(trio.lowlevel, "enable_ki_protection", mark_as_before_0_28)
    monkeypatch.setitem(event_loops.pending_marks, lambda: None, "enable_ki_protection")
    with pytest.raises(RuntimeError, match=r"needs trio 0\.28 or later"):
        trio.run(use)
