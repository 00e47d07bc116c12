"""A stand-in for an object store, on loopback: python -m benchmarks._store FOLDER

Each answer starts after 30 ms, and each connection carries 25 MB/s. `/sent` gives the bytes of
files sent so far. It prints its port, and ends when its standard input does.
"""

import contextlib
import functools
import http.server
import re
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

LATENCY = 0.03
BYTES_A_SECOND = 25e6
SLICE = 256 * 1024


@functools.cache
def serve(folder):
    """Return the URL of `folder` on a server in a process of its own, which ends with this one."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, __file__, str(folder)], text=True, **pipes)
    _running.append(process)
    return f"http://127.0.0.1:{int(process.stdout.readline())}"


def bytes_sent(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/sent") as answer:
        return int(answer.read())


_running = []


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 1024
    sent = 0
    counting = threading.Lock()


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def do_HEAD(self):
        time.sleep(LATENCY)
        path = Path(sys.argv[1], Path(self.path).name)
        if not path.is_file():
            self.answer(404, 0)
            return None
        size = path.stat().st_size
        headers = {"ETag": f'"{path.stat().st_mtime_ns}"', "Accept-Ranges": "bytes"}
        start, stop = 0, size
        if asked := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or ""):
            start, stop = int(asked[1]), min(int(asked[2] or size) + 1, size)
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size}"
        self.answer(206 if asked else 200, stop - start, headers)
        return path, start, stop

    def do_GET(self):
        if self.path == "/sent":
            body = b"%d" % self.server.sent
            self.answer(200, len(body))
            self.wfile.write(body)
        elif found := self.do_HEAD():
            self.send(*found)

    def answer(self, status, length, headers=None):
        self.send_response(status)
        for name, value in {"Content-Length": length, **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()

    def send(self, path, start, stop):
        due = time.monotonic()
        with path.open("rb") as file:
            for at in range(start, stop, SLICE):
                size = min(SLICE, stop - at)
                # A reader that was late has not saved up more than a slice.
                due = max(due + size / BYTES_A_SECOND, time.monotonic())
                time.sleep(max(0, due - time.monotonic()))
                with self.server.counting:
                    self.server.sent += size
                self.connection.sendfile(file, at, size)

    def log_message(self, *args):
        pass


if __name__ == "__main__":
    server = Server(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    print(server.server_port, flush=True)
    sys.stdin.read()
