"""The labelling example, seen from outside: by the API that it calls, and in its files."""

import collections
import email.utils
import http.server
import itertools
import json
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parent.parent / "docs/examples/label_rows.py"
CONCURRENCY = 4


class Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        job = self.server.job
        number = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["id"]
        job.calls[number].append(time.time())
        status, retry_after = job.answer(number, len(job.calls[number]))
        if status is not None:
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            if retry_after is not None:
                self.send_header("Retry-After", retry_after)
            self.end_headers()
            self.wfile.write(json.dumps({"label": -number}).encode())

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    daemon_threads = False
    request_queue_size = 64

    def handle_error(self, *details):
        if not isinstance(sys.exception(), ConnectionError | ValueError):  # of a killed client
            super().handle_error(*details)


def every_third_is_bad(number, attempt):
    return (400 if number % 3 == 0 else 200), None


class Job:
    """`answer(number, attempt)` gives a status, or `None` to hang up, and a `Retry-After`."""

    def __init__(self, folder, url):
        self.folder = folder
        self.options = ["--url", url, "--rate", "500"]
        self.answer = every_third_is_bad
        self.calls = collections.defaultdict(list)
        self.processes = []

    def write_rows(self, count):
        lines = (f'{{"id": {number}, "text": "café"}}\n' for number in range(count))
        (self.folder / "rows.jsonl").write_text("".join(lines), "utf-8")

    def start(self, *options):
        command = [sys.executable, "-W", "error", EXAMPLE, self.folder / "rows.jsonl"]
        command += ["--concurrency", str(CONCURRENCY), *self.options, *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.processes.append(subprocess.Popen(command, text=True, **pipes))
        return self.processes[-1]

    def run(self, *options, status=0):
        output = (process := self.start(*options)).communicate(timeout=50)[0]
        assert (process.returncode, "Traceback" in output) == (status, False), output
        return output

    def signal_at(self, row, signal_number):
        """Send the signal while the API has this row in hand."""

        def answer(number, attempt):
            if number == row:
                self.answer = every_third_is_bad
                self.processes[-1].send_signal(signal_number)
            return every_third_is_bad(number, attempt)

        self.answer = answer

    def numbers(self, kind):
        lines = (self.folder / f"rows.{kind}.jsonl").read_text().splitlines()
        records = list(map(json.loads, lines))
        assert all(each["row"] == {"id": each["number"], "text": "café"} for each in records)
        if kind == "labelled":
            assert all(each["label"] == -each["number"] for each in records)
        return sorted(each["number"] for each in records)

    def assert_each_row_is_written_once(self, count):
        assert self.numbers("labelled") == [number for number in range(count) if number % 3]
        assert self.numbers("failed") == list(range(0, count, 3))


@pytest.fixture
def job(tmp_path):
    with Server(("127.0.0.1", 0), Handler) as server:
        server.job = Job(tmp_path, f"http://127.0.0.1:{server.server_port}")
        (thread := threading.Thread(target=server.serve_forever, args=[0.01])).start()
        yield server.job
        for process in server.job.processes:
            with process:
                process.kill()
        server.shutdown()
        thread.join()


def test_the_api_sees_no_more_than_the_rate_retries_included(job):
    job.write_rows(20)
    job.answer = lambda number, attempt: (200 if attempt > 1 else 503, None)
    assert job.run("--rate", "20") == "20 labelled, 0 failed\n"
    times = sorted(itertools.chain(*job.calls.values()))
    assert len(times) == 40
    for (first, began), (last, ended) in itertools.combinations(enumerate(times), 2):
        # Those that were already on their way may arrive late, and so close to the others.
        assert last - first <= 20 * (ended - began) + CONCURRENCY


def test_each_kind_of_failure_gets_its_own_treatment(job):
    def answer(number, attempt):
        if number == 6 or attempt > 1:
            return (500 if number == 6 else 200), None
        return [
            (429, "1"),
            (503, email.utils.formatdate(int(job.calls[number][0]) + 2, usegmt=True)),
            (429, "Sun, 06 Nov 1994 08:49:37 GMT"),
            (429, "soon"),
            (None, None),
            (400, "1"),
        ][number]

    job.write_rows(7)
    job.answer = answer
    assert job.run("--concurrency", "7", "--retries", "3") == "5 labelled, 2 failed\n"
    assert [len(job.calls[number]) for number in range(7)] == [2, 2, 2, 2, 2, 1, 4]
    assert job.calls[0][1] - job.calls[0][0] > 0.99
    assert job.calls[1][1] > int(job.calls[1][0]) + 1.99
    assert job.numbers("failed") == [5, 6]


def test_kills_lose_no_row_and_repeat_none(job):
    job.write_rows(120)
    for row in 0, 20, 51, 119:
        job.signal_at(row, signal.SIGKILL)
        job.run(status=-signal.SIGKILL)
    job.run()
    job.assert_each_row_is_written_once(120)
    assert len(job.calls[1]) <= 3, "it began again from the top"


def test_a_line_that_a_kill_cut_short_is_written_anew(job):
    job.write_rows(9)
    job.run()
    for kind, missing in ("labelled", 1), ("failed", 20):
        path = job.folder / f"rows.{kind}.jsonl"
        path.write_bytes(path.read_bytes()[:-missing])
    job.run()
    job.assert_each_row_is_written_once(9)
    assert sum(map(len, job.calls.values())) == 9 + 2


def test_the_job_is_done_even_if_all_that_was_left_fails(job):
    job.write_rows(1)
    assert job.run() == "0 labelled, 1 failed\n"


def test_sigterm_writes_every_answer_that_was_paid_for(job):
    job.write_rows(150)
    job.signal_at(10, signal.SIGTERM)
    assert "rows remain" in job.run("--rate", "50", status=1)
    assert sorted(job.numbers("labelled") + job.numbers("failed")) == sorted(job.calls)
    job.run()
    job.assert_each_row_is_written_once(150)
    assert set(map(len, job.calls.values())) == {1}


def test_a_second_run_waits_for_the_first(job):
    job.write_rows(30)
    first = job.start("--rate", "50")
    job.run("--rate", "50")
    assert first.wait(50) == 0
    job.assert_each_row_is_written_once(30)


def test_a_wrong_key_stops_the_job_and_condemns_no_row(job):
    job.write_rows(50)
    job.answer = lambda number, attempt: (401, None)
    assert "HTTP 401" in job.run(status=1)
    assert job.numbers("failed") == []


def test_a_line_that_is_not_json_is_named_and_the_rows_before_it_are_kept(job):
    job.write_rows(3)
    with (job.folder / "rows.jsonl").open("a") as file:
        file.write("{oops\n")
    assert "rows.jsonl, line 4: invalid JSON" in job.run(status=1)
    job.assert_each_row_is_written_once(3)


def test_without_a_url_it_calls_its_own_flaky_api(job):
    job.write_rows(20)
    job.options = []
    assert job.run() == "19 labelled, 1 failed\n"
    assert job.numbers("failed") == [13]
