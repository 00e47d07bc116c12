"""Object stores whose clients run on fsspec's I/O thread: S3, GCS, Azure and any other."""

import abc
import asyncio
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .client_internals import call_async, call_s3, close_s3, name_in
from .filesystems import forget_listings, version_of_file
from .globbing import (
    FolderQuery,
    Matches,
    by_url,
    children_in,
    files_among,
    ls_name,
    version_in,
    walk_glob,
)
from .listed_file import UNKNOWN_VERSION, ListedFile, SharedListing, Version
from .remote_file import Deliver, RemoteFile, RequestGroup
from .retry_policy import FILE_STATUSES, RefusalError, s3_code

_CHUNK_BYTES = 1024 * 1024


class Store(abc.ABC):
    """The client for one kind of server. `fs` is its fsspec file system."""

    def __init__(self, fs: Any, requests: RequestGroup) -> None:
        self.fs, self._requests = fs, requests

    @abc.abstractmethod
    def open(self, entry: ListedFile) -> RemoteFile:
        """Prepare to read a file, with no request for the file yet."""

    @abc.abstractmethod
    def glob(self, pattern: str, listing: SharedListing) -> Matches:
        """List afresh all files that match, by URL, or raise."""


class ObjectStore(Store):
    """Any asynchronous fsspec file system."""

    def open(self, entry: ListedFile) -> RemoteFile:
        return StoredObject(entry, self)

    def glob(self, pattern: str, listing: SharedListing) -> Matches:
        self.fs.invalidate_cache()
        inner = name_in(self.fs, pattern)
        return by_url(self._find(pattern, inner), pattern, inner, self.fs)

    async def read_range(self, name: str, start: int, stop: int, version: Version) -> bytes:
        data: bytes = await call_async(self.fs, "cat_file", name, start=start, end=stop)
        return data

    def _find(self, pattern: str, inner: str) -> Matches:
        try:
            return walk_glob(inner, functools.partial(self._list_folder, pattern))
        except NotImplementedError:  # it has no `ls`, so its `glob` is its own
            return self._ask_for_glob(pattern, inner)

    def _list_folder(self, pattern: str, query: FolderQuery) -> Iterable[tuple[str, Version]]:
        return children_in(self._ask(pattern, "ls", ls_name(query), detail=True), query)

    def _ask_for_glob(self, pattern: str, inner: str) -> Matches:
        return files_among(self._ask(pattern, "glob", inner, detail=True))

    def _ask(self, url: str, method: str, name: str, **options: Any) -> Any:
        return self._requests.retry(url, lambda: call_async(self.fs, method, name, **options))


class StoredObject(RemoteFile):
    """One opening of an object, whose client gives the bytes without their version."""

    def __init__(self, entry: ListedFile, store: ObjectStore) -> None:
        super().__init__(entry)
        self._store, self._fs, self._name = store, store.fs, name_in(store.fs, entry.url)
        self.has_ranges = True

    async def probe(self) -> None:
        forget_listings(self._fs, self._name)
        version = version_of_file(await call_async(self._fs, "info", self._name), self.entry.url)
        if version.size is None:
            raise OSError(f"the store does not say how large {self.entry.path} is")
        self._confirm(version)
        self.entry.learn_size(version.size)

    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        if start >= (self.entry.version.size or 0):
            await self.probe()
        version = self.entry.version
        assert stop is not None and version.size is not None
        if start >= (stop := min(stop, version.size)):
            return
        outcome: bytes | Exception
        try:
            outcome = await self._store.read_range(self._name, start, stop, version)
        except Exception as error:
            outcome = error
        # The bytes count only if the version is still the same. A change also explains a failure.
        await self.probe()
        if isinstance(outcome, Exception):
            raise outcome
        if len(outcome) not in (stop - start, version.size):  # a store may ignore the range
            raise ConnectionError(f"the store sent {len(outcome)} bytes for {stop - start}")
        await deliver(0 if len(outcome) == version.size else start, outcome)


class GoogleStore(ObjectStore):
    """Google Cloud Storage, through gcsfs."""

    _raw_fs: Any = None

    def _find(self, pattern: str, inner: str) -> Matches:
        return self._ask_for_glob(pattern, inner)  # one flat listing, whose failures are raised

    async def read_range(self, name: str, start: int, stop: int, version: Version) -> bytes:
        if not version.is_gzip_encoded:
            return await super().read_range(name, start, stop, version)
        # Sizes and ranges count the stored bytes, and formats know gzip when they see it. But
        # gcsfs's session would try to expand each range, so these objects need another.
        if self._raw_fs is None:
            session = {**self.fs.session_kwargs, "auto_decompress": False}
            options = {**self.fs.storage_options, "session_kwargs": session}
            made = await asyncio.to_thread(type(self.fs), **options)  # it looks for credentials
            self._raw_fs = self._raw_fs or made
        data: bytes = await call_async(self._raw_fs, "cat_file", name, start=start, end=stop)
        return data


class AzureStore(ObjectStore):
    """Azure's blob storage, through adlfs."""

    def _find(self, pattern: str, inner: str) -> Matches:
        matches = self._ask_for_glob(pattern, inner)  # one flat listing, whose failures are raised
        # adlfs takes the slash off a folder's marker, which then looks like an empty file.
        for name in [name for name, version in matches.items() if version.size == 0]:
            forget_listings(self.fs, name)
            if self._ask(pattern, "info", name)["type"] == "directory":
                del matches[name]
        return matches


