"""An aiohttp session that sends a URL as it is given, and credentials only where they belong."""

import logging
import re
import urllib.request
from collections.abc import Coroutine, Generator, Mapping
from typing import Any
from urllib.parse import quote, urljoin

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from .._errors import redact
from .client_internals import proxy_options
from .remote_file import RequestGroup
from .retry_policy import FILE_STATUSES, RefusalError

logger = logging.getLogger("asyncpipe")

# By default aiohttp allows a response five minutes in all, and a run reads for longer.
TIMEOUT = aiohttp.ClientTimeout(total=None, sock_connect=30, sock_read=300)

_REDIRECTS = (301, 302, 303, 307, 308)
# All that another origin gets. Any other header or option may be a credential.
_HARMLESS_HEADERS = ("accept", "accept-encoding", "accept-language", "range", "user-agent")
_HARMLESS_OPTIONS = (
    "auto_decompress",
    "max_field_size",
    "max_line_size",
    "proxy",
    "proxy_auth",
    "proxy_headers",
    "raise_for_status",
    "read_bufsize",
    "ssl",
    "timeout",
    "trust_env",
    "verify_ssl",
)


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args, record.exc_info = redact(record.getMessage()), (), None
    return True


# For debugging, fsspec logs each address that it reads in a chain, and aiohttp's errors.
for _name in ("fsspec", "fsspec.http", "fsspec.cached"):
    logging.getLogger(_name).addFilter(lambda r: r.levelno > logging.DEBUG or _redact_record(r))


class WebSession:
    """Makes requests and follows their redirects, with no credentials for another origin.

    `options` are those of a `ClientSession`. A `session` that is given is used, and left open.
    With `finds_proxy`, each request goes through the proxy that the environment names for it.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        *,
        is_encoded: bool = False,
        session: Any = None,
        finds_proxy: bool = False,
    ) -> None:
        self._options, self._is_encoded = {"timeout": TIMEOUT, **options}, is_encoded
        self._home, self._abroad = session, None  # for the URL's own origin, and for any other
        self._given_session = session
        self._proxies = urllib.request.getproxies() if finds_proxy else {}
        self._own: list[aiohttp.ClientSession] = []
        self._is_closed = False

    async def request(
        self, method: str, url: str, *, moved_to: URL | None = None, **options: Any
    ) -> aiohttp.ClientResponse:
        """Follow redirects, from `moved_to` if an earlier request of `url` ended there."""
        if self._is_closed:
            raise OSError("the session is closed")
        follows = options.pop("allow_redirects", True)
        home = URL(url, encoded=self._is_encoded)
        target = moved_to or (_exactly(url) if "?" in url and not self._is_encoded else home)
        for hop in range(options.pop("max_redirects", 10) + 1):
            if hop or moved_to:
                options.pop("params", None)
            if _is_same_origin(home, target):
                session, sent = self._session_at_home(), options
                if home.raw_user and not target.raw_user:
                    target = target.with_user(home.user).with_password(home.password)
            else:
                session, sent = self._session_abroad(), _harmless(options)
            if proxy := self._proxy_for(target):
                sent = {**sent, "proxy": proxy}
            send = getattr(session, method.lower())
            response: aiohttp.ClientResponse = await send(target, allow_redirects=False, **sent)
            if not (follows and response.status in _REDIRECTS and "Location" in response.headers):
                return response
            response.release()
            target = _exactly(urljoin(str(target), response.headers["Location"]))
        raise OSError("the server redirects too many times")

    async def close(self) -> None:
        self._is_closed = True
        while self._own:
            await self._own.pop().close()

    def _proxy_for(self, url: URL) -> str | None:
        """aiohttp's `trust_env` overlooks ALL_PROXY, and also sends the logins of `.netrc`."""
        proxy = self._proxies.get(url.scheme) or self._proxies.get("all")
        if not proxy or urllib.request.proxy_bypass(f"{url.raw_host}:{url.port}"):
            return None
        scheme, has_scheme, _ = proxy.partition("://")
        if has_scheme and scheme.lower() not in ("http", "https"):
            raise OSError(f"the environment names a {scheme} proxy, and only HTTP proxies work")
        return proxy if has_scheme else f"http://{proxy}"

    def _session_at_home(self) -> Any:
        if self._home is None:
            self._home = self._session(self._options, self._options.get("connector"))
        return self._home

    def _session_abroad(self) -> Any:
        """A session adds its own headers and cookies to each request, so this is another one."""
        if self._abroad is None:
            options, given = _harmless(self._options), self._given_session
            if isinstance(given, aiohttp.ClientSession):
                options |= proxy_options(given)
            elif given is not None:
                logger.warning(
                    "get_client gave a %s, which is no ClientSession, so a redirect to another "
                    "origin cannot use its proxy. Pass proxy= in storage_options if you need one",
                    type(given).__name__,
                )
            connector = getattr(self._session_at_home(), "connector", None)
            self._abroad = self._session(options, connector)
        return self._abroad

    def _session(self, options: Mapping[str, Any], connector: Any) -> Any:
        # No limit on connections: under one, files that wait for their reader starve the others.
        ownership = {
            "connector": connector or aiohttp.TCPConnector(limit=0),
            "connector_owner": connector is None,
        }
        self._own.append(aiohttp.ClientSession(**{**options, **ownership}))
        return self._own[-1]


