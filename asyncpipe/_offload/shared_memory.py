"""Shared memory that carries large buffers from a worker to its parent.

A *slot* is a file without a name, mapped by both. Only the mappings keep it alive, so it cannot
outlast the two processes, however they end. The worker fills a slot and lends it to the parent,
which returns it once the last view of it is gone.

A fork shares such a mapping where it would copy other memory. So before a fork the parent makes
the slots that it has borrowed copy-on-write, and the worker never uses those again.
"""

import contextlib
import ctypes
import mmap
import os
import pickle
import sys
import tempfile
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

SlotRange = tuple[int, int, int]  # the number of a slot, an offset and a size

_IDLE_SECONDS = 2.0
_MAX_SLOTS = 16_000  # of two mappings each. Linux allows a process 65,530, for all purposes
_MFD_CLOEXEC = 1
_MREMAP_TO_ADDRESS = 3  # MREMAP_MAYMOVE | MREMAP_FIXED
_READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE

# Before Python 3.13, `mmap.mmap` holds a descriptor, and so would every batch that is kept.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_ssize_t
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.mprotect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
if _CAN_REMAP := sys.platform == "linux":
    _libc.mremap.restype = ctypes.c_ssize_t
    _libc.mremap.argtypes = [ctypes.c_void_p, *[ctypes.c_size_t] * 2, ctypes.c_int, ctypes.c_void_p]

_mapped: "weakref.WeakSet[_MappedSlot]" = weakref.WeakSet()
# In the parent, by address: the memory of each borrowed slot that is still shared.
_shared_views: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


class _MappedSlot:
    """One process's mapping of a slot. It is unmapped when this object and its views are gone."""

    def __init__(self, number: int, descriptor: int, size: int, *, is_borrowed: bool) -> None:
        self.number, self.size = number, size
        self.in_use = False  # in the worker: user code has a view
        self.is_retired = False  # in the parent: a fork may have a view
        self.last_used = time.monotonic()
        self._type = ctypes.c_ubyte * size
        self._addresses: list[int] = []
        _on_release(self, _unmap, self._addresses, size)
        flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
        self.address = self._map(descriptor, _READ_WRITE, flags)
        if is_borrowed and _CAN_REMAP:  # for `retire`, which has no descriptor. It takes no memory
            self._map(descriptor, mmap.PROT_READ, mmap.MAP_PRIVATE)
        _mapped.add(self)

    def view(self, released: Callable[["_MappedSlot"], object] | None = None) -> memoryview:
        """View the slot. Call `released` once this view and all made from it are gone."""
        memory = self._type.from_address(self.address)
        vars(memory)["slot"] = self
        if released is not None:
            _on_release(memory, released, self)
        return memoryview(memory).cast("B")

    def retire(self) -> None:
        """Put the private mapping in the place of the shared one, in one step and with no copy."""
        self.is_retired = True
        if len(self._addresses) == 2:
            private, size = self._addresses[1], self.size
            is_writable = _libc.mprotect(private, size, _READ_WRITE) == 0
            if (
                is_writable
                and _libc.mremap(private, size, size, _MREMAP_TO_ADDRESS, self.address) != -1
            ):
                self._addresses.pop()

    def _map(self, descriptor: int, protection: int, flags: int) -> int:
        address: int = _libc.mmap(None, self.size, protection, flags, descriptor, 0)
        if address == -1:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        self._addresses.append(address)
        return address


def _unmap(addresses: list[int], size: int) -> None:
    for address in addresses:
        _libc.munmap(address, size)


def _retire_borrowed_slots() -> None:
    with contextlib.suppress(KeyError):
        while True:
            _, memory = _shared_views.popitem()  # while we hold it, the slot cannot be given back
            memory.slot.retire()


os.register_at_fork(before=_retire_borrowed_slots)


def _on_release(owner: object, callback: Callable[..., object], *args: Any) -> None:
    weakref.finalize(owner, callback, *args).atexit = False  # an exit handler may still read it


