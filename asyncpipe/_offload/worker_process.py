"""A worker process: the parent's handle on it, its own main loop, and the socket between them.

With `shared_memory`, this is all of the package that needs POSIX. `ProcessExecutor` uses only the
public methods of `WorkerProcess`.

The two sides strictly take turns. The parent sends a `_WorkRequest`, or `None` for "exit". The
worker may then send any number of `_SlotOffer`s, each of which the parent answers with a bool, and
ends its turn with a `_WorkReply`. Pickled functions and large buffers follow a message as frames.
"""

import array
import contextlib
import ctypes
import os
import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from .._collate import allocator
from .._coordination import timed_out
from .._errors import WorkerDiedError, add_note
from .global_random import independent_randomness
from .pickling import LARGE_BUFFER, CopiedState, load_outcome, run_call, run_initializer
from .shared_memory import SlotBorrower, SlotLender, SlotRange
from .shared_pickle import (
    BEFORE_THE_CALL,
    FunctionHandle,
    PickledFunction,
    held_functions,
    pickle_call,
)
from .stdlib_internals import interpreter_flags, run_exit_handlers

_EXIT_SECONDS = 5.0

# The worker never imports the user's `__main__`, so a script needs no guard.
_BOOT = f"""\
import sys
descriptor, parent, *sys.path[:] = sys.argv[1:]
from {__name__} import main
main(int(descriptor), int(parent))
"""

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)

# Left alone, glibc gives a batch's worth of freed items back to the system, and the next batch
# spends longer in page faults than it takes to fill and stack them.
_KEEP_THE_HEAP = {"MALLOC_TRIM_THRESHOLD_": str(256 << 20), "MALLOC_MMAP_THRESHOLD_": str(32 << 20)}

_PR_SET_PDEATHSIG = 1
_LENGTH = struct.Struct("Q")
_FIRST_READ = 1 << 16
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)


class _WorkRequest(NamedTuple):
    """The parent's turn: a call, and what has changed since the last one."""

    call: bytes | None  # None only lets the worker tidy up
    surroundings: tuple[str | None, list[str], list[str]] | None  # directory, sys.path, sys.argv
    new_functions: list[bytes]  # the keys of the first frames
    forgotten_functions: list[bytes]
    returned_slots: list[tuple[int, bool]]


class _SlotOffer(NamedTuple):
    """The worker asks the parent to map new shared memory, whose descriptor comes with this."""

    number: int
    size: int


class _WorkReply(NamedTuple):
    """The end of the worker's turn: the call's outcome, and where its large buffers are."""

    outcome: bytes | None
    ranges: list[SlotRange | None]  # None stands for the next frame
    dropped_slots: list[int]
    shortage: str | None  # why shared memory could not be had


class _SocketChannel:
    """One end of the socket. `send` and `receive` raise `EOFError` once the other side has gone.

    A process that the other side has forked keeps the socket open after that. So a wait asks
    `alive`, if given, once a second.
    """

    def __init__(self, sock: socket.socket, alive: Callable[[], bool] | None = None) -> None:
        self._socket = sock
        self._alive = alive
        # Python's own timeouts would add a poll, and a wait for the GIL, to every call.
        sock.setblocking(True)
        if alive is not None:
            for option in socket.SO_RCVTIMEO, socket.SO_SNDTIMEO:
                sock.setsockopt(socket.SOL_SOCKET, option, struct.pack("ll", 1, 0))

    def send(
        self, message: object, frames: Sequence[memoryview] = (), descriptor: int | None = None
    ) -> None:
        """Send a small `message`, then `frames` of bytes without copying them."""
        body = pickle.dumps((message, [len(frame) for frame in frames]), 5)
        parts = [memoryview(_LENGTH.pack(len(body))), memoryview(body), *filter(len, frames)]
        rights = []
        if descriptor is not None:
            rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", [descriptor]))]
        while parts:
            sent = self._retry(self._socket.sendmsg, parts[:64], rights, _NO_SIGPIPE)
            rights = []
            while parts and sent >= len(parts[0]):
                sent -= len(parts.pop(0))
            if sent:
                parts[0] = parts[0][sent:]

    def receive(self) -> tuple[Any, list[bytearray], list[int]]:
        """Return a message, its frames, and the descriptor that came with it, if any."""
        # As the sides take turns, this cannot read into the next message.
        first, descriptors, _, _ = self._retry(socket.recv_fds, self._socket, _FIRST_READ, 1)
        ahead = memoryview(first)

        def read(size: int) -> bytearray:
            nonlocal ahead
            data = bytearray(size)
            filled = min(size, len(ahead))
            view = memoryview(data)
            view[:filled], ahead = ahead[:filled], ahead[filled:]
            while filled < size:
                count = self._retry(self._socket.recv_into, view[filled:], 0, socket.MSG_WAITALL)
                if not count:
                    raise EOFError
                filled += count
            return data

        message, sizes = pickle.loads(read(*_LENGTH.unpack(read(_LENGTH.size))))
        return message, [read(size) for size in sizes], descriptors

    def wait(self, timeout: float) -> bool:
        """Return whether there is something to `receive` within `timeout` seconds."""
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return bool(poll.poll(min(max(timeout, 0) * 1000, 2**31 - 1)))

    def close(self) -> None:
        self._socket.close()

    def _retry(self, operation: Callable[..., Any], *args: Any) -> Any:
        while True:
            try:
                return operation(*args)
            except BlockingIOError:
                if self._alive is not None and not self._alive():
                    raise EOFError from None
            except ConnectionError:
                raise EOFError from None


