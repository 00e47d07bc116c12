"""Shared memory that carries large buffers from a worker to its parent.

A *slot* is a file without a name, mapped by both. Only the mappings keep it alive, so it cannot
outlast the two processes, however they end. The worker fills a slot and lends it to the parent,
which returns it once the last view of it is gone.
"""

import ctypes
import mmap
import os
import pickle
import tempfile
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

Place = tuple[int, int, int]  # slot, offset, size

_IDLE_SECONDS = 2.0
_MAX_MAPPINGS = 16_000  # Linux allows a process 65,530, for all purposes
_MFD_CLOEXEC = 1

# Before Python 3.13, `mmap.mmap` holds a descriptor, and so would every batch that is kept.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]

_mapped: "weakref.WeakSet[_Slot]" = weakref.WeakSet()


class _Slot:
    def __init__(self, number: int, descriptor: int, size: int) -> None:
        flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
        address = _libc.mmap(None, size, mmap.PROT_READ | mmap.PROT_WRITE, flags, descriptor, 0)
        if address == -1:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        self.number, self.address, self.size = number, address, size
        self.in_use = False
        self.last_used = time.monotonic()
        self._type = ctypes.c_ubyte * size
        _on_release(self, _libc.munmap, address, size)
        _mapped.add(self)

    def view(self, released: Callable[["_Slot"], object] | None = None) -> memoryview:
        """View the slot. Call `released` once this view and all made from it are gone."""
        memory = self._type.from_address(self.address)
        vars(memory)["slot"] = self
        if released is not None:
            _on_release(memory, released, self)
        return memoryview(memory).cast("B")


def _on_release(owner: object, callback: Callable[..., object], *args: Any) -> None:
    weakref.finalize(owner, callback, *args).atexit = False  # an exit handler may still read it


class Lender:
    """The worker's side. `offer(number, size, descriptor)` asks the parent to map a new slot."""

    def __init__(self, offer: Callable[[int, int, int], bool]) -> None:
        self._offer = offer
        self._home: list[_Slot] = []
        self._lent: dict[int, _Slot] = {}
        self._made = 0
        self._refused = False
        self.shortage: str | None = None

    def allocate(self, size: int) -> memoryview | None:
        """Return memory that can be lent without a copy, or None if there is none to be had."""
        slot = self._find(size)
        if slot is None:
            return None
        slot.in_use = True
        return slot.view(lambda slot: setattr(slot, "in_use", False))[:size]

    def lend(self, buffers: list[pickle.PickleBuffer]) -> list[Place | memoryview]:
        """Put each buffer in a slot, or else give it back as bytes. This empties `buffers`."""
        found = [self._locate(buffer) for buffer in buffers]
        buffers.clear()
        # A slot that is still in use is held by user code, which might write to it later.
        given = {each[0] for each in found if isinstance(each, tuple) and not each[0].in_use}
        for slot in given:
            self._send_out(slot)
        places: list[Place | memoryview] = []
        for each in found:
            if not isinstance(each, tuple):
                places.append(self._copy(each))
                continue
            slot, offset, size = each
            if slot in given:
                places.append((slot.number, offset, size))
            else:
                places.append(self._copy(slot.view()[offset : offset + size]))
        return places

    def take_back(self, numbers: Iterable[int]) -> None:
        self._refused = False
        for number in numbers:
            slot = self._lent.pop(number)
            slot.last_used = time.monotonic()
            self._home.append(slot)

    def drop_idle(self) -> list[int]:
        """Unmap the slots that have not been needed lately, and return their numbers."""
        before = time.monotonic() - _IDLE_SECONDS
        idle = {slot for slot in self._home if slot.last_used < before and not slot.in_use}
        if idle:
            self._home = [slot for slot in self._home if slot not in idle]
        return [slot.number for slot in idle]

    def _locate(self, buffer: pickle.PickleBuffer) -> tuple[_Slot, int, int] | memoryview:
        raw = buffer.raw()
        if not raw.readonly:
            address = ctypes.addressof(ctypes.c_char.from_buffer(raw))
            for slot in self._home:
                if 0 <= address - slot.address < slot.size:
                    return slot, address - slot.address, len(raw)
        return raw

    def _copy(self, data: memoryview) -> Place | memoryview:
        slot = self._find(len(data))
        if slot is None:
            return data
        slot.view()[: len(data)] = data
        self._send_out(slot)
        return slot.number, 0, len(data)

    def _send_out(self, slot: _Slot) -> None:
        self._home.remove(slot)
        self._lent[slot.number] = slot

    def _find(self, size: int) -> _Slot | None:
        for slot in reversed(self._home):  # the latest to return is the likeliest to be in cache
            if not slot.in_use and size <= slot.size <= 2 * size:
                slot.last_used = time.monotonic()
                return slot
        if self._refused:
            return None
        step = 1 << (size.bit_length() - 5)  # so that sizes which vary a little share slots
        try:
            return self._create(-(-size // step) * step)
        except OSError as error:
            self._refused, self.shortage = True, str(error)
            return None

    def _create(self, size: int) -> _Slot:
        self._made += 1
        descriptor = _nameless_file()
        try:
            _reserve(descriptor, size)
            slot = _Slot(self._made, descriptor, size)
            if not self._offer(slot.number, size, descriptor):
                raise OSError("the parent process can map no more")
        finally:
            os.close(descriptor)
        self._home.append(slot)
        return slot


class Borrower:
    """The parent's side. A view stays valid for as long as it is kept, even after `close`."""

    def __init__(self) -> None:
        self._slots: dict[int, _Slot] = {}
        self._borrowed = 0
        # Filled by finalizers, which may run in any thread and must take no lock.
        self._released: deque[int] = deque()

    def accept(self, number: int, size: int, descriptors: list[int]) -> bool:
        """Map a new slot if possible. A process at its limit of open files gets no descriptor."""
        try:
            if descriptors and len(_mapped) < _MAX_MAPPINGS:
                self._slots[number] = _Slot(number, descriptors[0], size)
        except OSError:
            pass
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        return number in self._slots

    def views(self, places: list[Place | None], frames: list[bytearray]) -> list[Any]:
        """Return the buffer at each place. None stands for the next of `frames`."""
        released, rest = self._released, iter(frames)
        whole = {
            number: self._slots[number].view(lambda slot: released.append(slot.number))
            for number in {place[0] for place in places if place}
        }
        self._borrowed += len(whole)
        return [whole[at[0]][at[1] : at[1] + at[2]] if at else next(rest) for at in places]

    def give_back(self) -> list[int]:
        numbers = [self._released.popleft() for _ in range(len(self._released))]
        self._borrowed -= len(numbers)
        return numbers

    def has_unused(self) -> bool:
        return bool(self._released) or len(self._slots) > self._borrowed

    def drop(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            del self._slots[number]

    def close(self) -> None:
        self._slots.clear()


def _nameless_file() -> int:
    # Not that of `os`, which a Python built for old systems lacks, as conda's does.
    create = getattr(_libc, "memfd_create", None)
    if create is not None and (descriptor := int(create(b"asyncpipe", _MFD_CLOEXEC))) >= 0:
        return descriptor
    with tempfile.TemporaryFile(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as file:
        return os.dup(file.fileno())


def _reserve(descriptor: int, size: int) -> None:
    """Claim the space now, when a shortage is an `OSError`. On first touch it would be SIGBUS."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, 0, size)
        return
    while size:
        size -= os.write(descriptor, bytes(min(size, 1 << 20)))
