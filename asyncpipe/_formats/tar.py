"""WebDataset archives: neighbouring members that share a name up to its first dot are a sample."""

import dataclasses
import re
import struct
import tarfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from .._errors import show
from .._storage import File
from .compression import CHUNK_BYTES
from .content_stream import ContentStream
from .file_format import Cursor, Format, RecordBlock, RecordBlocks, too_large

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

_HEADER_FIELDS = struct.Struct("100s24x12s12x8sc100x6s82x155s")
_MAGIC_AT, _POSIX_MAGIC = 257, b"ustar\0"
# Where the header of GNU's sparse member, and each block after it, says that its map goes on.
_MAP_GOES_ON_IN_HEADER, _MAP_GOES_ON = 482, 504
_BLANK_CHECKSUM = 8 * ord(" ")  # what the checksum's own field counts as


class _FramingError(Exception):
    """The next member cannot be found, so reading ends. The arguments are cause and offset."""


class TarHeader(NamedTuple):
    """The fields that we need of the 512 bytes before each member."""

    name: str
    size: int
    type: bytes


class _TarMember(NamedTuple):
    """A file or hard link in the archive, with its extended headers applied."""

    name: str
    size: int
    offset: int  # of its first header
    is_sparse: bool = False
    is_hard_link: bool = False


@dataclasses.dataclass
class _TarSample:
    """A sample whose members are being collected. A bad one has been reported, and is dropped."""

    record: dict[str, Any]
    offset: int
    size: int = 0
    is_bad: bool = False


class _SampleBuffer:
    """Holds the sample that is being read, and the finished ones that will make the next block."""

    def __init__(self, stream: ContentStream) -> None:
        self.current: _TarSample | None = None
        self._stream, self._finished = stream, list[_TarSample]()

    def finish_current(self) -> None:
        if self.current and not self.current.is_bad:
            self._finished.append(self.current)
        self.current = None

    def is_full(self) -> bool:
        held = self._finished
        return bool(held) and held[-1].offset + held[-1].size - held[0].offset >= CHUNK_BYTES

    def flush(self) -> RecordBlocks:
        if held := self._finished:
            self._finished = []
            yield RecordBlock(
                [each.record for each in held], self._stream.cursor(offset=held[0].offset)
            )


class _SeenKeys:
    """Notices a key that comes back. To bound memory, it keeps only the first and latest keys."""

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
    """Reads samples as dicts of `__key__` and each member's bytes by its lower-case extension."""

    stored_name = "Tar"

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        with ContentStream(file, cursor) as stream:
            head = stream.peek(_BLOCK)[:_BLOCK]
            if any(head) and not _is_header(head):
                stream.decompress(may_be_misnamed=False)
            if cursor:
                stream.resume_at(cursor["offset"])
            yield from self._blocks(stream)

    def _blocks(self, stream: ContentStream) -> RecordBlocks:
        samples, keys = _SampleBuffer(stream), _SeenKeys()
        try:
            for member in _members(stream):
                if member is None:
                    samples.finish_current()
                    yield from samples.flush()
                    continue
                if member.is_hard_link:
                    self._warn_once(_LINKED, f"{stream.file.path}: {member.name!r} {_LINKED}")
                    continue
                match, sample = _match_name(member.name), samples.current
                if match and not (sample and sample.record["__key__"] == match[1]):
                    samples.finish_current()
                    sample = samples.current = _TarSample({"__key__": match[1]}, member.offset)
                    if keys.comes_back(match[1]):
                        self._warn_once(_UNSORTED, f"{stream.file.path}: {match[1]!r} {_UNSORTED}")
                # What is finished goes out before a read that may have to wait.
                if stream.ready < member.size + 2 * _BLOCK or samples.is_full():
                    yield from samples.flush()
                if not (match and sample) or sample.is_bad:
                    continue
                sample.size += member.size
                if cause := self._fault(sample, member, match[2].lower()):
                    sample.is_bad = True
                    yield from samples.flush()
                    yield stream.error("byte", member.offset, f"{member.name!r}: {cause}")
                else:
                    sample.record[match[2].lower()] = stream.read_fully(member.size)
        except _FramingError as error:
            # The current sample may lack members, so it is not given out.
            yield from samples.flush()
            yield stream.error("byte", error.args[1], stream.damage or error.args[0])
            return
        samples.finish_current()
        yield from samples.flush()
        if stream.damage:
            yield stream.error("byte", stream.offset, stream.damage)

    def _fault(self, sample: _TarSample, member: _TarMember, extension: str) -> str | None:
        # Empty members take memory too.
        if sample.size > self.max_record_bytes or len(sample.record) > _MAX_MEMBERS:
            return too_large(self.max_record_bytes)
        if extension in sample.record:
            return "its sample already has a member with this extension"
        return "sparse members are not supported" if member.is_sparse else None


def _match_name(name: str) -> re.Match[str] | None:
    """Split a member's name into its key and its extension, if it belongs to a sample."""
    return None if _RESERVED.match(name) else _NAME.fullmatch(name)


def _is_header(block: bytes) -> bool:
    try:
        _header_at(block, 0)
    except _FramingError:
        return False
    return True


def _header_at(block: bytes, offset: int) -> TarHeader:
    if len(block) < _BLOCK:
        raise _FramingError("the archive is cut short", offset)
    try:
        info = parse_header(block)
    except ValueError as error:
        raise _FramingError(f"the file is corrupt or no tar archive ({error})", offset) from None
    if info.size < 0:
        raise _FramingError("a member's size is negative", offset)
    return info


