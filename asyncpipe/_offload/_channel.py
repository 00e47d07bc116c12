"""Messages between a parent and its worker, which strictly take turns on one socket."""

import array
import pickle
import select
import socket
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

_LENGTH = struct.Struct("Q")
_FIRST_READ = 1 << 16
_NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)


class Message(NamedTuple):
    header: Any
    frames: list[bytearray]
    descriptors: list[int]


class Channel:
    """Both calls raise `EOFError` once the other side has gone.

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
        self, header: object, frames: Sequence[memoryview] = (), descriptor: int | None = None
    ) -> None:
        """Send a `header` of plain data, then `frames` of bytes without copying them."""
        body = pickle.dumps((header, [len(frame) for frame in frames]), 5)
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

    def receive(self) -> Message:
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

        header, sizes = pickle.loads(read(*_LENGTH.unpack(read(_LENGTH.size))))
        return Message(header, [read(size) for size in sizes], descriptors)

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