class WorkerProcess:
    """The parent's handle on a worker. One thread starts the worker, calls it and closes it.

    On Linux the worker is killed when that thread ends.
    """

    def __init__(self, siblings: int, on_shortage: Callable[[str], None]) -> None:
        self._on_shortage = on_shortage
        self._slots = SlotBorrower()
        self._holds: dict[bytes, weakref.ref[FunctionHandle]] = {}  # what the worker has, by key
        self._surroundings: object = None
        self.closed = False
        command = [sys.executable, *interpreter_flags(), "-c", _BOOT]
        home = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
        ours, theirs = socket.socketpair()
        with theirs:
            arguments = [theirs.fileno(), os.getpid(), *sys.path, home]
            # The worker inherits the mask, and so survives a SIGTERM before it has a handler.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            try:
                # In a group of its own, the worker does not get the terminal's Ctrl-C while it
                # starts, and the processes that it starts can be killed with it.
                self._process = subprocess.Popen(
                    [*command, *map(str, arguments)],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                    env=_environment(siblings),
                    process_group=0,
                )
            except BaseException:
                ours.close()
                raise
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        process = self._process
        self._channel = _SocketChannel(ours, lambda: process.poll() is None)

    def initialize(self, initializer: Callable[[], object]) -> None:
        """Run the executor's initializer in the worker."""
        data, _ = pickle_call(initializer, is_local=True, function_state=CopiedState())
        self._prepare(run_initializer, data)

    def call(
        self,
        fn: Callable[..., Any],
        args: Sequence[Any],
        kwargs: dict[str, Any],
        *,
        preload: bool = False,
        timeout: float | None = None,
    ) -> Any:
        """Return or raise what the call does. After a death or a timeout the worker is `closed`.

        With `preload`, the worker starts and loads a new function in a trip of its own. That time
        does not count for `timeout`, and a death meanwhile is not put down to the call.
        """
        buffers: list[Any] = []
        call, functions = pickle_call((fn, args, kwargs), buffers, is_local=True)
        if preload and any(each.handle.key not in self._holds for each in functions):
            self._prepare(callable, fn)
        is_sent = False
        try:
            self._send(call, functions, [each.raw() for each in buffers])
            is_sent = True
            outcome = self._receive(timeout)
        except EOFError:
            raise self._death(is_before_call=not is_sent) from None
        except BaseException:
            self.close(0)  # the call may be running, or half a message on its way
            raise
        return load_outcome(*outcome)

    def tidy(self) -> None:
        """Let an idle worker free the functions and the shared memory that nobody needs."""
        stale = any(handle() is None for handle in self._holds.values())
        if not self.closed and (stale or self._slots.has_unused()):
            with contextlib.suppress(EOFError):  # the next call reports the death
                self._send(None, [], [])
                self._receive(None)

    def kill(self) -> None:
        """End the process and those that it started, without waiting. Any thread may."""
        if not self.closed:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()  # user code may have left the group

    def close(self, patience: float = _EXIT_SECONDS) -> None:
        """Ask the process to exit, and kill it if it has not after `patience` seconds."""
        if self.closed:
            return
        with contextlib.suppress(EOFError, subprocess.TimeoutExpired):
            if patience:
                self._channel.send(None)
                self._process.wait(patience)
        self.kill()
        self._process.wait()
        self.closed = True
        self._channel.close()
        self._slots.close()

    def disown(self) -> None:
        """In the child of a fork, let go of the parent's worker without a word to it."""
        self.closed = True
        self._process.returncode = 0  # or `Popen` would warn of a process that is not ours
        self._channel.close()
        self._slots.close()

    def _prepare(self, fn: Callable[[Any], object], argument: object) -> None:
        try:
            self.call(fn, [argument], {})
        except WorkerDiedError as error:
            add_note(error, BEFORE_THE_CALL)
            raise

    def _send(
        self, call: bytes | None, functions: list[PickledFunction], frames: list[memoryview]
    ) -> None:
        forgotten = [key for key, handle in self._holds.items() if handle() is None]
        for key in forgotten:
            del self._holds[key]
        new = {}
        for function in functions:
            if (handle := function.handle).key not in self._holds:
                self._holds[handle.key] = weakref.ref(handle)
                new[handle.key] = memoryview(function.payload.data)
                handle.note_worker(self._process.pid)
        before, self._surroundings = self._surroundings, _surroundings()
        changed = None if self._surroundings == before else self._surroundings
        request = _WorkRequest(call, changed, list(new), forgotten, self._slots.give_back())
        self._channel.send(request, [*new.values(), *frames])

    def _receive(self, timeout: float | None) -> tuple[bytes, list[Any]]:
        sent = time.monotonic()
        while True:
            if timeout is not None and not self._channel.wait(sent + timeout - time.monotonic()):
                raise timed_out(timeout)
            message, frames, descriptors = self._channel.receive()
            if isinstance(message, _WorkReply):
                break
            self._channel.send(self._slots.accept(message.number, message.size, descriptors))
        self._slots.drop(message.dropped_slots)
        if message.shortage is not None:
            self._on_shortage(message.shortage)
        return message.outcome or b"", self._slots.views(message.ranges, frames)

    def _death(self, *, is_before_call: bool) -> WorkerDiedError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_SECONDS)  # its socket closes a moment before it ends
        self.close(0)
        code = self._process.returncode
        how = f"exited with status {code}"
        if code < 0:
            names = {each.value: each.name for each in signal.Signals}
            how = f"was killed by {names.get(-code, f'signal {-code}')}"
            if code == -signal.SIGKILL:
                how += " (which the system sends when it is out of memory)"
        error = WorkerDiedError(f"worker process {self._process.pid} {how}", code)
        if is_before_call:
            add_note(error, BEFORE_THE_CALL)
        return error


