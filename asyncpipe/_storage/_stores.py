"""The kinds of server whose requests run on fsspec's I/O thread: the web, S3 and other stores."""

import abc
import contextlib
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any

from ._failures import FinalError
from ._file import ListedFile
from ._filesystems import Listing, check_is_file, version_in
from ._remote import Deliver, Remote
from ._requests import Requests


class Store(abc.ABC):
    """The client for some URLs. `fs` is their fsspec file system."""

    def __init__(self, fs: Any, requests: Requests) -> None:
        self.fs, self._requests = fs, requests

    @abc.abstractmethod
    def remote(self, entry: ListedFile) -> Remote | None:
        """Prepare to read a file, with no request for it yet. None leaves the file to fsspec."""

    def glob(self, pattern: str) -> Listing:
        """List afresh what matches."""
        self.fs.invalidate_cache()
        attempts, inner = self._requests.attempts(pattern), self.fs._strip_protocol(pattern)
        work = self._requests.start(
            lambda: attempts.persist(lambda: self.fs._glob(inner, detail=True))
        )
        return Listing(self.fs, inner, self._requests.result(work))

    @contextlib.contextmanager
    def _insisting_on(self, method: str, pattern: str) -> Iterator[None]:
        """Retry each page of a listing. Left alone, fsspec takes a folder that fails for empty."""
        call: Callable[..., Awaitable[Any]] = getattr(self.fs, method)

        async def insist(*args: Any, **kwargs: Any) -> Any:
            try:
                return await self._requests.attempts(pattern).persist(lambda: call(*args, **kwargs))
            except FileNotFoundError:
                raise
            except OSError as error:
                raise FinalError(error) from None

        setattr(self.fs, method, insist)
        try:
            yield
        finally:
            delattr(self.fs, method)


class ObjectStore(Store):
    """Any asynchronous file system, such as those for GCS and Azure."""

    def remote(self, entry: ListedFile) -> Remote:
        return StoredObject(entry, self.fs)


class StoredObject(Remote):
    def __init__(self, entry: ListedFile, fs: Any) -> None:
        super().__init__(entry)
        self._fs, self._name = fs, fs._strip_protocol(entry.url)
        self.has_ranges = True

    async def probe(self) -> None:
        self._fs.invalidate_cache(self._name)
        info = await self._fs._info(self._name)
        check_is_file(info, self.entry.path)
        if info.get("size") is None:
            raise OSError(f"the store does not say how large {self.entry.path} is")
        self._see(info["size"], *version_in(info))
        self.entry.learn_size(self.length)

    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        if self.length is None:
            await self.probe()
        assert stop is not None and self.length is not None
        if start < (stop := min(stop, self.length)):
            data = await self._fs._cat_file(self._name, start=start, end=stop)
            # The bytes come without their version, so it is looked up again before they count.
            if start or len(data) != self.length:
                await self.probe()
            if len(data) > stop - start:
                raise OSError(f"the store sent {len(data)} bytes for a range of {stop - start}")
            await deliver(start, data)


class S3(Store):
    """Has a file system of its own, whose connections can be closed at the stop."""

    def __init__(self, fs: Any, requests: Requests) -> None:
        config = {"max_pool_connections": 256, "retries": {"total_max_attempts": 1}}
        options = {**fs.storage_options, "config_kwargs": {**config, **fs.config_kwargs}}
        # Making a session loads botocore's models and looks for credentials. So it is handed
        # from run to run, through the file system that fsspec keeps for these options.
        self._kept, options["session"] = fs, fs.session
        super().__init__(type(fs)(**options, skip_instance_cache=True), requests)
        self.fs.retries = 1  # attempts, as above: they are counted in one place
        requests.close_later(self._close)

    def remote(self, entry: ListedFile) -> Remote:
        return _S3Object(entry, self.fs)

    def glob(self, pattern: str) -> Listing:
        with self._insisting_on("_call_s3", pattern):
            return super().glob(pattern)

    async def _close(self) -> None:
        if (client := getattr(self.fs, "_s3creator", None)) is not None:
            self._kept.session = self._kept.session or self.fs.session
            await client.__aexit__(None, None, None)


class _S3Object(StoredObject):
    """Streams each range, and takes the version from the same answer."""

    async def fetch(self, start: int, stop: int | None, deliver: Deliver) -> None:
        assert stop is not None
        try:
            answer = await self._get(f"bytes={start}-{stop - 1}")
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code not in ("InvalidRange", "416", "NoSuchKey"):
                raise
            answer = None
        if answer is None:
            await self.probe()  # says whether it is missing, a folder, empty, or has shrunk
            return
        body = answer["Body"]
        try:
            span, _, length = answer.get("ContentRange", "").removeprefix("bytes ").partition("/")
            offset = int(span.partition("-")[0] or 0)
            self._see(int(length or answer["ContentLength"]), *version_in(answer))
            self.entry.learn_size(self.length)
            while (data := await body.read(1024 * 1024)) and await deliver(offset, data):
                offset += len(data)
        finally:
            body.close()

    async def _get(self, span: str) -> Mapping[str, Any] | None:
        bucket, key, version = self._fs.split_path(self._name)
        if not key:
            return None
        options = {**self._fs.req_kw, **({"VersionId": version} if version else {})}
        answer: Mapping[str, Any] = await self._fs._call_s3(
            "get_object", Bucket=bucket, Key=key, Range=span, **options
        )
        return answer
