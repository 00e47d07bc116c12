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
from .listed_file import ChangedError
from .patterns import split_query, without_secrets

T = TypeVar("T")
Options = Mapping[str, Any] | None

RETRIES = 5
FILE_STATUSES = (200, 203, 206)  # with any other, the body is not the file

_FIRST_DELAY, _GROWTH, _LONGEST_DELAY = 0.1, 3, 30.0
_LONGEST_RETRY_AFTER = 300.0
_GARBLED = "HttpProcessingError"
# The bases of network errors in aiohttp, botocore, httpx, Azure's SDK and http.client. They go by
# name so that none of these has to be imported.
_NETWORK_ERRORS = {
    _GARBLED,
    "ClientConnectionError",
    "ClientPayloadError",
    "ConnectionError",
    "HTTPClientError",
    "IncompleteRead",
    "IncompleteReadError",
    "ResponseParserError",
    "ServiceRequestError",
    "ServiceResponseError",
    "TransportError",
}
# S3 answers 400 for all of these. Each has the status here that a web server would give.
_S3_CODES = {
    **dict.fromkeys(("RequestTimeout", "RequestTimeoutException", "IncompleteBody"), 408),
    **dict.fromkeys(("Throttling", "ThrottlingException", "RequestThrottled", "SlowDown"), 429),
    **dict.fromkeys(("RequestLimitExceeded", "PriorRequestNotComplete"), 429),
    **dict.fromkeys(("ExpiredToken", "InvalidToken", "TokenRefreshRequired"), 403),
}
_TIMING_HEADERS = ("date", "ratelimit", "ratelimit-reset", "retry-after")
_SECRET_OPTION = re.compile("auth|connection_string|cookie|cred|header|key|param|pass|secret|token")

_jitter = random.SystemRandom()  # the global generator belongs to the user


class DamageError(Exception):
    """The compressed data is corrupt or cut short."""


class RefusalError(Exception):
    """An answer that is not the file. It keeps only the headers that say when to ask again."""

    def __init__(self, status: int, reason: str | None, headers: Mapping[str, str]) -> None:
        super().__init__(f"the server answered {status} {reason or ''}".strip())
        self.status = status
        self.headers = {k: v for k, v in headers.items() if k.lower() in _TIMING_HEADERS}


class AccessError(PermissionError, ConnectionError):
    """401 or 403. Like every other refusal but 404, it is a `ConnectionError` too."""