def check_status(response: aiohttp.ClientResponse) -> None:
    """Raise a `RefusalError` unless the body is the file."""
    if response.status not in FILE_STATUSES:
        raise RefusalError(response.status, response.reason, response.headers)


def link_options(given: dict[str, Any], requests: RequestGroup | None) -> dict[str, Any]:
    """The options of a web address in a chain. With `requests`, its session ends with those."""
    options = {**given, "client_kwargs": {"timeout": TIMEOUT, **given.get("client_kwargs", {})}}
    if "get_client" in given:
        return options
    connect = _connect_encoded if given.get("encoded") else _connect
    if requests is None:  # fsspec finds a cached file system by its options, so they are constant
        return {**options, "get_client": connect, "encoded": True}

    async def connect_for_now(**session_options: Any) -> WebSession:
        web = await connect(**session_options)
        requests.close_later(web.close)
        return web

    return {**options, "get_client": connect_for_now, "encoded": True, "skip_instance_cache": True}


async def _connect(**options: Any) -> WebSession:
    return _ChainSession(options)


async def _connect_encoded(**options: Any) -> WebSession:
    return _ChainSession(options, is_encoded=True)


class _ChainSession(WebSession):
    """Stands in for the aiohttp session of fsspec's `HTTPFileSystem`, in a chain."""

    def get(self, url: object, **options: Any) -> "_PendingRequest":
        return _PendingRequest(self._checked("GET", str(url), options))

    def head(self, url: object, **options: Any) -> "_PendingRequest":
        return _PendingRequest(self._checked("HEAD", str(url), options))

    async def _checked(
        self, method: str, url: str, options: dict[str, Any]
    ) -> aiohttp.ClientResponse:
        """Refuse the answers that fsspec would take for the file. After a HEAD, it tries GET."""
        response = await self.request(method, url, **options)
        is_empty_head = method == "HEAD" and response.content_length == 0
        if response.status < 400 and (is_empty_head or response.status not in FILE_STATUSES):
            response.release()
            raise RefusalError(response.status, response.reason, response.headers)
        return response


class _PendingRequest:
    """A request that can be awaited or entered, as aiohttp's can."""

    def __init__(self, request: Coroutine[Any, Any, aiohttp.ClientResponse]) -> None:
        self._request = request

    def __await__(self) -> Generator[Any, None, aiohttp.ClientResponse]:
        return self._request.__await__()

    async def __aenter__(self) -> aiohttp.ClientResponse:
        self._response = await self._request
        return self._response

    async def __aexit__(self, *exc_info: object) -> None:
        self._response.release()


def _exactly(url: str) -> URL:
    """Quote only what cannot be sent at all, since a signature covers the rest byte for byte."""
    origin, rest = re.split(r"(?<![:/])(?=[/?#]|$)", url, maxsplit=1)
    rest = re.sub(r"[^!-~]+", lambda found: quote(found[0], errors="surrogateescape"), rest)
    return URL(str(URL(origin)) + rest, encoded=True)


def _is_same_origin(home: URL, other: URL) -> bool:
    """A move to TLS on the same host counts as the same."""
    here, there = (home.scheme, home.port), (other.scheme, other.port)
    is_upgrade = (here, there) == (("http", 80), ("https", 443))
    return (home.raw_host or "").lower() == other.raw_host and (here == there or is_upgrade)


def _harmless(options: Mapping[str, Any]) -> dict[str, Any]:
    given = CIMultiDict(options.get("headers") or {})
    headers = {name: given[name] for name in _HARMLESS_HEADERS if name in given}
    return {"headers": headers, **{n: options[n] for n in _HARMLESS_OPTIONS if n in options}}