def _surroundings() -> tuple[str | None, list[str], list[str]]:
    try:
        directory = os.getcwd()
    except FileNotFoundError:
        directory = None
    return directory, [entry for entry in sys.path if isinstance(entry, str)], list(sys.argv)


def _environment(siblings: int) -> dict[str, str]:
    """Share the cores among the workers' numeric libraries, unless the user has set a limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    share = os.environ.get("OMP_NUM_THREADS", str(max(1, (cores or 1) // siblings)))
    return dict.fromkeys(_THREAD_LIMITS, share) | _KEEP_THE_HEAP | dict(os.environ)


def main(descriptor: int, parent: int) -> NoReturn:
    """The whole life of a worker process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _survive_sigterm()
    _die_with(parent)
    os.set_inheritable(descriptor, False)
    with contextlib.suppress(EOFError), independent_randomness():
        _RequestLoop(_SocketChannel(socket.socket(fileno=descriptor))).serve()
    # Tearing the interpreter down takes tenths of a second once torch is loaded.
    run_exit_handlers()
    _flush()
    os._exit(0)


class _RequestLoop:
    """In the worker, answers the parent's requests until it is told to exit."""

    def __init__(self, channel: _SocketChannel) -> None:
        self._channel = channel
        self._slots = SlotLender(self._offer)
        self._pid = os.getpid()

    def serve(self) -> None:
        allocator.set(self._allocate)
        while self._answer():
            pass

    def _answer(self) -> bool:
        request, frames, _ = self._channel.receive()
        if request is None:
            return False
        self._slots.take_back(request.returned_slots)
        for key in request.forgotten_functions:
            del held_functions[key]
        held_functions.update((key, bytes(frames.pop(0))) for key in request.new_functions)
        if request.surroundings is not None:
            _adopt(*request.surroundings)

        outcome = None
        buffers: list[pickle.PickleBuffer] = []
        if request.call is not None:
            outcome = run_call(request.call, frames, buffers)
            _flush()
        lent = self._slots.lend(buffers)
        ranges = [each if isinstance(each, tuple) else None for each in lent]
        self._channel.send(
            _WorkReply(outcome, ranges, self._slots.drop_idle(), self._slots.shortage),
            [each for each in lent if isinstance(each, memoryview)],
        )
        return True

    def _offer(self, number: int, size: int, descriptor: int) -> bool:
        self._channel.send(_SlotOffer(number, size), descriptor=descriptor)
        return bool(self._channel.receive()[0])

    def _allocate(self, size: int) -> memoryview | None:
        # Threads and forks that user code starts must keep off the channel.
        elsewhere = threading.current_thread() is not threading.main_thread()
        if size < LARGE_BUFFER or elsewhere or os.getpid() != self._pid:
            return None
        return self._slots.allocate(size)


def _adopt(directory: str | None, path: list[str], argv: list[str]) -> None:
    sys.path[:], sys.argv[:] = path, argv
    if directory is not None:
        with contextlib.suppress(FileNotFoundError):  # it was removed just now
            os.chdir(directory)


def _survive_sigterm() -> None:
    """Ignore SIGTERM: Slurm and systemd send it to all, and the parent may want to finish a step.

    A handler, unlike `SIG_IGN`, is not passed on to a program that the worker starts. A fork has
    to drop the handler, and until then the signal is held back.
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
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])  # the parent blocked it
    os.register_at_fork(before=hold, after_in_parent=let_through, after_in_child=drop_handler)


def _die_with(parent: int) -> None:
    if sys.platform == "linux":
        # Unlike a thread, this works while user code holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != parent:
            os._exit(1)
    else:
        threading.Thread(target=_exit_once_orphaned, args=[parent], daemon=True).start()


def _exit_once_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _flush() -> None:
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()
