"""A task that takes batches, one after another, and runs the model on them."""

import logging
import math

import anyio.lowlevel

from .._waiting import clock, current_backend, take_turns
from ._calls import WAITING
from ._dispatcher import Dispatcher
from ._model import Model
from ._running import Batch

logger = logging.getLogger("asyncpipe")


class Worker:
    def __init__(self, dispatcher: Dispatcher, model: Model, isolate_errors: bool) -> None:
        self._dispatcher = dispatcher
        self._model = model
        self._isolate_errors = isolate_errors
        # anyio delivers a cancellation to an asyncio task in the turn after it began to wait. So
        # a call that was made in a cancelled scope looks like any other until then.
        self._lets_calls_age = current_backend() == "asyncio" and not model.off_loop
        self._last_turn = -math.inf

    async def work(self) -> None:
        """Return once the dispatcher is closed and has no call left."""
        dispatcher, due = self._dispatcher, -math.inf
        while True:
            # Unless a batch is full, the loop gets a turn first, so calls made together share it.
            await (take_turns() if dispatcher.has_full_batch() else self._pass_turn())
            if (batch := dispatcher.begin(due)) is not None:
                if self._lets_calls_age and batch.newest >= self._last_turn:
                    await self._pass_turn()
                await self._run(batch)
                batch, due = None, -math.inf  # an idle worker keeps no item alive
            elif dispatcher.state != "open":
                return
            else:
                due = await dispatcher.wait_for_change()

    async def _pass_turn(self) -> None:
        self._last_turn = clock()
        await anyio.lowlevel.checkpoint()

    async def _run(self, batch: Batch) -> None:
        model = self._model
        while batch.parts:
            calls = batch.parts.pop()
            items = [call.item for call in calls if call.state is WAITING]
            if len(items) < len(calls):  # threads may withdraw at any time, so look only once
                calls = [call for call in calls if call.state is WAITING]
                items = [call.item for call in calls]
            returned, error = await model.call(items) if calls else ([], None)
            if error is None:
                outcomes, has_errors = model.outcomes(returned, len(calls))
            elif self._isolate_errors and len(calls) > 1 and not model.is_timeout(error):
                middle = len(calls) // 2
                batch.parts += calls[middle:], calls[:middle]
                await take_turns()
                continue
            else:
                outcomes, has_errors = [error] * len(calls), True
            if (unheard := self._dispatcher.answer(batch, calls, outcomes, has_errors)) is not None:
                logger.warning("%r failed after its caller had gone", model.name, exc_info=unheard)
