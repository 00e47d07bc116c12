"""Binary files without framing: records of one length, or the whole file as one record."""

import dataclasses
from collections.abc import Sequence
from contextlib import closing

from .._checks import integer, optional_integer
from .._storage import File
from .compression import CHUNK_BYTES, may_be_compressed
from .content_stream import ContentStream
from .file_format import MOST_CUTS, Cursor, Format, RecordBlock, RecordBlocks, too_large

_MAGIC_BYTES = 16


@dataclasses.dataclass(frozen=True, kw_only=True)
class FixedLength(Format):
    """Reads records of `record_bytes`, between a header and a footer.

    With `hop_bytes` they start that far apart, and what is too short for another is no error.
    """

    stored_name = "FixedLength"
    stored_options = ("record_bytes", "header_bytes", "footer_bytes", "hop_bytes")

    record_bytes: int
    header_bytes: int = 0
    footer_bytes: int = 0
    hop_bytes: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            record_bytes=integer("record_bytes", self.record_bytes),
            header_bytes=integer("header_bytes", self.header_bytes, least=0),
            footer_bytes=integer("footer_bytes", self.footer_bytes, least=0),
            hop_bytes=optional_integer("hop_bytes", self.hop_bytes),
        )
        if self.record_bytes > self.max_record_bytes:
            raise ValueError(
                f"record_bytes must be at most max_record_bytes={self.max_record_bytes}, "
                f"got {self.record_bytes}"
            )

    def cuts(self, file: File, near: Sequence[int]) -> Sequence[int]:
        if not near or self.hop_bytes or may_be_compressed(file.path):
            return [0]
        with closing(file.open_ranges(wants_all=False)) as ranges:
            if may_be_compressed(file.path, ranges.read_at(0, min(_MAGIC_BYTES, ranges.size))):
                return [0]
        size = self.record_bytes
        starts = range(self.header_bytes + size, ranges.size - self.footer_bytes - size + 1, size)
        if len(near) < len(starts):
            numbers = {max(0, min((at - starts[0]) // size, len(starts) - 1)) for at in near}
            return [0, *(starts[number] for number in sorted(numbers))]
        return [0, *starts[:MOST_CUTS]]

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        size, hop = self.record_bytes, self.hop_bytes or self.record_bytes
        start, stop = file.span or (0, file.size)
        footer = self.footer_bytes if stop == file.size else 0
        # A record is known not to be part of the footer once a footer's worth follows it.
        needed = size + footer
        record = cursor["record"] if cursor else max(0, start - self.header_bytes) // hop
        with ContentStream(file, cursor) as stream:
            stream.decompress(may_be_misnamed=False)
            if cursor or record:
                stream.resume_at(self.header_bytes + record * hop)
            else:
                stream.skip_to(self.header_bytes)
            data = b""
            while len(data := data + stream.read_fully(needed - len(data))) >= needed:
                # Overlapping records multiply the data, so less of it is taken.
                data += stream.read_fully(min(stream.ready, CHUNK_BYTES * hop // size))
                starts = range(0, len(data) - needed + 1, hop)
                yield RecordBlock(
                    [data[at : at + size] for at in starts], stream.cursor(record=record)
                )
                record += len(starts)
                stream.skip_to(max(stream.offset, self.header_bytes + record * hop))
                data = data[len(starts) * hop :]
            if cause := stream.damage or self._leftover(stream.offset, len(data), footer):
                yield stream.error("record", record, cause)

    def _leftover(self, total: int, left: int, footer: int) -> str | None:
        if 0 < total < self.header_bytes + footer:
            return f"the file has {total} bytes, too few for its header and footer"
        if left > footer and self.hop_bytes in (None, self.record_bytes):
            return (
                f"the last record has {left - footer} of {self.record_bytes} bytes: "
                "the file is cut short, or record_bytes, header_bytes or footer_bytes is wrong"
            )
        return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class WholeFile(Format):
    """Reads the file as one record, exactly as it is stored."""

    stored_name = "WholeFile"

    def read(self, file: File, cursor: Cursor | None = None) -> RecordBlocks:
        limit = self.max_record_bytes
        with ContentStream(file, cursor) as stream:
            if (file.size or 0) > limit or len(data := stream.read_fully(limit + 1)) > limit:
                yield stream.error("record", 0, too_large(limit, file.size))
            elif stream.damage:
                yield stream.error("record", 0, stream.damage)
            else:
                yield RecordBlock([data], stream.cursor(record=0))
