"""`paginate`: a source that resumes from a cursor."""

import threading

import anyio
import pytest

from asyncpipe import CheckpointError, paginate
from asyncpipe._stages import paginating

from ..helpers import notes, until
from ..resuming import rest_of, state_after

both_kinds = pytest.mark.parametrize("how", ["plain", "later"])


class Feed:
    """Rows in pages of five. A cursor is the last row of the page before."""

    def __init__(self, size=23):
        self.rows, self.asked = list(range(size)), []

    def plain(self, after):
        self.asked.append(after)
        rest = [row for row in self.rows if after is None or row > after]
        return rest[:5], rest[4] if len(rest) > 5 else None

    async def later(self, after):
        await anyio.lowlevel.checkpoint()
        return self.plain(after)


@both_kinds
async def test_each_page_is_fetched_once_from_the_start(how):
    feed = Feed()
    assert await paginate(getattr(feed, how), start=2).to_list() == list(range(3, 23))
    assert feed.asked == [2, 7, 12, 17]


async def test_a_plain_fetch_stays_off_the_loop():
    (thread,) = await paginate(lambda _: ([threading.current_thread()], None)).to_list()
    assert thread is not threading.current_thread()


@both_kinds
@pytest.mark.parametrize(
    ("count", "asked"), [(0, [None, 4, 9, 14, 19]), (12, [9, 14, 19]), (15, [14, 19]), (23, [])]
)
async def test_a_resume_fetches_only_the_pages_that_it_needs(how, count, asked):
    _, state = await state_after(paginate(getattr(Feed(), how)), count)
    feed = Feed()
    assert await rest_of(paginate(getattr(feed, how)), state) == list(range(count, 23))
    assert feed.asked == asked


@both_kinds
async def test_it_resumes_again_and_again_within_a_page(how):
    pipe, got, state = paginate(getattr(Feed(), how)), [], None
    for _ in range(11):
        more, state = await state_after(pipe, 2, state)
        got += more
    assert got + await rest_of(pipe, state) == list(range(23))


@both_kinds
async def test_an_unfinished_item_keeps_its_page(how):
    release = anyio.Event()

    async def work(x):
        if x == 7:
            await release.wait()
        return x

    feed = Feed()
    pipe = paginate(getattr(feed, how)).map(work, concurrency=2, ordered=False)
    got, state = await state_after(pipe, 18)
    release.set()
    feed.asked.clear()
    assert sorted(got + await rest_of(pipe, state)) == list(range(23))
    assert feed.asked == [4, 9, 14, 19]


@both_kinds
async def test_no_row_is_lost_when_the_feed_loses_its_head(how):
    feed = Feed()
    pipe = paginate(getattr(feed, how))
    _, state = await state_after(pipe, 12)
    del feed.rows[:10]
    assert await rest_of(pipe, state) == list(range(12, 23))


async def test_a_page_that_has_shrunk_is_an_error():
    feed = Feed()
    _, state = await state_after(paginate(feed.plain), 13)
    del feed.rows[11:]
    with pytest.raises(CheckpointError, match="cursor 9 has 1 items, but had at least 3"):
        await rest_of(paginate(feed.plain), state)


async def test_empty_pages_go_on():
    pages = [[], [1], [], [], (x for x in [2, 3]), []]
    pipe = paginate(lambda n: (pages[n], n + 1 if n < 5 else None), start=0)
    assert await pipe.to_list() == [1, 2, 3]


async def test_fetch_may_change_its_cursor_in_place():
    def fetch(cursor):
        cursor["page"] += 1
        return [cursor["page"]] * 2, cursor if cursor["page"] < 3 else None

    pipe = paginate(fetch, start={"page": 0})
    got, state = await state_after(pipe, 3)
    assert got + await rest_of(pipe, state) == [1, 1, 2, 2, 3, 3]


class IdleFeed(Feed):
    """A feed that never ends."""

    def plain(self, after):
        rows, _ = super().plain(after)
        return rows, rows[-1] if rows else after


