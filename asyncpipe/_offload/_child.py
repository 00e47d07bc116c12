"""A worker process as its parent sees it. One thread starts it, talks to it and ends it."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from .._coordination import timed_out
from .._errors import WorkerDiedError
from ._channel import Channel
from ._manifest import Manifest
from ._memory import Borrower
from ._parcels import Shipment, Ticket, pack
from ._pickling import load_outcome

_EXIT_SECONDS = 5.0

# The worker never imports the user's `__main__`, so a script needs no guard.
_BOOT = """\
import sys
descriptor, parent, *sys.path[:] = sys.argv[1:]
from asyncpipe._offload._worker import main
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


class Child:
    """On Linux the process is killed when the thread that made this object ends."""

    def __init__(self, siblings: int, on_shortage: Callable[[str], None]) -> None:
        self._on_shortage = on_shortage
        self._slots = Borrower()
        self._holds: dict[bytes, weakref.ref[Ticket]] = {}
        self._surroundings: object = None
        self.closed = False
        flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        home = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
        ours, theirs = socket.socketpair()
        with theirs:
            arguments = [theirs.fileno(), os.getpid(), *sys.path, home]
            # It inherits the mask, and so outlives a SIGTERM that comes before it has a handler.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            try:
                # In a group of its own, it does not get the terminal's Ctrl-C while it starts,
                # and whatever it starts in turn can be killed with it.
                self._process = subprocess.Popen(
                    [sys.executable, *flags, "-c", _BOOT, *map(str, arguments)],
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
        self._channel = Channel(ours, lambda: process.poll() is None)

    def call(
        self,
        fn: Callable[..., Any],
        args: Sequence[Any],
        kwargs: dict[str, Any],
        timeout: float | None = None,
    ) -> Any:
        """Return or raise what the call does. This is `closed` after a death or a timeout."""
        buffers: list[Any] = []
        call, shipments = pack((fn, args, kwargs), Manifest(is_local=True), buffers)
        if timeout is not None and any(each.ticket.key not in self._holds for each in shipments):
            self.call(callable, [fn], {})  # starting and loading are not the call's time
        try:
            outcome = self._exchange(call, [each.raw() for each in buffers], shipments, timeout)
        except EOFError:
            raise self._obituary() from None
        except BaseException:
            self.close(0)  # the call may be running, or half a message on its way
            raise
        return load_outcome(*outcome)

    def tidy(self) -> None:
        """Let an idle worker free the functions and the shared memory that nobody needs."""
        stale = any(ticket() is None for ticket in self._holds.values())
        if not self.closed and (stale or self._slots.has_unused()):
            with contextlib.suppress(EOFError):  # the next call reports it
                self._exchange(None, [], [], None)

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

    def _exchange(
        self,
        call: bytes | None,
        frames: list[memoryview],
        shipments: list[Shipment],
        timeout: float | None,
    ) -> tuple[bytes, list[Any]]:
        forgotten = [key for key, ticket in self._holds.items() if ticket() is None]
        for key in forgotten:
            del self._holds[key]
        new = {}
        for shipment in shipments:
            if (ticket := shipment.ticket).key not in self._holds:
                self._holds[ticket.key] = weakref.ref(ticket)
                new[ticket.key] = memoryview(shipment.pickle.data)
                ticket.reached(self._process.pid)
        before, self._surroundings = self._surroundings, _surroundings()
        changed = None if self._surroundings == before else self._surroundings
        request = call, changed, list(new), forgotten, self._slots.give_back()
        self._channel.send(request, [*new.values(), *frames])

        sent = time.monotonic()
        while True:
            if timeout is not None and not self._channel.wait(sent + timeout - time.monotonic()):
                raise timed_out(timeout)
            if (message := self._channel.receive()).header[0] != "slot":
                break
            _, number, size = message.header
            self._channel.send(self._slots.accept(number, size, message.descriptors))
        _, outcome, places, dropped, shortage = message.header
        self._slots.drop(dropped)
        if shortage is not None:
            self._on_shortage(shortage)
        return outcome, self._slots.views(places, message.frames)

    def _obituary(self) -> WorkerDiedError:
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
        return WorkerDiedError(f"worker process {self._process.pid} {how}", code)


def _surroundings() -> tuple[str | None, list[Any], list[str]]:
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
