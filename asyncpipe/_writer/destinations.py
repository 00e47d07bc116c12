"""Every file operation of a writer: on a local disk, or in a store through fsspec."""

import contextlib
import errno
import logging
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol, TypeVar

from .._storage import RETRIES, RetryLoop, filesystem_of, is_url
from .output_path import OutputPath

T = TypeVar("T")

logger = logging.getLogger("asyncpipe")

_BINARY = getattr(os, "O_BINARY", 0)  # or Windows would translate line ends
_COPY_BYTES = 1024 * 1024


class FolderContent(NamedTuple):
    """The names in one folder."""

    files: list[str]
    folders: list[str]


class Destination(Protocol):
    """The folder of a writer's path. Names are relative to it, as `OutputPath` gives them.

    A power cut may undo an `append` until the file is synced, and any other change until its folder
    is. Two threads may use it at once, but only `append` and `sync` on the same file.
    """

    def open(self) -> None:
        """Make the folder, and keep other writers of this path out, if that can be done."""

    def close(self) -> None: ...

    def check_access(self) -> None:
        """Fail now if nothing can be written, rather than after minutes of work."""

    def list(self, folder: str) -> FolderContent:
        """List a folder. One that does not exist is empty."""

    def read(self, name: str) -> bytes: ...

    def create(self, name: str, final: str) -> None:
        """Begin a file that will be renamed to `final`, and its folder if need be."""

    def append(self, name: str, data: bytes | bytearray) -> None: ...

    def sync(self, name: str) -> None:
        """Make a file's content durable. In a store, nothing can be appended after that."""

    def cut_back(self, name: str, size: int) -> bool:
        """Shorten a file so that it can grow from there. Return false if it has fewer bytes."""

    def rename(self, name: str, new_name: str) -> None:
        """Replace `new_name` in one step. After a crash, both names may exist."""

    def remove(self, name: str) -> None: ...

    def sync_folder(self, folder: str) -> None: ...

    def abort_uploads(self, is_ours: Callable[[str], bool]) -> None:
        """Remove the parts of uploads that were never completed, which no listing shows."""


def destination_of(path: OutputPath, options: Mapping[str, Any] | None) -> Destination:
    if not is_url(path.given):
        return LocalFolder(path, os.path.expanduser(path.given))
    if path.given.startswith(("file://", "local://")):
        return LocalFolder(path, filesystem_of(path.given, options)[1])
    return StoreFolder(path, options)


class LocalFolder:
    """A `Destination` on this machine. No file stays open, so there may be any number of them."""

    def __init__(self, path: OutputPath, local_path: str) -> None:
        self._path = path
        self._root = os.path.join(os.getcwd(), os.path.dirname(local_path))
        self._lock: Any = None

    def open(self) -> None:
        import filelock

        if os.path.isfile(self._root):  # makedirs would say FileExistsError, as we do for old files
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), self._root)
        os.makedirs(self._root, exist_ok=True)
        if not os.path.exists(self._at(self._path.state)):
            # Any of them may be new, though made by another rank or by a run that was killed.
            for parent in Path(self._root).resolve().parents:
                with contextlib.suppress(OSError):  # one that is read-only or private is not new
                    _sync_folder(str(parent))
        # The system releases this lock when the process dies, so a kill leaves nothing to clear.
        self._lock = filelock.FileLock(self._at(self._path.lock), thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except filelock.Timeout:
            problem = "Another writer is at work on this path"
            raise BlockingIOError(errno.EAGAIN, problem, str(self._path)) from None

    def close(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def check_access(self) -> None:
        pass  # the lock is a file in the folder

    def list(self, folder: str) -> FolderContent:
        content = FolderContent([], [])
        with contextlib.suppress(FileNotFoundError), os.scandir(self._at(folder)) as entries:
            for entry in entries:
                if not entry.is_dir():
                    content.files.append(entry.name)
                elif os.access(entry.path, os.R_OK):  # not so "lost+found"
                    content.folders.append(entry.name)
        return content

    def read(self, name: str) -> bytes:
        with open(self._at(name), "rb") as file:
            return file.read()

    def create(self, name: str, final: str) -> None:
        # Where case is ignored, the partitions "en" and "EN" would replace each other's files.
        if final != self._path.state and os.path.lexists(self._at(final)):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), self._at(final))
        with contextlib.suppress(FileExistsError):
            os.mkdir(os.path.dirname(self._at(name)))
        os.close(os.open(self._at(name), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))

    def append(self, name: str, data: bytes | bytearray) -> None:
        descriptor = os.open(self._at(name), os.O_WRONLY | os.O_APPEND | _BINARY)
        try:
            written = os.write(descriptor, data)
            while written < len(data):
                written += os.write(descriptor, data[written:])
        finally:
            os.close(descriptor)

    def sync(self, name: str) -> None:
        _sync(self._at(name), os.O_WRONLY)

    def cut_back(self, name: str, size: int) -> bool:
        try:
            if os.stat(self._at(name)).st_size < size:
                return False
        except FileNotFoundError:
            return False
        os.truncate(self._at(name), size)
        return True

    def rename(self, name: str, new_name: str) -> None:
        os.replace(self._at(name), self._at(new_name))

    def remove(self, name: str) -> None:
        os.remove(self._at(name))

    def sync_folder(self, folder: str) -> None:
        _sync_folder(self._at(folder))

    def abort_uploads(self, is_ours: Callable[[str], bool]) -> None:
        pass

    def _at(self, name: str) -> str:
        return os.path.join(self._root, name)