@both_kinds
async def test_an_idle_feed_is_paced_and_a_drain_ends_the_pause(how, monkeypatch):
    monkeypatch.setattr(paginating, "_FIRST_POLL", 600)
    monkeypatch.setattr(paginating, "_SLOWEST_POLL", 600)
    feed = IdleFeed(3)
    async with paginate(getattr(feed, how)).open() as run:
        assert [await anext(run) for _ in range(3)] == [0, 1, 2]
        await until(lambda: len(feed.asked) > 1)
        await anyio.sleep(0.02)  # in which a feed that spins would be asked again
        run.drain()
        assert [x async for x in run] == []
    assert feed.asked == [None, 2]


@both_kinds
async def test_leaving_ends_the_pause(how, monkeypatch, caplog):
    monkeypatch.setattr(paginating, "_FIRST_POLL", 600)
    monkeypatch.setattr(paginating, "_SLOWEST_POLL", 600)
    feed = IdleFeed(1)
    async with paginate(getattr(feed, how)).open() as run:
        await anext(run)
        await until(lambda: len(feed.asked) > 1)
    assert not caplog.records


@both_kinds
async def test_rows_that_come_later_are_found(how):
    feed = IdleFeed(1)
    async with paginate(getattr(feed, how)).open() as run:
        assert await anext(run) == 0
        await until(lambda: len(feed.asked) > 2)
        feed.rows.append(1)
        assert await anext(run) == 1


@both_kinds
async def test_a_drain_finishes_the_page_in_hand(how):
    release = threading.Event()

    class SlowFeed(Feed):
        def plain(self, after):
            page = super().plain(after)
            if after == 4 and how == "plain":
                release.wait()
            return page

        async def later(self, after):
            page = self.plain(after)
            await until(lambda: after != 4 or release.is_set())
            return page

    feed = SlowFeed()
    pipe = paginate(getattr(feed, how))
    async with pipe.open() as run:
        got = [await anext(run) for _ in range(5)]
        await until(lambda: 4 in feed.asked)
        run.drain(advance=True)
        release.set()
        assert got + [x async for x in run] == list(range(10))
    assert await rest_of(pipe, run.state_dict()) == list(range(10, 23))
    assert feed.asked == [None, 4, 9, 14, 19]


class FlakyFeed(Feed):
    """Each page fails twice."""

    def plain(self, after):
        page = super().plain(after)
        if self.asked.count(after) < 3:
            raise ConnectionError("try again")
        return page


@both_kinds
async def test_each_page_has_its_own_retries(how, monkeypatch):
    monkeypatch.setattr(paginating, "default_backoff", lambda tries: 0.0)
    async with paginate(getattr(FlakyFeed(8), how), retries=2).open() as run:
        assert [x async for x in run] == list(range(8))
        assert run.statistics().stages[0].retries == 4
    with pytest.raises(ConnectionError) as caught:
        await paginate(getattr(FlakyFeed(8), how), retries=1).to_list()
    assert "paginate(" in notes(caught.value)


@both_kinds
async def test_a_drain_ends_the_retries(how, monkeypatch):
    monkeypatch.setattr(paginating, "default_backoff", lambda tries: 600.0)
    feed = FlakyFeed()
    async with paginate(getattr(feed, how), retries=5).open() as run:
        await until(lambda: feed.asked)
        run.drain()
        assert [x async for x in run] == []
    assert feed.asked == [None]


@pytest.mark.parametrize(
    ("page", "message"),
    [
        (None, "must return"),
        ([1, 2, 3], "must return"),
        ([1, 2], "must return"),
        (("text", None), "must return"),
        (({"rows": []}, None), "must return"),
        (([1], b"token"), "must be JSON"),
        (([1], float("nan")), "must be JSON"),
    ],
)
async def test_a_bad_page_is_an_error_and_is_not_retried(page, message):
    asked = []
    with pytest.raises(TypeError, match=message):
        await paginate(lambda cursor: asked.append(cursor) or page, retries=3).to_list()
    assert asked == [None]


def test_bad_arguments():
    with pytest.raises(TypeError, match="fetch"):
        paginate([1])
    with pytest.raises(TypeError, match="start must be JSON"):
        paginate(len, start=object())
    with pytest.raises(ValueError, match="retries"):
        paginate(len, retries=-1)
