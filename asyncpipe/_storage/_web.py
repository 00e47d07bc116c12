"""An aiohttp session that sends a URL as it is given, and credentials only where they belong."""

import re
from collections.abc import Coroutine, Generator, Mapping
from typing import Any
from urllib.parse import quote, urljoin

import aiohttp
from multidict import CIMultiDict
from yarl import URL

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


class Web:
    """It has the methods of a session that fsspec uses, so it can stand in for one.

    `options` are those of a `ClientSession`. A `session` that is given is used, and left open.
    """

    def __init__(
        self, options: Mapping[str, Any], *, is_encoded: bool = False, session: Any = None
    ) -> None:
        self._options, self._is_encoded = {"timeout": TIMEOUT, **options}, is_encoded
        self._home, self._abroad = session, None
        self._own: list[aiohttp.ClientSession] = []
        self._is_closed = False

    def get(self, url: object, **options: Any) -> "_Pending":
        return _Pending(self.request("GET", str(url), **options))

    def head(self, url: object, **options: Any) -> "_Pending":
        return _Pending(self.request("HEAD", str(url), **options))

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

    def _session_at_home(self) -> Any:
        if self._home is None:
            self._home = self._session(self._options, self._options.get("connector"))
        return self._home

    def _session_abroad(self) -> Any:
        """A session adds its own headers and cookies to each request, so this is another one."""
        if self._abroad is None:
            connector = getattr(self._session_at_home(), "connector", None)
            self._abroad = self._session(_harmless(self._options), connector)
        return self._abroad

    def _session(self, options: Mapping[str, Any], connector: Any) -> Any:
        # No limit on connections: under one, files that wait for their reader starve the others.
        ownership = {
            "connector": connector or aiohttp.TCPConnector(limit=0),
            "connector_owner": connector is None,
        }
        self._own.append(aiohttp.ClientSession(**{**options, **ownership}))
        return self._own[-1]


class _Pending:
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
