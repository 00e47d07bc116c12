"""Every private name of Python, asyncio and anyio that waiting and cancelling rely on.

If a release takes one away, importing this module fails, or a warning says what no longer works.
"""

import asyncio
import functools
import importlib
import importlib.util
import logging
import sys

# What `threading.RLock()` returns. That is a function, and calling it costs more than the lock.
from _thread import RLock as RLock

# The public `get_running_loop` raises where no loop runs, which would slow every wait in a thread.
from asyncio import _get_running_loop
from collections import defaultdict

# The only way to see where a task stands while it runs in another thread.
from sys import _current_frames
from typing import Any

logger = logging.getLogger("asyncpipe")

running_loop = _get_running_loop
current_frames = _current_frames

_ANYIO_BACKEND = "anyio._backends._asyncio"


def in_anyio_scope(task: asyncio.Task[Any], flag: str | None = None) -> bool:
    """Return whether an asyncio task is inside an anyio cancel scope that has `flag` set.

    Without a `flag`, any scope counts. `Task.cancel` knows nothing of shields, and anyio has no
    public way to ask about them, so this reads `_task_states` and each scope's `_parent_scope`.
    """
    if (backend := sys.modules.get(_ANYIO_BACKEND)) is None:  # then no scope has been made yet
        _check_anyio_backend()
        return False
    try:
        try:
            states = backend._task_states
        except AttributeError:  # another thread may be importing the module, so wait for that
            states = importlib.import_module(_ANYIO_BACKEND)._task_states
        state = states.get(task)
        scope = state and state.cancel_scope
        while scope is not None and flag is not None and not getattr(scope, flag):
            scope = scope._parent_scope
    except AttributeError as error:
        _warn_of_anyio(error.name)
        return False
    return scope is not None


def task_group_descendants(
    parent: asyncio.Task[Any], ignored: type[asyncio.TaskGroup]
) -> list[asyncio.Task[Any]]:
    """Return the tasks of the `TaskGroup`s that `parent` is in the block of, and theirs in turn.

    asyncio has no public way to find them. A task's `_callbacks` lead to its group, and the
    group's `_parent_task` to the task above. Groups of the type `ignored` are not looked into.
    `parent` must itself be in a group, which shows whether this way still works.
    """
    children: defaultdict[Any, list[asyncio.Task[Any]]] = defaultdict(list)
    has_found_parent = False
    for task in asyncio.all_tasks():
        for callback, _ in getattr(task, "_callbacks", None) or ():
            group = getattr(callback, "__self__", None)
            if isinstance(group, asyncio.TaskGroup) and hasattr(group, "_parent_task"):
                has_found_parent |= task is parent
                if not isinstance(group, ignored):
                    children[group._parent_task].append(task)
    if not has_found_parent:
        _warn_once(
            "asyncio no longer has Task._callbacks or TaskGroup._parent_task as asyncpipe knows "
            "them, so cleanup that is stuck in the tasks of a TaskGroup cannot be cut short"
        )
    family = children.pop(parent, [])
    for task in family:
        family += children.pop(task, ())
    return family


@functools.cache
def _check_anyio_backend() -> None:
    """Tell a module that has not been imported from one that has been renamed."""
    try:
        exists = importlib.util.find_spec(_ANYIO_BACKEND) is not None
    except ModuleNotFoundError:
        exists = False
    if not exists:
        _warn_of_anyio(_ANYIO_BACKEND)


def _warn_of_anyio(name: str | None) -> None:
    _warn_once(
        f"this version of anyio has no {name}, so asyncpipe cannot see its cancel scopes on "
        "asyncio, and may cancel a coroutine inside a shield: install an earlier anyio"
    )


@functools.cache
def _warn_once(message: str) -> None:
    # Not `warnings.warn`, which may be set to raise, and would then break off a cancellation.
    logger.warning(message)
