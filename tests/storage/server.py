"""A web server on loopback that has the habits and faults that a test gives it."""

import contextlib
import dataclasses
import gzip
import http.server
import re
import socket
import ssl
import threading
import zlib
from urllib.parse import unquote


@dataclasses.dataclass
class Request:
    """What was asked, and how it is answered. A server's `meddle` may change the second."""

    method: str
    target: str
    headers: dict
    name: str
    start: int | None  # of the range that was asked for
    is_listing: bool = False
    is_metadata: bool = False  # a store's API is asked about an object, and not for its bytes
    status: int | None = None  # answer with this and `body`, and no file
    body: bytes = b""
    extra: dict = dataclasses.field(default_factory=dict)  # headers to add
    cut: int | None = None  # hang up after this much of the body; if negative, before the headers
    stall: int | None = None  # or fall silent there, until the client hangs up


class Server(http.server.ThreadingHTTPServer):
    """Serves `files`, and an index for each name that ends in a slash."""

    request_queue_size = 256
    daemon_threads = False

    def __init__(self, files, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        if tls:
            self.socket = tls.wrap_socket(self.socket, True, do_handshake_on_connect=False)
        self.files = dict(files)
        self.meddle = lambda request: None
        self.has_ranges = self.has_head = self.has_tags = self.marks_ranges = True
        self.framing = "length"  # or "chunks", or "close"
        # "label" calls the file's own bytes gzip. "whole" compresses it and ignores ranges,
        # "stored" gives ranges of that, and "each" compresses each range by itself.
        self.coding = None
        self.requests, self.sent = [], 0
        self.connections, self.stalled = set(), 0
        self.changed = threading.Condition()

    def route(self, request):
        """Say what a request is for. A stand-in for a store has its own way, and own `answer`."""
        request.is_listing = request.name.endswith("/") or not request.name

    def answer(self, request, span):
        if request.name in self.files:
            return self.send_file(self.files[request.name], span)
        folder = request.name.rstrip("/") + "/" if request.name else ""
        below = (each[len(folder) :] for each in self.files if each.startswith(folder))
        links = {re.match("[^/]*/?", each)[0] for each in below}
        page = "".join(f'<a href="{link}">' for link in links).encode()
        return (200, {"Content-Type": "text/html"}, page) if links else (404, {}, b"")

    def send_file(self, body, span):
        status, headers = 200, {}
        if self.has_tags:
            # Not a CRC, which cannot tell apart files that end in the CRC of their content.
            headers["ETag"] = f'"{zlib.adler32(body)}"'
        if self.coding:
            headers["Content-Encoding"] = "gzip"
        if self.coding in ("whole", "stored"):
            body = gzip.compress(body, 1, mtime=len(self.requests) if self.coding == "whole" else 0)
        if span and self.has_ranges and self.coding != "whole":
            if span[0] >= len(body):
                return 416, {"Content-Range": f"bytes */{len(body)}"}, b""
            stop = min(span[1], len(body))
            if self.marks_ranges:
                headers["Content-Range"] = f"bytes {span[0]}-{stop - 1}/{len(body)}"
            status, body = 206, body[span[0] : stop]
        return status, headers, gzip.compress(body, 1) if self.coding == "each" else body

    def wait_for(self, condition):
        with self.changed:
            assert self.changed.wait_for(condition, 30)

    def gets(self, name):
        return [each for each in self.requests if (each.method, each.name) == ("GET", name)]

    def hang_up(self):
        with self.changed:
            for connection in self.connections:
                with contextlib.suppress(OSError):
                    socket.socket.shutdown(connection, socket.SHUT_RDWR)  # beneath any TLS

    def process_request(self, request, client_address):
        with self.changed:
            self.connections.add(request)
        super().process_request(request, client_address)

    def shutdown_request(self, request):
        with self.changed:
            self.connections.discard(request)
            self.changed.notify_all()
        super().shutdown_request(request)

    @contextlib.contextmanager
    def running(self):
        thread = threading.Thread(target=self.serve_forever, args=(0.002,))
        thread.start()
        with self:
            try:
                yield self
            finally:
                self.shutdown()
                thread.join()
                self.hang_up()


class _Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            super().handle()

    def do_GET(self):
        server, name = self.server, unquote(self.path.partition("?")[0][1:])
        asked = self.headers["Range"] or self.headers["x-ms-range"] or ""
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", asked)
        span = asked and (int(asked[1]), int(asked[2]) + 1)
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.command, self.path, headers, name, span and span[0])
        server.route(request)
        with server.changed:
            server.requests.append(request)
            server.meddle(request)
            server.changed.notify_all()
        if self.command == "HEAD" and not server.has_head:
            request.status = 403
        if request.status:
            self._send(request, request.status, {}, request.body)
        else:
            self._send(request, *server.answer(request, span))

    do_HEAD = do_GET

    def _send(self, request, status, headers, body):
        server, framing = self.server, self.server.framing
        end = next((at for at in (request.cut, request.stall) if at is not None), len(body))
        if end >= 0:
            self.send_response(status)
            frame = {
                "length": {"Content-Length": len(body)},
                "chunks": {"Transfer-Encoding": "chunked"},
                "close": {"Connection": "close"},
            }
            for name, value in {**headers, **frame[framing], **request.extra}.items():
                self.send_header(name, value)
            self.end_headers()
            if self.command == "HEAD":
                return
            with server.changed:
                server.sent += len(sent := body[:end])
            if framing == "chunks":
                sent = b"%x\r\n%b\r\n" % (len(sent), sent) if sent else b""
                sent += b"0\r\n\r\n" if end >= len(body) else b""
            self.wfile.write(sent)
        if end < len(body):
            self.close_connection = True
            if request.stall is not None:
                with server.changed:
                    server.stalled += 1
                    server.changed.notify_all()
                self.connection.recv(1)

    def log_message(self, *args):
        pass
