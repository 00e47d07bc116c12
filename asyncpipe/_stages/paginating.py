"""`paginate`: a source that fetches pages by a cursor, and resumes from that cursor."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from types import CoroutineType
from typing import Any

from .._coordination import is_async, name_of
from .._engine import (
    Chunks,
    Placement,
    Position,
    Stage,
    StageContext,
    StageTraits,
    default_backoff,
    position,
    stage_dataclass,
)
from .._errors import CheckpointError, show
from .._waiting import StopToken

_FIRST_POLL = 0.01  # seconds after an empty page that has not moved the cursor
_SLOWEST_POLL = 1.0


@stage_dataclass
class Paginate(Stage):
    """Its position is the cursor of a page, and how many of that page's items are behind it."""

    kind = "paginate"
    fetch: Callable[[Any], Any]
    start_at: Any
    retries: int

    @property
    def name(self) -> str:
        return self.kind if (name := name_of(self.fetch)) == "<lambda>" else f"paginate({name})"

    @property
    def traits(self) -> StageTraits:
        runs = Placement.ANYWHERE if is_async(self.fetch) else Placement.IN_THREAD
        # A drain does not cut it off, as a source: it ends by itself, after the page in hand.
        return StageTraits(runs, is_source=False, may_idle=True)

    async def start(self, context: StageContext) -> Chunks:
        saved, given, pause = context.saved, context.first, 0.0
        cursor, done = saved.get("cursor", self.start_at), saved.get("done", 0)
        has_ended = saved.get("ended", False)
        log = context.position_log((cursor, done, has_ended))

        def locate(index: int) -> Position:
            since, (cursor, done, has_ended) = log.at(index)
            return position(index, cursor=cursor, done=done + since, ended=has_ended)

        context.locate, drain = locate, context.drain_token()
        while not (has_ended or drain.stopped):
            if (page := await self._fetch(context, cursor, given, drain)) is None:
                return
            items, following = page
            if len(items) < done:
                error = CheckpointError(
                    f"the page at cursor {show(cursor)} has {len(items)} items, but had at least "
                    f"{done} when the state was saved"
                )
                raise context.blame(error, given)
            is_idle = not items and following == cursor
            items, given = items[done:], given + len(items) - done
            cursor, done, has_ended = following, 0, following is None
            log.add(given, (cursor, 0, has_ended))
            yield items
            pause = min(max(2 * pause, _FIRST_POLL), _SLOWEST_POLL) if is_idle else 0.0
            if pause and not has_ended:
                await context.pause(drain.stopping, lambda: drain.stopped, pause)
            context.check()

    async def _fetch(
        self, context: StageContext, cursor: Any, index: int, drain: StopToken
    ) -> tuple[list[Any], Any] | None:
        """Return a page's items and the next cursor, or `None` if a drain has ended the retries."""
        tries = 0

        def fetch_page(cursor: Any) -> Any:
            try:
                page = self.fetch(json.loads(json.dumps(cursor)))  # the log's must not change
            except Exception as error:
                return retry_or_raise(error)
            return await_page(page) if type(page) is CoroutineType else _checked(page)

        async def await_page(call: Any) -> Any:
            try:
                page = await call
            except Exception as error:
                return retry_or_raise(error)
            return _checked(page)

        def retry_or_raise(error: Exception) -> None:
            if tries >= self.retries:
                raise error

        while (page := await context.call_anywhere(fetch_page, cursor, index)) is None:
            tries += 1
            if await context.pause(drain.stopping, lambda: drain.stopped, default_backoff(tries)):
                return None
            context.count_retry()
        return page  # type: ignore[no-any-return]


def _checked(page: Any) -> tuple[list[Any], Any]:
    is_pair = isinstance(page, tuple | list) and len(page) == 2
    if (
        not is_pair
        or isinstance(page[0], str | bytes | Mapping)
        or not isinstance(page[0], Iterable)
    ):
        raise TypeError(f"fetch must return (items, next_cursor), got {show(page)}")
    return list(page[0]), checked_cursor("the cursor that fetch returns", page[1])


def checked_cursor(name: str, cursor: Any) -> Any:
    """Return the cursor as a resumed run would see it, so that a tuple is always a list."""
    try:
        return json.loads(json.dumps(cursor, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be JSON, for a state to hold it: {error}") from None
