"""Which failures are tried again, and how the last one is told without giving away a secret."""

import asyncio
import contextlib
import email.utils
import errno
import random
import re
import socket
import ssl
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import unquote

from .._errors import add_note, redact
from ._names import split_query, without_secrets

T = TypeVar("T")
Options = Mapping[str, Any] | None

RETRIES = 5
_FIRST_DELAY, _GROWTH, _LONGEST_DELAY = 0.1, 3, 30.0
_LONGEST_RETRY_AFTER = 300.0
_GARBLED = "HttpProcessingError"
# The bases of network errors in aiohttp, botocore, httpx and http.client, which are not imported.
_NETWORK_ERRORS = {
    _GARBLED,
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteRead",
    "IncompleteReadError",
    "ResponseParserError",
    "TransportError",
}
_SECRET_OPTION = re.compile("auth|connection_string|cookie|cred|header|key|param|pass|secret|token")

_jitter = random.SystemRandom()  # the global generator belongs to the user


class DamageError(Exception):
    """The compressed data is corrupt or cut short."""


class ChangedError(OSError):
    def __init__(self) -> None:
        super().__init__("it changed while it was being read")


class RefusalError(Exception):
    """An answer that is not the file."""

    def __init__(self, status: int, reason: str | None, headers: Mapping[str, str]) -> None:
        super().__init__(f"the server answered {status} {reason or ''}".strip())
        self.status, self.headers = status, headers


class AccessError(PermissionError, ConnectionError):
    """401 or 403. Like every other refusal but 404, it is a `ConnectionError` too."""


class FinalError(Exception):
    """Carries the error in `args[0]` through library code that passes over an `OSError`."""


