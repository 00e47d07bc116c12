"""docs/examples/queue_worker.py, against a Redis that the tests start on loopback."""

import contextlib
import os
import random
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import redis

from ..offload.scripts import eventually

ROOT = Path(__file__).parents[2]
STREAM, GROUP = "orders", "invoicing"


@pytest.fixture
def url(tmp_path):
    program = shutil.which("redis-server")
    assert program, "install redis-server, as .ci/run does"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    password, log = os.urandom(16).hex(), tmp_path / "redis.log"
    log.touch()
    settings = {"bind": "127.0.0.1", "port": port, "requirepass": password, "logfile": log}
    arguments = [str(word) for name, value in settings.items() for word in (f"--{name}", value)]
    with subprocess.Popen([program, *arguments, "--save", ""], cwd=tmp_path) as server:
        try:
            eventually(lambda: "Ready to accept" in log.read_text() or server.poll() is not None)
            assert server.poll() is None, log.read_text()
            yield f"redis://:{password}@127.0.0.1:{port}"
        finally:
            server.kill()


class Shop:
    """Sends orders, runs the worker, and compares Redis and the database with what it sent."""

    def __init__(self, url, client, database):
        self.url, self.client, self.database = url, client, database
        self.ids, self.invoices, self.failures = [], [], set()
        self._rng = random.Random(0)

    def send(self, count):
        messages = [self._draw() for _ in range(count)]
        with self.client.pipeline(transaction=False) as commands:
            for fields in messages:
                commands.xadd(STREAM, fields)
            ids = commands.execute()
        self.ids += ids
        for id, fields in zip(ids, messages, strict=True):
            if "user" in fields and isinstance(fields["cents"], int):
                self.invoices.append((id, fields["user"], round(fields["cents"] * 1.2)))
            elif "heartbeat" not in fields:
                self.failures.add(id)

    def _draw(self):
        user, cents = f"user {self._rng.randrange(40)}", self._rng.randrange(10_000)
        odd = [{"heartbeat": 1}, {"user": user, "cents": b"\xff"}, {"cents": cents}]
        return self._rng.choices([{"user": user, "cents": cents}, *odd], [85, 10, 4, 1])[0]

    @contextlib.contextmanager
    def worker(self):
        script = ROOT / "docs" / "examples" / "queue_worker.py"
        with subprocess.Popen(
            [sys.executable, "-W", "error", script, self.url, self.database],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.kill()

    def wait_for(self, worker, condition):
        eventually(lambda: condition() or worker.poll() is not None)
        assert worker.poll() is None, worker.stderr.read()

    def stop(self, worker, number=signal.SIGTERM):
        worker.send_signal(number)
        out, err = worker.communicate(timeout=30)
        assert worker.returncode == 0 and out.startswith("stopped after"), err
        assert "Traceback" not in err

    def counts(self):
        """Return how many messages Redis has handed out, and how many of those are pending."""
        for group in self.client.xinfo_groups(STREAM):
            last = group["last-delivered-id"]
            return self.ids.index(last) + 1 if last in self.ids else 0, group["pending"]
        return 0, 0

    def pending(self):
        entries = self.client.xpending_range(STREAM, GROUP, "-", "+", len(self.ids))
        return {entry["message_id"] for entry in entries}

    def rows(self, table):
        with contextlib.closing(sqlite3.connect(self.database)) as database:
            return database.execute(f"select * from {table} order by rowid").fetchall()

    def check(self):
        """Whatever was acknowledged is written, and each user's rows are in order with no gap."""
        acknowledged = set(self.ids[: self.counts()[0]]) - self.pending()
        invoices, failures = self.rows("invoices"), {id for id, _ in self.rows("failures")}
        assert acknowledged & self.failures <= failures <= self.failures
        assert {row for row in self.invoices if row[0] in acknowledged} <= set(invoices)
        expected = by_user(self.invoices)
        for user, rows in by_user(invoices).items():
            assert rows == expected[user][: len(rows)]


def by_user(rows):
    found = defaultdict(list)
    for row in rows:
        found[row[1]].append(row)
    return found


@pytest.fixture
def shop(url, tmp_path):
    with redis.from_url(url, decode_responses=True) as client:
        yield Shop(url, client, tmp_path / "orders.db")


@pytest.mark.timeout(180)
def test_through_ten_kills_no_message_is_lost_or_left_pending(shop):
    rng, left_pending = random.Random(0), 0
    for _ in range(10):
        shop.send(1000)
        goal = shop.counts()[0] + rng.randrange(1, 900)
        with shop.worker() as worker:
            shop.wait_for(worker, lambda goal=goal: shop.counts()[0] >= goal)
        # Redis may still be reading the last command of the worker.
        eventually(lambda: len(shop.client.client_list()) == 1)
        shop.check()
        left_pending += bool(shop.pending())
    assert left_pending >= 5, "too few of the kills came in the middle of the work"

    with shop.worker() as worker:
        shop.wait_for(worker, lambda: shop.counts() == (len(shop.ids), 0))
        shop.stop(worker)
    shop.check()
    assert sorted(shop.rows("invoices")) == sorted(shop.invoices)
    assert shop.rows("invoices") != shop.invoices, "users never passed each other"
    assert len(shop.rows("failures")) == len(shop.failures) > 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=lambda each: each.name)
def test_a_signal_finishes_what_was_fetched_and_leaves_the_rest(shop, number):
    shop.send(20_000)
    with shop.worker() as worker:
        shop.wait_for(worker, lambda: shop.counts()[0] > 500)
        shop.stop(worker, number)
    fetched, pending = shop.counts()
    assert pending == 0 and fetched < len(shop.ids)
    shop.check()


def test_messages_are_acknowledged_while_the_stream_is_idle(shop):
    shop.send(1)
    with shop.worker() as worker:
        shop.wait_for(worker, lambda: shop.counts() == (1, 0))
        shop.ids.append(shop.client.xadd(STREAM, {"heartbeat": 1}))  # which no batch will hold
        shop.wait_for(worker, lambda: shop.counts() == (2, 0))
        shop.stop(worker)
    assert shop.rows("invoices") == shop.invoices


def test_a_pending_message_that_was_trimmed_away_is_a_failure(shop):
    trimmed = shop.client.xadd(STREAM, {"user": "ann", "cents": 1})
    shop.ids.append(trimmed)
    shop.client.xgroup_create(STREAM, GROUP, id="0")
    shop.client.xreadgroup(GROUP, "worker", {STREAM: ">"})
    shop.client.xdel(STREAM, trimmed)
    with shop.worker() as worker:
        shop.wait_for(worker, lambda: shop.counts() == (1, 0))
        shop.stop(worker)
    assert [id for id, _ in shop.rows("failures")] == [trimmed]
