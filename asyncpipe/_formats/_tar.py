"""WebDataset archives: neighbouring members that share a name up to its first dot are a sample."""

import dataclasses
import re
import tarfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._storage import File
from ._compression import CHUNK
from ._format import Block, Blocks, Cursor, Format, too_large
from ._stream import Stream
from ._tar_header import Header, parse_header

_BLOCK = tarfile.BLOCKSIZE
_NAME = re.compile(r"((?:.*/)?[^./]+)\.([^/]*)", re.DOTALL)
# WebDataset keeps names such as "__meta__" for itself.
_RESERVED = re.compile(r"__[^/]*__($|/)")
_PAX_TYPES = (tarfile.XHDTYPE, tarfile.SOLARIS_XHDTYPE)
_EXTENSIONS = (*_PAX_TYPES, tarfile.XGLTYPE, tarfile.GNUTYPE_LONGNAME, tarfile.GNUTYPE_LONGLINK)
_MAX_EXTENSION_BYTES = 1024 * 1024
_MAX_MEMBERS = 1_000_000
_KEYS_KEPT = 50_000
_PAX_RECORD = re.compile(rb"(\d{1,8}) ([^=]+)=")
_UNSORTED = (
    "comes back after other keys, so its members are in separate samples. "
    "Write the archive in order, as `tar --sort=name` does"
)
_LINKED = (
    "is a hard link and is passed over, so its sample lacks it. "
    "Store a copy, as `tar --hard-dereference` does"
)


class _FramingError(Exception):
    """There is no telling where the next member starts."""


class _Member(NamedTuple):
    name: str
    size: int
    offset: int  # of its first header
    is_sparse: bool = False
    is_hard_link: bool = False


@dataclasses.dataclass
class _Sample:
    record: dict[str, Any]
    offset: int
    size: int = 0
    is_bad: bool = False


class _Keys:
    """Remembers an archive's first keys and its latest, so that memory stays bounded."""

    def __init__(self) -> None:
        self._first: set[int] = set()
        self._latest = self._first

    def comes_back(self, key: str) -> bool:
        known = (code := hash(key)) in self._first or code in self._latest
        if len(self._latest) == _KEYS_KEPT:
            self._latest = set()
        self._latest.add(code)
        return known


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tar(Format):
    """Dicts of `__key__` and each member's bytes by its extension, in lower case."""

    def read(self, file: File, cursor: Cursor | None = None) -> Blocks:
        with Stream(file, cursor) as stream:
            head = stream.peek(_BLOCK)[:_BLOCK]
            if any(head) and not _is_header(head):
                stream.decompress(may_be_misnamed=False)
            if cursor:
                stream.resume_at(cursor["offset"])
            yield from self._blocks(stream)

    def _blocks(self, stream: Stream) -> Blocks:
        done: list[_Sample] = []
        sample: _Sample | None = None
        keys = _Keys()

        def flush() -> Blocks:
            if done:
                yield Block([each.record for each in done], stream.cursor(offset=done[0].offset))
                done.clear()

        try:
            for member in _members(stream):
                if member is None:
                    done += [sample] if sample and not sample.is_bad else []
                    sample = None
                    yield from flush()
                    continue
                if member.is_hard_link:
                    self._warn_once(_LINKED, f"{stream.file.path}: {member.name!r} {_LINKED}")
                    continue
                match = None if _RESERVED.match(member.name) else _NAME.fullmatch(member.name)
                if match and not (sample and sample.record["__key__"] == match[1]):
                    done += [sample] if sample and not sample.is_bad else []
                    sample = _Sample({"__key__": match[1]}, member.offset)
                    if keys.comes_back(match[1]):
                        self._warn_once(_UNSORTED, f"{stream.file.path}: {match[1]!r} {_UNSORTED}")
                # What is finished goes out before a read that may have to wait.
                if stream.ready < member.size + 2 * _BLOCK or _size(done) >= CHUNK:
                    yield from flush()
                if not (match and sample) or sample.is_bad:
                    continue
                sample.size += member.size
                if cause := self._fault(sample, member, match[2].lower()):
                    sample.is_bad = True
                    yield from flush()
                    yield stream.error("byte", member.offset, f"{member.name!r}: {cause}")
                else:
                    sample.record[match[2].lower()] = stream.read_fully(member.size)
        except _FramingError as error:
            # The sample in hand may lack members, so it is not given out.
            yield from flush()
            yield stream.error("byte", error.args[1], stream.damage or error.args[0])
            return
        done += [sample] if sample and not sample.is_bad else []
        yield from flush()
        if stream.damage:
            yield stream.error("byte", stream.offset, stream.damage)

    def _fault(self, sample: _Sample, member: _Member, extension: str) -> str | None:
        # Empty members take memory too.
        if sample.size > self.max_record_bytes or len(sample.record) > _MAX_MEMBERS:
            return too_large(self.max_record_bytes)
        if extension in sample.record:
            return "its sample already has a member with this extension"
        return "sparse members are not supported" if member.is_sparse else None


