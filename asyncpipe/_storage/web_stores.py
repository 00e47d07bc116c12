"""The stores that are read over plain HTTP: web servers, and the Hugging Face hub."""

import functools
import html.parser
import re
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from fsspec.implementations.http import get_client

from .globbing import FolderQuery, Matches, walk_glob
from .http_file import HttpFile
from .listed_file import UNKNOWN_VERSION, ListedFile, SharedListing, Version
from .local_disk import is_a_folder
from .object_stores import Store
from .patterns import split_query
from .remote_file import RemoteFile, RequestGroup
from .web_session import WebSession, check_status

_ADDRESS = re.compile(r"https?://[-\w@:%+.~#?&/=]+", re.ASCII)


class WebStore(Store):
    """A web server, with the options of fsspec's `HTTPFileSystem`. Index pages are its folders."""

    def __init__(self, fs: Any, requests: RequestGroup) -> None:
        super().__init__(fs, requests)
        session = None
        if fs.get_client is not get_client:  # what it returns may be shared, so fsspec keeps it
            session = requests.result(requests.start(fs.set_session))
        self._web = WebSession(fs.client_kwargs, is_encoded=fs.encoded, session=session)
        requests.close_later(self._web.close)

    def open(self, entry: ListedFile) -> RemoteFile:
        return HttpFile(entry, self._web, entry.url, self.fs.kwargs)

    def glob(self, pattern: str, listing: SharedListing) -> Matches:
        """A query of the pattern goes to each page, and to each file whose link has none."""
        name, query = split_query(pattern)
        origin = re.split(r"(?<![:/])(?=/|$)", name, maxsplit=1)[0]  # IPv6 has brackets, too

        def list_folder(asked: FolderQuery) -> Iterable[tuple[str, Version]]:
            read = functools.partial(self._read_index, origin + asked.folder, query)
            return [(child, UNKNOWN_VERSION) for child in self._requests.retry(pattern, read)]

        def spellings(link: str) -> Iterable[str]:
            return {path := link.partition("?")[0], unquote(path)}

        links = walk_glob(name[len(origin) :], list_folder, spellings)
        return {origin + link + query * ("?" not in link): UNKNOWN_VERSION for link in links}

    async def _read_index(self, folder: str, query: str) -> set[str]:
        """Return the links that lead into `folder`, by their names in it."""
        options = {**self.fs.kwargs, "raise_for_status": False}
        async with await self._web.request("GET", folder + query, **options) as response:
            check_status(response)
            if "html" not in response.headers.get("Content-Type", "html").lower():
                raise OSError(f"a folder's page is {response.content_type}, and not an index")
            page = _IndexPage(str(response.url), reads_text=self.fs.simple_links)
            page.feed(await response.text(errors="replace"))
            page.close()
            # After a redirect, the links may lead into either address of the folder.
            homes = (folder, str(response.url).partition("?")[0])
        found = {name for link in page.links for home in homes if (name := _inside(home, link))}
        # `a.txt?preview` beside `a.txt` is the same file once more.
        return {name for name in found if "?" not in name or name.partition("?")[0] not in found}


class _IndexPage(html.parser.HTMLParser):
    """Collects the links of a page, resolved as a browser would."""

    def __init__(self, address: str, *, reads_text: bool) -> None:
        super().__init__()
        self._base, self._reads_text = address, reads_text
        self._is_in_link = False
        self.links: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in ("a", "base") and (target := dict(attrs).get("href")):
            try:
                address = urljoin(self._base, target.strip())
            except ValueError:  # a browser could not follow it either
                return
            if tag == "base":
                self._base = address
            else:
                self._is_in_link = True
                self.links.append(address)

    def handle_endtag(self, tag: str) -> None:
        self._is_in_link = self._is_in_link and tag != "a"

    def handle_data(self, data: str) -> None:
        """Like fsspec, also take the addresses that a page only writes out."""
        if self._reads_text and not self._is_in_link:
            self.links += _ADDRESS.findall(data)


def _inside(folder: str, link: str) -> str | None:
    """Return what follows `folder` in `link`, unless the link leads elsewhere or to the folder."""
    home, target = urlsplit(folder), urlsplit(link)
    hosts = {re.sub(r".*@|:(80|443)$", "", each.netloc.lower()) for each in (home, target)}
    above, names = home.path.rstrip("/").split("/"), target.path.split("/")
    if len(hosts) > 1 or list(map(unquote, names[: len(above)])) != list(map(unquote, above)):
        return None
    name = "/".join(names[len(above) :])
    if not name or name.startswith("/"):
        return None
    return f"{name}?{target.query}" if target.query and not name.endswith("/") else name


class HubStore(Store):
    """The Hugging Face hub. It lists with huggingface_hub, whose own reads cannot be stopped.

    A branch moves, so a run asks once for its commit, and lists and reads that.
    """

    def __init__(self, fs: Any, requests: RequestGroup) -> None:
        from huggingface_hub import HfApi
        from huggingface_hub.utils import build_hf_headers

        super().__init__(fs, requests)
        self._api = HfApi(endpoint=fs.endpoint, token=fs.token)
        headers = build_hf_headers(token=fs.token)
        self._options = {"headers": headers}
        # aiohttp refuses a request that has both a token and a login from `.netrc`.
        has_token = "authorization" in map(str.lower, headers)
        self._web = WebSession({"trust_env": not has_token}, finds_proxy=True)
        requests.close_later(self._web.close)

    def open(self, entry: ListedFile) -> RemoteFile:
        from huggingface_hub import hf_hub_url

        path, repository = self._resolve(entry.url, entry.listing)
        if not path:
            raise is_a_folder(entry.path)
        url = hf_hub_url(filename=path, endpoint=self.fs.endpoint, **repository)
        return HttpFile(entry, self._web, url, self._options)

    def glob(self, pattern: str, listing: SharedListing) -> Matches:
        def read_tree(query: FolderQuery) -> list[Any]:
            where = {"path_in_repo": query.folder.rstrip("/") or None, **repository}
            return list(self._api.list_repo_tree(recursive=query.is_deep, **where))

        def list_folder(query: FolderQuery) -> Iterator[tuple[str, Version]]:
            for each in self._requests.retry_blocking(pattern, lambda: read_tree(query)):
                name = each.path[len(query.folder) :]
                if hasattr(each, "size"):
                    yield name, Version(each.size)
                elif not query.is_deep:
                    yield f"{name}/", UNKNOWN_VERSION

        self.fs.invalidate_cache()
        glob, repository = self._resolve(pattern, listing)
        before = pattern.rstrip("/").removesuffix(glob)
        return {before + name: each for name, each in walk_glob(glob, list_folder).items()}

    def _resolve(self, url: str, listing: SharedListing) -> tuple[str, dict[str, Any]]:
        """Return a URL's path in its repository, and the arguments that name the run's commit."""
        found = self._requests.retry_blocking(url, lambda: self.fs.resolve_path(url))
        repository = {"repo_id": found.repo_id, "repo_type": found.repo_type}
        branch = (found.repo_type, found.repo_id, found.revision)
        if branch not in listing.commits:
            asked = {"revision": found.revision if "@" in url else None, **repository}
            info = self._requests.retry_blocking(url, lambda: self._api.repo_info(**asked))
            # A mirror may not say. Its files are still checked one by one, like any on the web.
            listing.commits.setdefault(branch, info.sha or found.revision)
        return found.path_in_repo, {**repository, "revision": listing.commits[branch]}
