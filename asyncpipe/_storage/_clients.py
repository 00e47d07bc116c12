"""Chooses the client for a URL, and keeps it."""

import threading

from ._blocking import AT_HAND
from ._file import ListedFile
from ._filesystems import is_installed, locate, require_packages
from ._names import protocols, split_query
from ._remote import Remote
from ._requests import Requests, io_loop
from ._stores import S3, ObjectStore, Store


class Clients:
    """Its methods return None for what is left to fsspec's blocking calls, or is local."""

    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._lock = threading.Lock()
        self._stores: dict[tuple[object, ...], Store | None] = {}

    def remote(self, entry: ListedFile) -> Remote | None:
        store = self.store(entry.url) if entry.is_remote else None
        return None if store is None else store.remote(entry)

    def store(self, url: str) -> Store | None:
        protocol, *inner_links = protocols(url)
        if inner_links or protocol in AT_HAND:
            return None
        key: tuple[object, ...] = (protocol,)
        if protocol not in ("http", "https"):
            # A file system may take options from the host, and S3's from a version in the query.
            key += (url.split("/")[2], bool(split_query(url)[1]))
        with self._lock:
            if key not in self._stores:
                require_packages(url)
                self._stores[key] = self._requests.persist_blocking(url, lambda: self._connect(url))
            return self._stores[key]

    def _connect(self, url: str) -> Store | None:
        fs = locate(url, self._requests.options)[0]
        package, name = type(fs).__module__.partition(".")[0], type(fs).__name__
        if package == "huggingface_hub" and is_installed("aiohttp"):
            from ._sites import Hub

            return Hub(fs, self._requests)
        if not fs.async_impl or getattr(fs, "loop", None) is not io_loop():
            return None
        if (package, name) == ("fsspec", "HTTPFileSystem"):
            from ._sites import Site

            return Site(fs, self._requests)
        if package == "s3fs":
            return S3(fs, self._requests)
        # fsspec's others wrap a file system that may block, and a subclass may have its own `open`.
        is_wrapped = any(kind.__module__.startswith("fsspec.impl") for kind in type(fs).__mro__)
        return None if is_wrapped else ObjectStore(fs, self._requests)