class S3Store(ObjectStore):
    """S3, through an s3fs of our own, so that its connections can be closed at the stop."""

    def __init__(self, fs: Any, requests: RequestGroup) -> None:
        config = {"max_pool_connections": 256, "retries": {"total_max_attempts": 1}}
        options = {**fs.storage_options, "config_kwargs": {**config, **fs.config_kwargs}}
        # Making a session loads botocore's models and looks for credentials. So it is handed
        # from run to run, through the file system that fsspec keeps for these options.
        self._kept, options["session"] = fs, fs.session
        super().__init__(type(fs)(**options, skip_instance_cache=True), requests)
        self.fs.retries = 1  # attempts, as above: they are counted in one place
        requests.close_later(self._close)

    def open(self, entry: ListedFile) -> RemoteFile:
        return _S3Object(entry, self)

    def _list_folder(self, pattern: str, query: FolderQuery) -> Iterator[tuple[str, Version]]:
        """Ask for each page with retries of its own, which no version of s3fs offers."""
        if not query.folder:
            raise ValueError("a glob over S3 must name its bucket in full")
        bucket, folder, _ = self.fs.split_path(query.folder.rstrip("/"))
        folder += "/" * bool(folder)
        # A directory bucket (S3 Express) takes only prefixes that end in a slash.
        asked = {
            "Bucket": bucket,
            "Prefix": folder + query.prefix * (not bucket.endswith("--x-s3")),
        }
        if not query.is_deep:
            asked["Delimiter"] = "/"
        while True:
            page = self._requests.retry(pattern, lambda: self._list_page(asked))
            for each in page.get("CommonPrefixes", ()):
                yield each["Prefix"][len(folder) :], UNKNOWN_VERSION
            for each in page.get("Contents", ()):
                if not each["Key"].endswith("/"):  # a folder's marker
                    yield each["Key"][len(folder) :], version_in({**each, "size": each["Size"]})
            if not page.get("IsTruncated"):
                return
            asked["ContinuationToken"] = page["NextContinuationToken"]

    async def _list_page(self, asked: Mapping[str, str]) -> Mapping[str, Any]:
        page = await _ask_s3(self.fs, "list_objects_v2", **asked)
        # botocore reads an empty body, or a proxy's page, as a listing with nothing in it.
        if not page.keys() & {"Name", "IsTruncated", "KeyCount", "Contents", "CommonPrefixes"}:
            raise ConnectionError("the answer is not a listing")
        if page.get("IsTruncated") and not page.get("NextContinuationToken"):
            raise ConnectionError("the listing breaks off, and does not say where it goes on")
        return page

    async def _close(self) -> None:
        self._kept.session = self._kept.session or self.fs.session
        await close_s3(self.fs)


class _S3Object(StoredObject):
    """One opening of an S3 object. It streams each range, whose answer also has the version."""

    async def probe(self) -> None:
        try:
            answer = await self._ask("head_object")
        except OSError as error:
            if s3_code(error) == "400":  # only the answer to GET has a body that says why
                await self._get(0, 1, None)
                return
            if not isinstance(error, FileNotFoundError):
                raise
            answer = None
        if answer is None:
            await super().probe()  # which tells a missing object from a folder
        else:
            self._see(answer, answer["ContentLength"])

    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        assert stop is not None
        if not await self._get(start, stop, deliver):
            await self.probe()  # says whether it is missing, a folder, empty, or has shrunk

    async def _get(self, start: int, stop: int, deliver: Deliver | None) -> bool:
        """Deliver a range, or return false if there is no such range."""
        try:
            answer = await self._ask("get_object", Range=f"bytes={start}-{stop - 1}")
        except OSError as error:
            if s3_code(error) not in ("InvalidRange", "416", "NoSuchKey") or not deliver:
                raise
            return False
        if answer is None:
            return False
        body = answer["Body"]
        try:
            span, _, length = answer.get("ContentRange", "").removeprefix("bytes ").partition("/")
            offset = int(span.partition("-")[0] or 0)
            self._see(answer, int(length or answer["ContentLength"]))
            while deliver and (data := await body.read(_CHUNK_BYTES)):
                if not await deliver(offset, data):
                    break
                offset += len(data)
        finally:
            body.close()
        return True

    async def _ask(self, operation: str, **more: str) -> Mapping[str, Any] | None:
        bucket, key, version_id = self._fs.split_path(self._name)
        if version_id:
            more["VersionId"] = version_id
        return await _ask_s3(self._fs, operation, Bucket=bucket, Key=key, **more) if key else None

    def _see(self, answer: Mapping[str, Any], size: int) -> None:
        self._confirm(version_in({**answer, "size": size}))
        self.entry.learn_size(size)


async def _ask_s3(fs: Any, operation: str, **parameters: str) -> Mapping[str, Any]:
    """botocore takes any status below 300 for success, also a 202."""
    answer = await call_s3(fs, operation, **fs.req_kw, **parameters)
    about = answer["ResponseMetadata"]
    if about["HTTPStatusCode"] not in FILE_STATUSES:
        if "Body" in answer:
            answer["Body"].close()
        raise RefusalError(about["HTTPStatusCode"], None, about["HTTPHeaders"])
    return answer
