"""The stores that are read over plain HTTP: web servers, and the Hugging Face hub."""

import logging
from typing import Any

from fsspec.implementations.http import HTTPFileSystem, get_client

from .._errors import redact
from ._file import ListedFile
from ._filesystems import Listing
from ._http import HttpFile
from ._remote import Remote
from ._requests import Requests
from ._stores import Store
from ._web import TIMEOUT, Web


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args, record.exc_info = redact(record.getMessage()), (), None
    return True


# For debugging, fsspec logs each address that it lists or reads in a chain, and aiohttp's errors.
for _name in ("fsspec", "fsspec.http", "fsspec.cached"):
    logging.getLogger(_name).addFilter(lambda r: r.levelno > logging.DEBUG or _redact_record(r))


class Site(Store):
    """Takes the options of fsspec's `HTTPFileSystem`, which also parses the pages of an index."""

    def __init__(self, fs: Any, requests: Requests) -> None:
        session = None
        if fs.get_client is not get_client:  # what it returns may be shared, so fsspec keeps it
            session = requests.result(requests.start(fs.set_session))
        self._web = Web(fs.client_kwargs, is_encoded=fs.encoded, session=session)
        requests.close_later(self._web.close)
        super().__init__(HTTPFileSystem(**fs.storage_options, skip_instance_cache=True), requests)
        self.fs._session = self._web

    def remote(self, entry: ListedFile) -> Remote:
        return HttpFile(entry, self._web, entry.url, self.fs.kwargs)

    def glob(self, pattern: str) -> Listing:
        with self._insisting_on("_ls_real", pattern):
            return super().glob(pattern)


class Hub(Store):
    """Lists through huggingface_hub, whose own reads block and cannot be stopped."""

    def __init__(self, fs: Any, requests: Requests) -> None:
        from huggingface_hub.utils import build_hf_headers

        super().__init__(fs, requests)
        self._options = {"headers": build_hf_headers(token=fs.token)}
        self._web = Web({"trust_env": True})  # for proxies, as huggingface_hub does
        requests.close_later(self._web.close)

    def remote(self, entry: ListedFile) -> Remote | None:
        from huggingface_hub import hf_hub_url

        found = self._requests.persist_blocking(entry.url, lambda: self.fs.resolve_path(entry.url))
        if not getattr(found, "path_in_repo", None):
            return None
        where = {"repo_type": found.repo_type, "revision": found.revision}
        url = hf_hub_url(found.repo_id, found.path_in_repo, endpoint=self.fs.endpoint, **where)
        return HttpFile(entry, self._web, url, self._options)

    def glob(self, pattern: str) -> Listing:
        return self._requests.persist_blocking(pattern, lambda: Listing.of(self.fs, pattern))


def link_options(given: dict[str, Any], requests: Requests | None) -> dict[str, Any]:
    """The options of a web address in a chain. With `requests`, its session ends with those."""
    options = {**given, "client_kwargs": {"timeout": TIMEOUT, **given.get("client_kwargs", {})}}
    if "get_client" in given:
        return options
    connect = _connect_encoded if given.get("encoded") else _connect
    if requests is None:  # fsspec finds a cached file system by its options, so they are constant
        return {**options, "get_client": connect, "encoded": True}

    async def connect_for_now(**session_options: Any) -> Web:
        web = await connect(**session_options)
        requests.close_later(web.close)
        return web

    return {**options, "get_client": connect_for_now, "encoded": True, "skip_instance_cache": True}


async def _connect(**options: Any) -> Web:
    return Web(options)


async def _connect_encoded(**options: Any) -> Web:
    return Web(options, is_encoded=True)