class RetryLoop:
    """Tries one piece of work on `url` until it succeeds, fails for good, or is out of retries.

    The last error names the URL and what the server said, and holds no secret of the URL or of
    `options`. `action` is the verb in its "could not read ...".
    """

    def __init__(self, url: str, options: Options, retries: int, action: str = "read") -> None:
        self._url, self._options, self._retries, self._action = url, options, retries, action
        self.failures = 0  # in a row: set it to 0 when the work gets on

    async def run(self, attempt: Callable[[], Awaitable[T]]) -> T:
        while True:
            try:
                return await attempt()
            except Exception as error:
                outcome = self._pause_or_error(error)
            # Out here, the error that may hold secrets does not become the new one's context.
            if isinstance(outcome, Exception):
                raise outcome
            await asyncio.sleep(outcome)

    def run_blocking(self, attempt: Callable[[], T], sleep: Callable[[float], object]) -> T:
        """Like `run`, in this thread. `sleep` may raise to end a pause early."""
        while True:
            try:
                return attempt()
            except Exception as error:
                outcome = self._pause_or_error(error)
            if isinstance(outcome, Exception):
                raise outcome
            sleep(outcome)

    def _pause_or_error(self, error: Exception) -> float | Exception:
        """Return the seconds until the next attempt, or the error to raise."""
        self.failures += 1
        if self.failures > self._retries or not is_transient(error):
            return self._explain(error)
        delay: float = min(_FIRST_DELAY * _GROWTH ** min(self.failures - 1, 16), _LONGEST_DELAY)
        return _retry_after(error) + delay * _jitter.uniform(0.25, 0.75)

    def _explain(self, error: Exception) -> Exception:
        """Keep a library's error if its type is telling and it is safe to show, or make another."""
        path, (status, _) = without_secrets(self._url), _answer(error)
        causes = list(_causes(error))
        is_ours = isinstance(error, RefusalError | ChangedError) or type(error) is ConnectionError
        is_safe = not any(map(self._may_hold_a_secret, causes))
        if not is_ours and is_safe and _has_telling_type(error, status):
            if path not in str(error):
                add_note(error, f"while {self._action.removesuffix('e')}ing {path}")
            return error
        told = next((each for each in causes if status and _own_answer(each)), error)
        said = str(told) if is_ours else f"{type(told).__name__}: {told}".removesuffix(": ")
        said = self._scrub(said) + (f" ({self.failures} tries)" if self.failures > 1 else "")
        kind = _kind(error, status)
        if kind is FileNotFoundError:
            return FileNotFoundError(errno.ENOENT, said, path)
        return kind(f"could not {self._action} {path}: {said}")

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
    """Whether the same request may well succeed in a moment."""
    if (status := _answer(error)[0]) is not None and status not in FILE_STATUSES:
        # A 202 and its like say that the file is not ready yet.
        return status in (408, 429) or not 300 <= status < 500
    causes = list(_causes(error))
    if any(isinstance(each, ssl.SSLCertVerificationError) for each in causes):
        return False
    return any(
        isinstance(each, TimeoutError | socket.gaierror) or _is_a(each, _NETWORK_ERRORS)
        for each in causes
    )


def _has_telling_type(error: Exception, status: int | None) -> bool:
    """Whether a library's error has the right type. fsspec calls every failure a missing file."""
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


def s3_code(error: BaseException) -> str:
    """Return S3's name for the failure behind `error`, or "" if it is not one of S3's."""
    answers = (getattr(each, "response", None) for each in _causes(error))
    found = next((each for each in answers if isinstance(each, Mapping)), {})
    return str(found.get("Error", {}).get("Code", ""))


def _own_answer(error: BaseException) -> tuple[int, Mapping[str, str]] | None:
    response = getattr(error, "response", error)
    if isinstance(response, Mapping):  # botocore
        found = response.get("ResponseMetadata", {})
        status = _S3_CODES.get(s3_code(error), found.get("HTTPStatusCode"))
        headers = found.get("HTTPHeaders")
    elif type(error) is OSError and str(error).startswith("Forbidden: "):  # gcsfs
        status, headers = 403, None
    else:
        found = (getattr(response, name, None) for name in ("status", "status_code", "code"))
        status, headers = next(filter(None, found), None), getattr(response, "headers", None)
    return (status, headers or {}) if isinstance(status, int) and 100 <= status < 600 else None


def _retry_after(error: Exception) -> float:
    """Return the seconds that the server asks us to wait."""
    status, found = _answer(error)
    headers = {name.lower(): value for name, value in found.items()}
    asked, seconds = headers.get("retry-after", "").strip(), 0.0
    if not asked and status == 429:
        asked = _quota_reset(headers)
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"[0-9.]+", asked):
            seconds = float(asked)
        else:  # a date, by the server's own clock
            now = _timestamp(headers["date"]) if "date" in headers else time.time()
            seconds = _timestamp(asked) - now
    return min(max(seconds, 0.0), _LONGEST_RETRY_AFTER)


def _quota_reset(headers: Mapping[str, str]) -> str:
    """Read `RateLimit: "api";r=0;t=12`, which says of each quota what remains, and for how long."""
    quotas = [
        dict(re.findall(r";\s*([rt])=([0-9]+)", each))
        for each in headers.get("ratelimit", "").split(",")
    ]
    spent = [quota for quota in quotas if quota.get("r") == "0"] or quotas
    waits: list[str] = [quota["t"] for quota in spent if "t" in quota]
    return max(waits, key=float, default=headers.get("ratelimit-reset", ""))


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
