"""Stand-ins for S3, GCS, Azure and the Hugging Face hub: as much of each as its client reads with.

Each serves `files` as the bucket, container or repository "data", and lists in very short pages.
"""

import email.utils
import gzip
import hashlib
import json
import re
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit
from xml.sax.saxutils import escape

from .server import Server

PAGE = 2
JSON = {"Content-Type": "application/json"}
XML = {"Content-Type": "application/xml"}
DATE, ISO_DATE = email.utils.formatdate(0, usegmt=True), "1970-01-01T00:00:00.123Z"


def query_of(request):
    return dict(parse_qsl(urlsplit(request.target).query))


def digest(data):
    return hashlib.sha1(data).hexdigest()


def xml(tag, *children, **fields):
    inner = "".join(f"<{name}>{escape(str(value))}</{name}>" for name, value in fields.items())
    return f"<{tag}>{inner}{''.join(children)}</{tag}>"


def page_of(files, prefix, delimiter, token):
    """Return one page's files and folders, and the token of the next page, if there is one."""
    pattern = re.escape(prefix) + ("([^/]*/)?" if delimiter else "()")
    found = ((name, re.match(pattern, name)) for name in files)
    entries = sorted({(m[0], True) if m[1] else (name, False) for name, m in found if m})
    start = int(token or 0)
    page = entries[start : start + PAGE]
    names, folders = ([name for name, is_folder in page if is_folder == kind] for kind in (0, 1))
    return names, folders, str(start + PAGE) if entries[start + PAGE :] else ""


class S3(Server):
    def route(self, request):
        request.is_listing = "list-type" in query_of(request)
        request.name = request.name.partition("/")[2]

    def answer(self, request, span):
        if request.is_listing:
            return 200, XML, self._listing(query_of(request)).encode()
        if request.name not in self.files:
            return 404, XML, xml("Error", Code="NoSuchKey").encode()
        status, headers, body = self.send_file(self.files[request.name], span)
        if status == 416:
            return 416, XML, xml("Error", Code="InvalidRange").encode()
        return status, headers | self._about(request.name, "Last-Modified", DATE), body

    def _about(self, name, date_field, date):
        return {"ETag": f'"{digest(self.files[name])}"', date_field: date}

    def _listing(self, asked):
        where = (asked.get(name, "") for name in ("prefix", "delimiter", "continuation-token"))
        names, folders, token = page_of(self.files, *where)
        return xml(
            "ListBucketResult",
            *(
                xml(
                    "Contents",
                    Key=n,
                    Size=len(self.files[n]),
                    **self._about(n, "LastModified", ISO_DATE),
                )
                for n in names
            ),
            *(xml("CommonPrefixes", Prefix=name) for name in folders),
            Name="data",
            KeyCount=len(names + folders),
            IsTruncated="true" if token else "false",
            **({"NextContinuationToken": token} if token else {}),
        )


class Gcs(Server):
    """The objects named in `gzipped` are stored with `Content-Encoding: gzip`."""

    gzipped = ()

    def route(self, request):
        request.is_listing = request.name.rstrip("/").endswith("/b/data/o")
        request.is_metadata = not request.name.startswith("download/")
        request.name = request.name.partition("/b/data/o/")[2]

    def answer(self, request, span):
        name = request.name
        if request.is_listing:
            asked = query_of(request)
            where = (asked.get(each, "") for each in ("prefix", "delimiter", "pageToken"))
            names, folders, token = page_of(self.files, *where)
            page = {"kind": "storage#objects", "items": list(map(self._about, names))}
            page |= {"prefixes": folders, **({"nextPageToken": token} if token else {})}
            return 200, JSON, json.dumps(page).encode()
        if name not in self.files:
            return 404, JSON, b'{"error": {"code": 404, "message": "No such object"}}'
        if request.is_metadata:
            return 200, JSON, json.dumps(self._about(name)).encode()
        if name in self.gzipped and "gzip" not in request.headers.get("accept-encoding", ""):
            return 200, {}, gzip.decompress(self.files[name])
        status, headers, body = self.send_file(self.files[name], span)
        return (
            status,
            headers | ({"Content-Encoding": "gzip"} if name in self.gzipped else {}),
            body,
        )

    def _about(self, name):
        data = self.files[name]
        about = {"kind": "storage#object", "bucket": "data", "name": name, "size": str(len(data))}
        about |= {"generation": str(int(digest(data)[:12], 16)), "updated": ISO_DATE}
        return about | ({"contentEncoding": "gzip"} if name in self.gzipped else {})


