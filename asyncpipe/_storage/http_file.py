"""A file on a web server, by the rules of RFC 9110 and the ways in which servers depart from it.

Some servers apply a content coding although they are asked not to. Offsets count the file as a
disk would hold it. So a coding is undone, unless it only labels a file that is stored compressed:
`a.gz`, sent as it is with `Content-Encoding: gzip`.
"""

import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

from aiohttp import ClientResponse
from multidict import CIMultiDict
from yarl import URL

from .listed_file import ChangedError, ListedFile, Version
from .remote_file import Deliver, RemoteFile
from .retry_policy import FILE_STATUSES, DamageError
from .web_session import WebSession, check_status

_CONTENT_RANGE = re.compile(r"bytes[ =](\d+)-\d+/(\d+)?")
_MAY_BLAME_THE_RANGE = (400, 416, 501)
_BUSY = (429, 503)
_INFLATED_BYTES = 64 * 1024
_GZIP_MAGIC = b"\x1f\x8b"
_EXTENSIONS = {"gzip": (".gz", ".gzip", ".tgz"), "zstd": (".zst", ".zstd", ".tzst")}
_UNDONE_BY_AIOHTTP = ("br", "zstd")


class HttpFile(RemoteFile):
    """One opening of a file on a web server. `options` are those of each aiohttp request."""

    def __init__(
        self, entry: ListedFile, web: WebSession, url: str, options: Mapping[str, Any]
    ) -> None:
        super().__init__(entry)
        self._web, self._url, self._options = web, url, options
        self._moved_to: URL | None = None
        self._takes_head = True
        self._is_stored_compressed: bool | None = None
        self._prefix = (0, 0)  # the length and CRC-32 of what answers without ranges have given

    async def probe(self) -> None:
        self._moved_to = None
        if not await self._probe_by_head():
            # A signature may hold for GET alone.
            async with await self._send("GET", Range="bytes=0-0") as response:
                if response.status not in _MAY_BLAME_THE_RANGE:
                    self._inspect(response)
                    if response.status != 206 or self.length is not None:
                        return
            async with await self._send("GET") as response:
                self._inspect(response)

    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        try:
            await self._fetch(start, stop, deliver)
        except Exception:
            self._moved_to = None  # if a mirror has died, the origin may know another
            raise

    async def _fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        if stop is not None and self.has_ranges is not False:
            async with await self._send("GET", Range=f"bytes={start}-{stop - 1}") as response:
                if await self._read_range(response, start, stop, deliver):
                    return
        async with await self._send("GET") as response:
            self._inspect(response)
            if self._coding(response) not in _UNDONE_BY_AIOHTTP:
                await self._read_whole(response, deliver)
                return
        async with await self._send("GET", decodes=True) as response:
            self._inspect(response)
            await self._read_whole(response, deliver)

    async def _send(self, method: str, *, decodes: bool = False, **own: str) -> ClientResponse:
        headers = CIMultiDict(self._options.get("headers") or {})
        headers.update({"Accept-Encoding": "identity", **own})
        options = {"headers": headers, "auto_decompress": decodes, "raise_for_status": False}
        # Going straight to where a redirect led saves a round trip for every range.
        moved_to = self._moved_to
        response = await self._web.request(
            method, self._url, moved_to=moved_to, **{**self._options, **options}
        )
        if moved_to is not None and 400 <= response.status < 500 and response.status != 429:
            response.release()  # that address may have expired
            self._moved_to = None
            return await self._send(method, decodes=decodes, **own)
        if method == "GET":
            self._moved_to = response.url if response.status in FILE_STATUSES else None
        return response

    async def _probe_by_head(self) -> bool:
        """Try to learn the length, and say whether that worked."""
        if not self._takes_head:
            return False
        self._takes_head = False  # until it has answered: some servers hang up on it
        async with await self._send("HEAD") as response:
            # Some servers give the length of the answer to HEAD itself, which is always 0.
            is_telling = response.status == 200 and response.content_length != 0
            self._takes_head = is_telling or response.status in _BUSY
            if self._takes_head:
                self._inspect(response)
        return self._takes_head and self.length is not None

    def _inspect(self, response: ClientResponse) -> None:
        """Raise a refusal, or note what the headers say of the file."""
        headers = response.headers
        check_status(response)
        length = None if response.status == 206 else response.content_length
        if found := _CONTENT_RANGE.match(headers.get("Content-Range", "")):
            length = int(found[2]) if found[2] else None
        tag = headers.get("ETag", "")
        version = Version(
            None if self._coding(response) else length,  # which counts the coded bytes
            tag.removeprefix("W/").strip('"') or None,
            headers.get("Last-Modified"),
            is_weak=tag.startswith("W/"),
            issuer=f"{response.url.raw_host}:{response.url.port}",
        )
        self._confirm(version)
        if headers.get("Content-Encoding", "") in ("", "identity"):
            self.entry.learn_size(length)

    def _coding(self, response: ClientResponse) -> str | None:
        """The coding that has to be undone, as far as is known."""
        coding = _coding_in(response.headers.get("Content-Encoding", ""))
        if coding is None or not _is_named_for(coding, self.entry.path):
            return coding
        return None if coding != "gzip" or self._is_stored_compressed else coding

    async def _look_at_start(self, response: ClientResponse) -> bytes:
        """Tell a `.gz` file from one that was compressed again, and return what that has read."""
        head = b""
        is_unsure = self._coding(response) == "gzip" and self._is_stored_compressed is None
        if is_unsure and _is_named_for("gzip", self.entry.path):
            while _holds_gzip(head) is None and (data := await response.content.readany()):
                head += data
            self._is_stored_compressed = not _holds_gzip(head)
            self._inspect(response)
        return head

    async def _read_range(
        self, response: ClientResponse, start: int, stop: int, deliver: Deliver
    ) -> bool:
        """Deliver the answer to a range request, or return false if it is of no use."""
        if response.status in _MAY_BLAME_THE_RANGE:  # as for an empty file, or one that has shrunk
            return False
        found = _CONTENT_RANGE.match(response.headers.get("Content-Range", ""))
        if response.status != 206 and not found:
            # A whole file of just that length, or a range that is not marked as one?
            if response.ok and response.content_length == stop - start != self.length:
                return False
            self._inspect(response)
            if self._coding(response) in _UNDONE_BY_AIOHTTP:
                return False
            await self._read_whole(response, deliver)
            return True
        self._inspect(response)
        offset = int(found[1]) if found else start
        data = b"" if offset else await self._look_at_start(response)
        if self.length is None and not self._coding(response):
            await self._probe_by_head()
        if offset > start or self._coding(response) or self.length is None:
            return False
        if self.has_ranges is None:
            self.has_ranges = True
        while data := data or await response.content.readany():
            if not await deliver(offset, data):
                break
            offset, data = offset + len(data), b""
        return True

    async def _read_whole(self, response: ClientResponse, deliver: Deliver) -> None:
        if self.has_ranges is None:
            self.has_ranges = False
        data, offset, crc = await self._look_at_start(response), 0, 0
        coding = self._coding(response)
        inflater = _Inflater(coding) if coding and coding not in _UNDONE_BY_AIOHTTP else None
        while data := data or await response.content.readany():
            for chunk in inflater.feed(data) if inflater else [data]:
                crc = self._compare(offset, chunk, crc)
                if not await deliver(offset, chunk):
                    return
                offset += len(chunk)
            data = b""
        is_chunked = "chunked" in response.headers.get("Transfer-Encoding", "").lower()
        await self._end_at(offset, inflater, is_chunked or response.content_length is not None)

    def _compare(self, offset: int, chunk: bytes, crc: int) -> int:
        """A file that is sent again must start as before, even if it has no tag or date."""
        if self.has_ranges:
            return 0
        known, expected = self._prefix
        end = offset + len(chunk)
        if offset < known <= end and zlib.crc32(chunk[: known - offset], crc) != expected:
            raise ChangedError("it starts with other bytes")
        crc = zlib.crc32(chunk, crc)
        if end > known:
            self._prefix = (end, crc)
        return crc

    async def _end_at(self, length: int, inflater: "_Inflater | None", is_framed: bool) -> None:
        """Without a length or chunks, a dropped connection looks like the end of the file."""
        if inflater is not None:
            try:
                inflater.finish()
            except DamageError:
                if is_framed:
                    raise
                raise ConnectionError(f"the answer ended at byte {length}") from None
        elif not is_framed and self.length is None:
            await self._probe_by_head()
        known = self.entry.version.size
        if length < (self._prefix[0] if known is None else known):
            raise ConnectionError(f"the answer ended at byte {length}, before the file does")
        if known is None and inflater is None and not is_framed:
            self.length, self.may_be_cut = length, True
        else:
            self._confirm(Version(length))


