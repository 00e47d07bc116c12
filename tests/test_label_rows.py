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

from .writer.support import committed, failures_in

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
        self.folder, self.out = folder, folder / "labels"
        self.options = ["--url", url, "--rate", "500"]
        self.answer = every_third_is_bad
        self.calls = collections.defaultdict(list)
        self.processes = []

    def write_rows(self, count):
        lines = (f'{{"id": {number}, "text": "café"}}\n' for number in range(count))
        (self.folder / "rows.jsonl").write_text("".join(lines), "utf-8")

    def start(self, *options):
        command = [sys.executable, "-W", "error", EXAMPLE, self.folder / "rows.jsonl", self.out]
        command += ["--concurrency", str(CONCURRENCY), *self.options, *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.processes.append(subprocess.Popen(command, text=True, **pipes))
        return self.processes[-1]

    def run(self, *options, status=0):
        output = (process := self.start(*options)).communicate(timeout=50)[0]
        assert (process.returncode, "Traceback" in output) == (status, False), output
        return output.splitlines()[-1] if status == 0 else output

    def signal_at(self, row, signal_number):
        """Send the signal while the API has this row in hand."""

        def answer(number, attempt):
            if number == row:
                self.answer = every_third_is_bad
                self.processes[-1].send_signal(signal_number)
            return every_third_is_bad(number, attempt)

        self.answer = answer

    def numbers(self, kind):
        if kind == "failed":
            return sorted(each["item"]["id"] for each in failures_in(self.out))
        files = self.out.glob("part-*.jsonl")
        rows = [json.loads(line) for file in files for line in file.read_bytes().splitlines()]
        assert all(row == {"id": row["id"], "text": "café", "label": -row["id"]} for row in rows)
        return sorted(row["id"] for row in rows)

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
    assert job.run("--rate", "20") == "20 labelled, 0 failed"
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
    assert job.run("--concurrency", "7", "--retries", "3") == "5 labelled, 2 failed"
    assert [len(job.calls[number]) for number in range(7)] == [2, 2, 2, 2, 2, 1, 4]
    assert job.calls[0][1] - job.calls[0][0] > 0.99
    assert job.calls[1][1] > int(job.calls[1][0]) + 1.99
    assert job.numbers("failed") == [5, 6]


def test_twelve_kills_lose_no_row_and_repeat_none(job):
    def kill_at(row, after_a_commit):
        def answer(number, attempt):
            if number >= row and job.answer is answer:
                job.answer = every_third_is_bad
                while after_a_commit and committed(job.out)["items"] == before:
                    time.sleep(0.01)
                process.kill()
            return every_third_is_bad(number, attempt)

        before, job.answer = committed(job.out)["items"], answer
        (process := job.start("--rate", "150")).communicate(timeout=50)
        assert process.returncode == -signal.SIGKILL

    job.write_rows(600)
    for kill in range(12):
        state = committed(job.out)
        kill_at(state["items"] + state["failures"] + 3 * kill, after_a_commit=kill in (3, 8))
    assert job.run() == "400 labelled, 200 failed"
    job.assert_each_row_is_written_once(600)
    assert len(job.calls[1]) <= 4, "it began again from the top"


def test_the_job_is_done_even_if_all_that_was_left_fails(job):
    job.write_rows(1)
    assert job.run() == "0 labelled, 1 failed"


def test_sigterm_writes_every_answer_that_was_paid_for(job):
    job.write_rows(150)
    job.signal_at(10, signal.SIGTERM)
    assert "rows may remain" in job.run("--rate", "50", status=1)
    assert committed(job.out)["items"] == sum(number % 3 != 0 for number in job.calls)
    job.run()
    job.assert_each_row_is_written_once(150)
    assert {len(times) for number, times in job.calls.items() if number % 3} == {1}


def test_a_second_run_fails_while_the_first_is_at_work(job):
    called, release = threading.Event(), threading.Event()

    def answer(number, attempt):
        called.set()
        release.wait(50)
        return every_third_is_bad(number, attempt)

    job.write_rows(30)
    job.answer = answer
    first = job.start()
    assert called.wait(50)
    assert "Another writer" in job.run(status=1)
    release.set()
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
    assert committed(job.out)["items"] == 2


def test_without_a_url_it_calls_its_own_flaky_api(job):
    job.write_rows(20)
    job.options = []
    assert job.run() == "19 labelled, 1 failed"
    assert [each["item"]["id"] for each in failures_in(job.out)] == [13]
