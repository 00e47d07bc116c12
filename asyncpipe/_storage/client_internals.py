"""Every private name of fsspec, s3fs and aiohttp that this package uses, each with its reason.

If a release takes one away, the call raises an error that says so. Nothing falls back in silence.
"""

import inspect
from collections.abc import Mapping
from typing import Any


def _private(owner: object, name: str) -> Any:
    if not hasattr(owner, name):
        kind = type(owner)
        raise RuntimeError(
            f"asyncpipe needs {kind.__name__}.{name}, which this version of "
            f"{kind.__module__.partition('.')[0]} lacks: upgrade asyncpipe, or use an older one"
        )
    return getattr(owner, name)


def name_in(fs: Any, url: str) -> str:
    """Turn a URL into the name that `fs` uses. `url_to_fs` would look for a file system again."""
    name: str = _private(fs, "_strip_protocol")(url)
    return name


async def call_async(fs: Any, method: str, *args: Any, **options: Any) -> Any:
    """Call `info`, `ls`, `glob` or `cat_file` so that it can be cancelled.

    fsspec documents these coroutines under the names of the blocking methods with an underscore.
    """
    return await _private(fs, f"_{method}")(*args, **options)


async def call_s3(fs: Any, operation: str, **parameters: Any) -> Mapping[str, Any]:
    """Make one request of S3. s3fs's own methods hide its status, its ETag and its stream."""
    answer: Mapping[str, Any] = await _private(fs, "_call_s3")(operation, **parameters)
    return answer


async def close_s3(fs: Any) -> None:
    """Close the connections now. s3fs would leave them to the garbage collector."""
    if _private(fs, "_s3") is not None:
        await _private(fs, "_s3creator").__aexit__(None, None, None)


def proxy_options(session: Any) -> dict[str, Any]:
    """Return the proxy that an aiohttp session was made with, which has no public attribute."""
    import aiohttp

    options = {"trust_env": session.trust_env}
    for name in ("proxy", "proxy_auth"):
        if name in inspect.signature(aiohttp.ClientSession.__init__).parameters:  # from 3.11 on
            options[name] = _private(session, f"_default_{name}")
    return {name: value for name, value in options.items() if value}