def _coding_in(header: str) -> str | None:
    """Name the coding. Other words, such as `aws-chunked` or `utf-8`, are mistakes in metadata."""
    words = header.lower().replace("x-gzip", "gzip").replace(",", " ").split()
    return next((word for word in words if word in ("gzip", "deflate", *_UNDONE_BY_AIOHTTP)), None)


def _is_named_for(coding: str, path: str) -> bool:
    return path.lower().endswith(_EXTENSIONS.get(coding, ()))


def _holds_gzip(head: bytes) -> bool | None:
    """Whether gzip data expands to gzip again, or None if it takes more of it to tell."""
    inner = zlib.decompressobj(31)
    try:
        start = inner.decompress(head, len(_GZIP_MAGIC))
    except zlib.error:
        return False
    return start == _GZIP_MAGIC if len(start) == len(_GZIP_MAGIC) or inner.eof else None


class _Inflater:
    """Undoes gzip or deflate, in pieces that are never huge."""

    def __init__(self, coding: str) -> None:
        self._coding = coding
        self._member: zlib._Decompress | None = None

    def feed(self, data: bytes) -> Iterator[bytes]:
        while data := data if self._member else data.lstrip(b"\0"):  # members may be padded
            # Some servers send deflate without the header that it should have.
            is_bare = self._coding == "deflate" and data[0] & 0x0F != zlib.DEFLATED
            member = self._member = self._member or zlib.decompressobj(-15 if is_bare else 47)
            output = None
            while not member.eof and (data or output):
                try:
                    output = member.decompress(data, _INFLATED_BYTES)
                except zlib.error as error:
                    raise DamageError(f"the {self._coding} data is corrupt ({error})") from None
                data = member.unconsumed_tail
                yield output
            if member.eof:
                data, self._member = member.unused_data, None

    def finish(self) -> None:
        if self._member is not None:
            raise DamageError(f"the {self._coding} data is cut short")