class Azure(Server):
    def route(self, request):
        request.is_listing = query_of(request).get("comp") == "list"
        request.name = request.name.removeprefix("account/data").removeprefix("/")

    def answer(self, request, span):
        if request.is_listing:
            return 200, XML, self._listing(query_of(request)).encode()
        if not request.name:
            return 200, {"ETag": '"0x1"', "Last-Modified": DATE}, b""
        if request.name not in self.files:
            return 404, {"x-ms-error-code": "BlobNotFound"}, b""
        data = self.files[request.name]
        tag = f'"0x{digest(data)}"'
        if request.headers.get("if-match", tag) != tag:
            return 412, {"x-ms-error-code": "ConditionNotMet"}, b""
        status, headers, body = self.send_file(data, span)
        about = {"ETag": tag, "Last-Modified": DATE, "x-ms-blob-type": "BlockBlob"}
        return status, headers | about, body

    def _listing(self, asked):
        def blob(name):
            about = {"Content-Length": len(self.files[name]), "Last-Modified": DATE}
            about |= {"Etag": f"0x{digest(self.files[name])}", "BlobType": "BlockBlob"}
            return xml("Blob", xml("Properties", **about), Name=name)

        where = {name.title(): asked.get(name, "") for name in ("prefix", "delimiter", "marker")}
        names, folders, token = page_of(self.files, *where.values())
        blobs = xml("Blobs", *map(blob, names), *(xml("BlobPrefix", Name=n) for n in folders))
        page = xml("EnumerationResults", blobs, NextMarker=token, **where)
        return page.replace(">", f' ServiceEndpoint="{self.url}" ContainerName="data">', 1)


class Hub(Server):
    """`files` is the branch `main`. Whatever it holds when it is asked for becomes a commit."""

    def __init__(self, files):
        super().__init__(files)
        self._commits = {}

    def route(self, request):
        path = unquote(urlsplit(request.target).path)  # as a proxy, it gets whole URLs
        found = re.fullmatch(r"/(?:api/)?datasets/owner/data(?:/(\w+)/(\w+)/?(.*))?", path)
        request.action, request.revision, request.name = found[1], found[2], found[3] or ""
        request.is_listing, request.is_metadata = found[1] == "tree", found[1] != "resolve"

    def answer(self, request, span):
        head = digest(repr(sorted((name, digest(d)) for name, d in self.files.items())).encode())
        self._commits.setdefault(head, dict(self.files))
        commit = head if request.revision in (None, "main") else request.revision
        files = self._commits[commit]
        if request.action in (None, "revision"):
            return 200, JSON, json.dumps({"id": "owner/data", "sha": commit}).encode()
        if request.action == "resolve" and request.name in files:
            return self.send_file(files[request.name], span)
        asked, folder = query_of(request), request.name + "/" * bool(request.name)
        is_deep = asked.get("recursive", "").lower() == "true"
        names, folders, token = page_of(files, folder, not is_deep, asked.get("cursor"))
        if request.action == "resolve" or not names + folders:
            return 404, {"X-Error-Code": "EntryNotFound"}, b""
        page = [{"type": "directory", "path": name[:-1], "oid": "0"} for name in folders]
        page += [
            {"type": "file", "path": name, "size": len(files[name]), "oid": digest(files[name])}
            for name in names
        ]
        further = (
            f"{self.url}{urlsplit(request.target).path}?{urlencode(asked | {'cursor': token})}"
        )
        link = {"Link": f'<{further}>; rel="next"'} if token else {}
        return 200, JSON | link, json.dumps(page).encode()
