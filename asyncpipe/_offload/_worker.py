"""The life of a worker process. `_child.py` is the parent's side of the conversation."""

import atexit
import contextlib
import ctypes
import functools
import os
import pickle
import signal
import socket
import sys
import threading
import time
from typing import Any, NoReturn

from .._collate import allocator
from ._channel import Channel
from ._generators import own_numbers
from ._memory import Lender
from ._parcels import held, unpack_call
from ._pickling import LARGE, outcome_of

_PR_SET_PDEATHSIG = 1


def main(descriptor: int, parent: int) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _survive_sigterm()
    _die_with(parent)
    os.set_inheritable(descriptor, False)
    with contextlib.suppress(EOFError), own_numbers():
        _Worker(Channel(socket.socket(fileno=descriptor))).serve()
    # Tearing the interpreter down takes tenths of a second once torch is loaded.
    atexit._run_exitfuncs()
    _flush()
    os._exit(0)


class _Worker:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._slots = Lender(self._offer)
        self._pid = os.getpid()

    def serve(self) -> None:
        allocator.set(self._allocate)
        while self._answer():
            pass

    def _answer(self) -> bool:
        request, frames, _ = self._channel.receive()
        if request is None:
            return False
        call, surroundings, functions, forgotten, returned = request
        self._slots.take_back(returned)
        for key in forgotten:
            del held[key]
        held.update((key, bytes(frames.pop(0))) for key in functions)

        buffers: list[pickle.PickleBuffer] = []
        if surroundings is not None:
            _adopt(*surroundings)
        outcome = None
        if call is not None:
            outcome = outcome_of(functools.partial(unpack_call, call, frames), buffers)
            _flush()
        lent = self._slots.lend(buffers)
        places = [each if isinstance(each, tuple) else None for each in lent]
        self._channel.send(
            ("reply", outcome, places, self._slots.drop_idle(), self._slots.shortage),
            [each for each in lent if isinstance(each, memoryview)],
        )
        return True

    def _offer(self, number: int, size: int, descriptor: int) -> bool:
        self._channel.send(("slot", number, size), descriptor=descriptor)
        return bool(self._channel.receive().header)

    def _allocate(self, size: int) -> memoryview | None:
        # Threads and forks that user code starts must keep off the channel.
        elsewhere = threading.current_thread() is not threading.main_thread()
        if size < LARGE or elsewhere or os.getpid() != self._pid:
            return None
        return self._slots.allocate(size)


def _adopt(directory: str | None, path: list[Any], argv: list[str]) -> None:
    sys.path[:], sys.argv[:] = path, argv
    if directory is not None:
        with contextlib.suppress(FileNotFoundError):  # it was removed just now
            os.chdir(directory)


def _survive_sigterm() -> None:
    """Slurm and systemd send it to every process, and the parent may want to finish its step.

    A handler, unlike `SIG_IGN`, is not passed on to a program that the worker starts. A fork has
    to drop it, and until it has, the signal is held back.
    """
    forking = threading.local()

    def ignore(number: int, frame: object) -> None:
        pass

    def hold() -> None:
        forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])

    def let_through() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, forking.mask)

    def drop_handler() -> None:
        if signal.getsignal(signal.SIGTERM) is ignore:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        let_through()

    signal.signal(signal.SIGTERM, ignore)
    signal.siginterrupt(signal.SIGTERM, False)  # not all C code tries a system call again
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])  # `Child` blocked it
    os.register_at_fork(before=hold, after_in_parent=let_through, after_in_child=drop_handler)


def _die_with(parent: int) -> None:
    if sys.platform == "linux":
        # Unlike a thread, this works while user code holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)
    else:
        threading.Thread(target=_watch, args=[parent], daemon=True).start()


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _flush() -> None:
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