def _size(samples: list[_Sample]) -> int:
    return samples[-1].offset + samples[-1].size - samples[0].offset if samples else 0


def _is_header(block: bytes) -> bool:
    try:
        _parse_header(block, 0)
    except _FramingError:
        return False
    return True


def _parse_header(block: bytes, offset: int) -> Header:
    if len(block) < _BLOCK:
        raise _FramingError("the archive is cut short", offset)
    try:
        info = parse_header(block)
    except ValueError as error:
        raise _FramingError(f"the file is corrupt or no tar archive ({error})", offset) from None
    if info.size < 0:
        raise _FramingError("a member's size is negative", offset)
    return info


def _members(stream: Stream) -> Iterator[_Member | None]:
    """Yield each file and hard link, with the stream at its data, of which any part may be read.

    None marks the end of an archive, to which another may have been joined.

    `TarFile` is not used for this, because it takes a damaged or missing header for the end of
    the archive, reads extended headers of any size, and cannot start in the middle.
    """
    if not stream.peek() and not stream.damage:
        return
    start, extended, zeros = stream.offset, dict[str, str](), 0
    while (block := stream.read_fully(_BLOCK)) or not zeros:
        # Two blocks of zeros end an archive. One alone, with more after it, is a wiped header.
        if block == bytes(len(block)) and (zeros or len(block) == _BLOCK):
            if (zeros := zeros + 1) == 2:
                yield None
            start = stream.offset
            continue
        if zeros == 1:
            raise _FramingError("a header is blank", start - _BLOCK)
        zeros = 0
        info = _parse_header(block, start)
        size, data_offset = info.size, stream.offset
        is_file = info.type in tarfile.REGULAR_TYPES
        if info.type in _EXTENSIONS:
            extended |= _read_extension(stream, info, start)
        elif is_file or info.type not in tarfile.SUPPORTED_TYPES:
            size = int(extended.get("size", size))
            if is_file:
                is_sparse = info.type == tarfile.GNUTYPE_SPARSE or any(
                    "GNU.sparse" in key for key in extended
                )
                name = extended.get("GNU.sparse.name") or extended.get("path", info.name)
                yield _Member(name, size, start, is_sparse)
        else:
            size = 0
            if info.type == tarfile.LNKTYPE:
                yield _Member(extended.get("path", info.name), 0, start, is_hard_link=True)
        if not stream.skip_to(data_offset + size + -size % _BLOCK):
            raise _FramingError(f"the archive is cut short in {info.name!r}", start)
        if info.type not in _EXTENSIONS:
            start, extended = stream.offset, {}


def _read_extension(stream: Stream, info: Header, start: int) -> dict[str, str]:
    """Read what a GNU or PAX header says of the next member."""
    if info.size > _MAX_EXTENSION_BYTES:
        raise _FramingError(f"an extended header has {info.size} bytes", start)
    data = stream.read_fully(info.size)
    if info.type == tarfile.GNUTYPE_LONGNAME:
        return {"path": data.partition(b"\0")[0].decode(errors="surrogateescape")}
    fields, at = {}, 0
    while info.type in _PAX_TYPES and at < len(data) == info.size:
        match = _PAX_RECORD.match(data, at)
        if not match or (at := at + int(match[1])) <= match.end() or data[at - 1 : at] != b"\n":
            raise _FramingError("an extended header is corrupt", start)
        key, value = match[2], data[match.end() : at - 1]
        if key == b"size" and not (value.isdigit() and len(value) < 20):
            raise _FramingError("an extended header is corrupt", start)
        if key in (b"path", b"size", b"GNU.sparse.name", b"GNU.sparse.size"):
            fields[key.decode()] = value.decode(errors="surrogateescape")
    return fields
