"""Streams a pipeline's output to an HTTP client, and stops the pipeline if the client goes.

pip install fastapi uvicorn
python docs/examples/stream_response.py
curl -N '127.0.0.1:8000/digests?count=1000'
"""

import argparse
import hashlib
import json
from typing import Annotated

import uvicorn
from fastapi import FastAPI, Query
from fastapi.responses import StreamingResponse

import asyncpipe


class PipelineResponse(StreamingResponse):
    """Sends each item of a pipeline of `str` or `bytes`.

    An async generator that yields inside `async with pipe.open()` would not do: at a disconnect
    the server drops it half-way, with the run still open. Here the block surrounds the sending,
    so the task that entered it also leaves it, however the response ends.
    """

    def __init__(self, pipe, **options):
        super().__init__((), **options)
        self.pipe = pipe

    async def stream_response(self, send):
        async with self.pipe.open() as self.body_iterator:
            await super().stream_response(send)


def digest(number):
    """Stands for blocking work: a few milliseconds of it."""
    key = hashlib.pbkdf2_hmac("sha256", str(number).encode(), b"example", 10_000)
    return json.dumps({"number": number, "digest": key.hex()}) + "\n"


app = FastAPI()


@app.get("/digests")
async def digests(count: Annotated[int, Query(ge=0, le=1_000_000)] = 100):
    pipe = asyncpipe.source(range(count)).map(digest, concurrency=2)
    return PipelineResponse(pipe, media_type="application/x-ndjson")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=8000)
    uvicorn.run(app, host="127.0.0.1", port=parser.parse_args().port)