class Attempts:
    """The failures in a row of one piece of work on `url`."""

    def __init__(self, url: str, options: Options, retries: int) -> None:
        self._url, self._options, self._retries = url, options, retries
        self.failures = 0  # set it to 0 when the work gets on

    async def persist(self, attempt: Callable[[], Awaitable[T]]) -> T:
        while True:
            try:
                return await attempt()
            except Exception as error:
                outcome = self._judge(error)
            # Out here, the error that may hold secrets does not become the new one's context.
            if isinstance(outcome, Exception):
                raise outcome
            await asyncio.sleep(outcome)

    def persist_blocking(self, attempt: Callable[[], T], sleep: Callable[[float], None]) -> T:
        while True:
            try:
                return attempt()
            except Exception as error:
                outcome = self._judge(error)
            if isinstance(outcome, Exception):
                raise outcome
            sleep(outcome)

    def _judge(self, error: Exception) -> float | Exception:
        """Return the seconds until the next attempt, or the error to raise."""
        if isinstance(error, FinalError):
            final: Exception = error.args[0]
            return final
        self.failures += 1
        if self.failures > self._retries or not is_transient(error):
            return self._explain(error)
        delay: float = min(_FIRST_DELAY * _GROWTH ** min(self.failures - 1, 16), _LONGEST_DELAY)
        return _retry_after(error) + delay * _jitter.uniform(0.25, 0.75)

    def _explain(self, error: Exception) -> Exception:
        path, (status, _) = without_secrets(self._url), _answer(error)
        causes = list(_causes(error))
        is_ours = isinstance(error, RefusalError | ChangedError) or type(error) is ConnectionError
        if not is_ours and not any(map(self._may_hold_a_secret, causes)) and _fits(error, status):
            if path not in str(error):
                add_note(error, f"while reading {path}")
            return error
        told = next((each for each in causes if status and _own_answer(each)), error)
        said = str(told) if is_ours else f"{type(told).__name__}: {told}".removesuffix(": ")
        said = self._scrub(said) + (f" ({self.failures} tries)" if self.failures > 1 else "")
        kind = _kind(error, status)
        if kind is FileNotFoundError:
            return FileNotFoundError(errno.ENOENT, said, path)
        return kind(f"could not read {path}: {said}")

    def _may_hold_a_secret(self, error: BaseException) -> bool:
        # aiohttp's errors keep the request, with its headers, or the connection's credentials.
        if type(error).__module__.startswith("aiohttp"):
            return True
        text = f"{error} {error!r} {getattr(error, '__notes__', '')}"
        return self._scrub(text) != text

    def _scrub(self, text: str) -> str:
        query = split_query(self._url)[1]
        values = [part.partition("=")[2] or part for part in query[1:].split("&")]
        values += re.findall(r"://[^/:@]*:([^/]*)@", self._url)
        secrets = {*values, *map(unquote, values), *_secrets_in(self._options, is_secret=False)}
        text = redact(text.replace(query, "") if len(query) > 1 else text)
        # A short value, such as a version number, is no secret and may stand anywhere by chance.
        for secret in sorted((each for each in secrets if len(each) >= 6), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text


def is_transient(error: BaseException) -> bool:
    if (status := _answer(error)[0]) is not None and status >= 300:
        return status in (408, 429) or status >= 500
    causes = list(_causes(error))
    if any(isinstance(each, ssl.SSLCertVerificationError) for each in causes):
        return False
    return any(
        isinstance(each, TimeoutError | socket.gaierror) or _is_a(each, _NETWORK_ERRORS)
        for each in causes
    )


def _fits(error: Exception, status: int | None) -> bool:
    """Whether the type of a library's error says what happened. fsspec calls all a missing file."""
    if status is None and not is_transient(error):
        return True
    kind = _kind(error, status)
    return isinstance(error, PermissionError if kind is AccessError else kind)


def _kind(error: Exception, status: int | None) -> type[Exception]:
    if status is not None:
        known = {404: FileNotFoundError, 401: AccessError, 403: AccessError}
        return known.get(status, ConnectionError)
    if is_transient(error) or any(type(e).__module__.startswith("aiohttp") for e in _causes(error)):
        return TimeoutError if isinstance(error, TimeoutError) else ConnectionError
    kinds = (FileNotFoundError, PermissionError, IsADirectoryError)
    return next((kind for kind in kinds if isinstance(error, kind)), OSError)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def _answer(error: BaseException) -> tuple[int | None, Mapping[str, str]]:
    """Find the HTTP status and headers behind an error."""
    causes = list(_causes(error))
    # aiohttp makes up a status of 400 for an answer that is cut or garbled.
    answers = () if any(_is_a(each, {_GARBLED}) for each in causes) else map(_own_answer, causes)
    return next(filter(None, answers), None) or (None, {})


def _is_a(error: BaseException, names: set[str]) -> bool:
    return any(kind.__name__ in names for kind in type(error).__mro__)


def _own_answer(error: BaseException) -> tuple[int, Mapping[str, str]] | None:
    response = getattr(error, "response", error)
    if isinstance(response, Mapping):  # botocore
        found = response.get("ResponseMetadata", {})
        status, headers = found.get("HTTPStatusCode"), found.get("HTTPHeaders")
    else:
        found = (getattr(response, name, None) for name in ("status", "status_code", "code"))
        status, headers = next(filter(None, found), None), getattr(response, "headers", None)
    return (status, headers or {}) if isinstance(status, int) and 100 <= status < 600 else None


def _retry_after(error: Exception) -> float:
    """The header holds whole seconds, or a date by the server's own clock."""
    headers = {name.lower(): value for name, value in _answer(error)[1].items()}
    asked, seconds = headers.get("retry-after", "").strip(), 0.0
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"[0-9.]+", asked):
            seconds = float(asked)
        else:
            now = _timestamp(headers["date"]) if "date" in headers else time.time()
            seconds = _timestamp(asked) - now
    return min(max(seconds, 0.0), _LONGEST_RETRY_AFTER)


def _timestamp(date: str) -> float:
    if (parsed := email.utils.parsedate_tz(date)) is None:
        raise ValueError(date)
    return email.utils.mktime_tz(parsed)


def _secrets_in(value: object, *, is_secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, each in value.items():
            names_one = _SECRET_OPTION.search(str(name).lower()) is not None
            yield from _secrets_in(each, is_secret=is_secret or names_one)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _secrets_in(each, is_secret=is_secret)
    elif isinstance(value, str) and is_secret:
        yield value
        yield from value.split()[1:]  # the token of "Bearer token"