def _sync(path: str, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # whose fsync leaves the data in the drive's cache
            import fcntl

            with contextlib.suppress(OSError):  # not every file system has this
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def _sync_folder(path: str) -> None:
    if sys.platform != "win32":  # where a folder cannot be opened
        try:
            _sync(path, os.O_RDONLY)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as some network disks answer
                raise


class StoreFolder:
    """A `Destination` behind fsspec, where what a call has done is durable once it returns.

    A file is gathered in a nameless local file, which a kill cannot leave behind, and uploaded by
    `sync`. So an upload can be tried again from its start.
    """

    def __init__(self, path: OutputPath, options: Mapping[str, Any] | None) -> None:
        self._path, self._options = path, options
        self._spooled: dict[str, IO[bytes]] = {}
        self._made: set[str] = set()

    def open(self) -> None:
        self._fs, pattern = self._retry(
            self._path.pattern, lambda: filesystem_of(self._path.given, self._options)
        )
        self._root = pattern.removesuffix(self._path.pattern)

    def close(self) -> None:
        while self._spooled:
            with contextlib.suppress(OSError):  # of a full disk, for bytes that nobody wants now
                self._spooled.popitem()[1].close()

    def check_access(self) -> None:
        name = self._path.next_state
        self.create(name, self._path.state)
        self.sync(name)
        self.remove(name)

    def list(self, folder: str) -> FolderContent:
        place = (self._root + folder).rstrip("/")

        def look() -> list[dict[str, Any]]:
            self._fs.invalidate_cache()
            try:
                return list(self._fs.ls(place, detail=True))
            except FileNotFoundError:
                return []

        content = FolderContent([], [])
        for entry in self._retry(folder, look):
            if (name := entry["name"].rstrip("/")) != place:
                names = content.folders if entry["type"] == "directory" else content.files
                names.append(name.rpartition("/")[2])
        return content

    def read(self, name: str) -> bytes:
        return self._retry(name, lambda: bytes(self._fs.cat_file(self._root + name)))

    def create(self, name: str, final: str) -> None:
        self._spooled[name] = tempfile.TemporaryFile()  # noqa: SIM115

    def append(self, name: str, data: bytes | bytearray) -> None:
        self._spooled[name].write(data)

    def sync(self, name: str) -> None:
        with self._spooled.pop(name) as spooled:
            self._retry(name, lambda: self._upload(spooled, self._root + name))

    def cut_back(self, name: str, size: int) -> bool:
        return False  # the job was begun on a disk, and nothing here can grow

    def rename(self, name: str, new_name: str) -> None:
        from fsspec import AbstractFileSystem

        fs, source, target = self._fs, self._root + name, self._root + new_name
        if type(fs).mv is AbstractFileSystem.mv:  # which does the same, but takes names for globs
            self._retry(new_name, lambda: fs.cp_file(source, target))
            self.remove(name)
        else:
            self._retry(new_name, lambda: fs.mv(source, target))

    def remove(self, name: str) -> None:
        def remove() -> None:
            with contextlib.suppress(FileNotFoundError):  # only the answer to a try was lost
                self._fs.rm_file(self._root + name)

        self._retry(name, remove)

    def sync_folder(self, folder: str) -> None:
        pass

    def abort_uploads(self, is_ours: Callable[[str], bool]) -> None:
        # Only S3 keeps such parts for ever, and bills for them. GCS and Azure drop them in a week.
        if hasattr(self._fs, "call_s3"):
            try:
                self._retry(self._path.pattern, lambda: self._abort_on_s3(is_ours))
            except OSError as error:  # it takes rights that writing does not
                logger.warning("unfinished uploads of an earlier run may remain: %s", error)

    def _abort_on_s3(self, is_ours: Callable[[str], bool]) -> None:
        bucket, _, prefix = self._root.partition("/")
        after: dict[str, str] = {}
        while True:
            page = self._fs.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=prefix, **after)
            for upload in page.get("Uploads", ()):
                if is_ours(upload["Key"].removeprefix(prefix)):
                    which = {"Key": upload["Key"], "UploadId": upload["UploadId"]}
                    self._fs.call_s3("abort_multipart_upload", Bucket=bucket, **which)
            if not page.get("IsTruncated"):
                return
            after = {name: page[f"Next{name}"] for name in ("KeyMarker", "UploadIdMarker")}

    def _upload(self, spooled: IO[bytes], target: str) -> None:
        folder = target.rpartition("/")[0]
        # Object stores need no folders, and would make a bucket whose name is only mistyped.
        if folder not in self._made and not self._fs.async_impl:
            self._fs.makedirs(folder, exist_ok=True)
            self._made.add(folder)
        spooled.seek(0)
        file = self._fs.open(target, "wb")
        try:
            shutil.copyfileobj(spooled, file, _COPY_BYTES)
            file.close()
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the one that says why
                file.discard()
            # Left open, it would upload what it has when it is collected, over a later try.
            with contextlib.suppress(AttributeError):
                file.closed = True
            with contextlib.suppress(Exception):
                file.close()
            raise

    def _retry(self, name: str, attempt: Callable[[], T]) -> T:
        url = self._path.full(name)
        return RetryLoop(url, self._options, RETRIES, "write").run_blocking(attempt, time.sleep)