def _members(stream: ContentStream) -> Iterator[_TarMember | None]:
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
        if zeros and _is_stray(block, stream, has_ended=zeros > 1):
            return
        if zeros == 1:
            raise _FramingError("a header is blank", start - _BLOCK)
        zeros = 0
        info = _header_at(block, start)
        if info.type == tarfile.GNUTYPE_SPARSE and block[_MAP_GOES_ON_IN_HEADER]:
            _skip_sparse_map(stream)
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
                yield _TarMember(name, size, start, is_sparse)
        else:
            size = 0
            if info.type == tarfile.LNKTYPE:
                yield _TarMember(extended.get("path", info.name), 0, start, is_hard_link=True)
        if not stream.skip_to(data_offset + size + -size % _BLOCK):
            raise _FramingError(f"the archive is cut short in {info.name!r}", start)
        if info.type not in _EXTENSIONS:
            start, extended = stream.offset, {}


def _is_stray(block: bytes, stream: ContentStream, *, has_ended: bool) -> bool:
    """Whether `block`, which follows zeros, and the rest of the file are only dirty padding.

    Some programs do not clear the padding after an archive's end, which is less than a record. But
    bytes that have a header, or an end of their own, are what is left of members.
    """
    if _is_header(block):
        return False
    most = tarfile.RECORDSIZE - _BLOCK if has_ended else _BLOCK
    rest = block + stream.peek(most)[:most]
    has_header = any(rest.startswith(b"ustar", at) for at in range(_MAGIC_AT, len(rest), _BLOCK))
    return len(rest) <= most and not has_header and not rest.endswith(bytes(2 * _BLOCK))


def _skip_sparse_map(stream: ContentStream) -> None:
    """Pass the blocks that list a sparse member's pieces, which its size does not count."""
    while any(stream.read_fully(_BLOCK)[_MAP_GOES_ON : _MAP_GOES_ON + 1]):
        pass


def _read_extension(stream: ContentStream, info: TarHeader, start: int) -> dict[str, str]:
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


def parse_header(block: bytes) -> TarHeader:
    """Parse a header block, or raise `ValueError`.

    `tarfile` converts every field in Python. That would be most of the time for which a reader of
    images holds the GIL, and so keeps the decoding threads waiting.
    """
    name, size, checksum, kind, magic, prefix = _HEADER_FIELDS.unpack_from(block)
    if not _adds_up_to(_number(checksum) - _BLANK_CHECKSUM, block[:148] + block[156:]):
        raise ValueError("bad checksum")
    name = _text(name)
    if kind == tarfile.AREGTYPE and name.endswith("/"):  # how the oldest format marks a folder
        kind = tarfile.DIRTYPE
    if prefix[0] and magic == _POSIX_MAGIC:  # GNU's format has times and other fields there
        name = f"{_text(prefix)}/{name}"
    return TarHeader(name, _number(size), kind)


def _adds_up_to(total: int, data: bytes) -> bool:
    # Adler-32's low half is the sum of the bytes, for as many as these without wrapping.
    unsigned = sum(zlib.adler32(half, 0) & 0xFFFF for half in (data[:256], data[256:]))
    return total == unsigned or total == sum(memoryview(data).cast("b"))  # as old Sun tars add


def _number(field: bytes) -> int:
    """Parse octal digits, or GNU's base 256 after a mark for its sign."""
    if field[0] == 0x80:
        return int.from_bytes(field[1:])
    if field[0] == 0xFF:
        return int.from_bytes(field, signed=True)
    try:
        return int(field.partition(b"\0")[0].strip() or b"0", 8)
    except ValueError:
        raise ValueError("invalid header") from None


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode(errors="surrogateescape")


def encode_sample(sample: Any) -> bytes:
    """Return a sample's members, or raise `ValueError` if `Tar` would read them differently."""
    if not isinstance(sample, Mapping) or not isinstance(key := sample.get("__key__"), str):
        raise ValueError(f"a sample must be a dict with a str as '__key__', got {show(sample)}")
    if len(sample) == 1:
        raise ValueError("a sample must have a member beside its '__key__'")
    pieces: list[bytes] = []
    for extension, value in sample.items():
        if extension == "__key__":
            continue
        if not isinstance(value, str | bytes | bytearray | memoryview):
            kind = type(value).__name__
            raise ValueError(f"the member {show(extension)} must be bytes or a str, got {kind}")
        data = value.encode() if isinstance(value, str) else bytes(value)
        info = tarfile.TarInfo(_member_name(key, extension))
        info.size = len(data)
        pieces += info.tobuf(tarfile.PAX_FORMAT, "utf-8"), data, bytes(-len(data) % _BLOCK)
    return b"".join(pieces)


def _member_name(key: str, extension: Any) -> str:
    if not isinstance(extension, str) or extension != extension.lower() or "/" in extension:
        rule = "a str in lower case, without a slash"
        raise ValueError(f"a member's extension must be {rule}, got {show(extension)}")
    name = ".".join((key, extension))
    if not (match := _match_name(name)):
        raise ValueError(f"{show(name)} is not read as part of a sample: choose another '__key__'")
    if match[1] != key:
        raise ValueError(f"the key {show(key)} has a dot, where a reader would end it")
    stored = name.encode(errors="surrogateescape")
    if _text(stored) != name or len(stored) > _MAX_EXTENSION_BYTES // 2:
        raise ValueError(f"tar cannot hold the name {show(name)}")
    return name


def tar_trailer(nbytes: int) -> bytes:
    """Return the end of an archive of `nbytes`: two blocks of zeros, and tar's usual padding."""
    return bytes(2 * _BLOCK + -(nbytes + 2 * _BLOCK) % tarfile.RECORDSIZE)
