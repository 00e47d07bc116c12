"""The two halves of a resume, for async tests. A state goes through JSON, as a stored one does."""

import json


async def state_after(pipe, count, state=None, **options):
    async with pipe.open(state=state, **options) as run:
        items = [await anext(run) for _ in range(count)]
        return items, json.loads(json.dumps(run.state_dict()))


async def rest_of(pipe, state):
    async with pipe.open(state=state) as run:
        return [x async for x in run]