class SlotLender:
    """The worker's slots. `offer(number, size, descriptor)` asks the parent to map a new one."""

    def __init__(self, offer: Callable[[int, int, int], bool]) -> None:
        self._offer = offer
        self._at_hand: list[_MappedSlot] = []  # those that the parent does not have
        self._lent: dict[int, _MappedSlot] = {}
        self._made = 0
        self._refused = False  # a new slot has failed during this call, so try no more
        self.shortage: str | None = None

    def allocate(self, size: int) -> memoryview | None:
        """Return memory that can be lent without a copy, or None if there is none to be had."""
        slot = self._find(size)
        if slot is None:
            return None
        slot.in_use = True
        return slot.view(lambda slot: setattr(slot, "in_use", False))[:size]

    def lend(self, buffers: list[pickle.PickleBuffer]) -> list[SlotRange | memoryview]:
        """Put each buffer in a slot, or else give it back as bytes. This empties `buffers`."""
        found = [self._locate(buffer) for buffer in buffers]
        buffers.clear()
        # A slot that is still in use is held by user code, which might write to it later.
        given = {each[0] for each in found if isinstance(each, tuple) and not each[0].in_use}
        for slot in given:
            self._send_out(slot)
        ranges: list[SlotRange | memoryview] = []
        for each in found:
            if not isinstance(each, tuple):
                ranges.append(self._copy(each))
                continue
            slot, offset, size = each
            if slot in given:
                ranges.append((slot.number, offset, size))
            else:
                ranges.append(self._copy(slot.view()[offset : offset + size]))
        return ranges

    def take_back(self, returned: Iterable[tuple[int, bool]]) -> None:
        """Take what `SlotBorrower.give_back` has given."""
        self._refused = False
        for number, is_retired in returned:
            slot = self._lent.pop(number)
            if not is_retired:
                slot.last_used = time.monotonic()
                self._at_hand.append(slot)

    def drop_idle(self) -> list[int]:
        """Unmap the slots that have not been needed lately, and return their numbers."""
        before = time.monotonic() - _IDLE_SECONDS
        idle = {slot for slot in self._at_hand if slot.last_used < before and not slot.in_use}
        if idle:
            self._at_hand = [slot for slot in self._at_hand if slot not in idle]
        return [slot.number for slot in idle]

    def _locate(self, buffer: pickle.PickleBuffer) -> tuple[_MappedSlot, int, int] | memoryview:
        raw = buffer.raw()
        if not raw.readonly:
            address = ctypes.addressof(ctypes.c_char.from_buffer(raw))
            for slot in self._at_hand:
                if 0 <= address - slot.address < slot.size:
                    return slot, address - slot.address, len(raw)
        return raw

    def _copy(self, data: memoryview) -> SlotRange | memoryview:
        slot = self._find(len(data))
        if slot is None:
            return data
        slot.view()[: len(data)] = data
        self._send_out(slot)
        return slot.number, 0, len(data)

    def _send_out(self, slot: _MappedSlot) -> None:
        self._at_hand.remove(slot)
        self._lent[slot.number] = slot

    def _find(self, size: int) -> _MappedSlot | None:
        for slot in reversed(self._at_hand):  # the latest to return is the likeliest to be in cache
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

    def _create(self, size: int) -> _MappedSlot:
        self._made += 1
        descriptor = _nameless_file()
        try:
            _reserve(descriptor, size)
            slot = _MappedSlot(self._made, descriptor, size, is_borrowed=False)
            if not self._offer(slot.number, size, descriptor):
                raise OSError("the parent process can map no more")
        finally:
            os.close(descriptor)
        self._at_hand.append(slot)
        return slot


class SlotBorrower:
    """The parent's mappings of one worker's slots. A view stays valid, even after `close`."""

    def __init__(self) -> None:
        self._slots: dict[int, _MappedSlot] = {}
        self._borrowed = 0
        # Filled by finalizers, which may run in any thread and must take no lock.
        self._released: deque[int] = deque()

    def accept(self, number: int, size: int, descriptors: list[int]) -> bool:
        """Map a new slot if possible. A process at its limit of open files gets no descriptor."""
        try:
            if descriptors and len(_mapped) < _MAX_SLOTS:
                self._slots[number] = _MappedSlot(number, descriptors[0], size, is_borrowed=True)
        except OSError:
            pass
        finally:
            for descriptor in descriptors:
                os.close(descriptor)
        return number in self._slots

    def views(self, ranges: list[SlotRange | None], frames: list[bytearray]) -> list[Any]:
        """Return the buffer of each range. None stands for the next of `frames`."""
        released, rest = self._released, iter(frames)
        whole = {
            number: self._slots[number].view(lambda slot: released.append(slot.number))
            for number in {at[0] for at in ranges if at}
        }
        for number, view in whole.items():
            _shared_views[self._slots[number].address] = view.obj
        self._borrowed += len(whole)
        return [whole[at[0]][at[1] : at[1] + at[2]] if at else next(rest) for at in ranges]

    def give_back(self) -> list[tuple[int, bool]]:
        """Return the number of each slot whose views are gone, and whether it is retired."""
        numbers = [self._released.popleft() for _ in range(len(self._released))]
        self._borrowed -= len(numbers)
        returned = [(number, self._slots[number].is_retired) for number in numbers]
        self.drop(number for number, is_retired in returned if is_retired)
        return returned

    def has_unused(self) -> bool:
        return bool(self._released) or len(self._slots) > self._borrowed

    def drop(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            del self._slots[number]

    def close(self) -> None:
        self._slots.clear()


def _nameless_file() -> int:
    # A Python that was built for old systems, such as conda's, has no `os.memfd_create`.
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
