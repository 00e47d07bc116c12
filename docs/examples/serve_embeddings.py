"""Serves all-MiniLM-L6-v2 sentence embeddings, batching the requests that arrive together.

    pip install fastapi httptools huggingface_hub onnxruntime "tokenizers>=1" uvicorn uvloop
    python docs/examples/serve_embeddings.py
    curl 127.0.0.1:8000/embed -H 'Content-Type: application/json' -d '{"text": "Hello"}'

The first start downloads the model, about 90 MB.
"""

import argparse
import contextlib

import anyio
import numpy as np
import onnxruntime
import tokenizers
import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from huggingface_hub import hf_hub_download
from pydantic import BaseModel, Field

import asyncpipe

MODEL = "Xenova/all-MiniLM-L6-v2"
MAX_TOKENS = 256  # what the model was made for; the rest of a text is ignored
MAX_CHARACTERS = 2_000
MAX_BODY_BYTES = 32_000


class Embedder:
    """A list of texts to an array of unit vectors. It blocks, so the Batcher gives it a thread."""

    def __init__(self):
        tokenizer = tokenizers.Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
        tokenizer.padding = tokenizers.Padding()  # to the longest of each batch
        tokenizer.truncation = tokenizers.Truncation(max_length=MAX_TOKENS)
        self.tokenizer = tokenizer.compile()
        options = onnxruntime.SessionOptions()
        # By default idle threads spin, which takes a core from the event loop.
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        path = hf_hub_download(MODEL, "onnx/model.onnx")
        self.session = onnxruntime.InferenceSession(path, options)

    def __call__(self, texts):
        encodings = self.tokenizer.encode_batch(texts)
        ids = np.array([each.ids for each in encodings], np.int64)
        mask = np.array([each.attention_mask for each in encodings], np.int64)
        inputs = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        (tokens,) = self.session.run(None, inputs)
        sums = np.einsum("btd,bt->bd", tokens, mask.astype(np.float32))
        return sums / np.linalg.norm(sums, axis=1, keepdims=True)


def length_class(text):
    """A batch is padded to its longest text, so keep the long ones away from the short."""
    return (len(text) // 128).bit_length()


def make_batcher(model, max_pending=256):
    return asyncpipe.Batcher(model, max_pending=max_pending, key=length_class, isolate_errors=True)


class Query(BaseModel):
    text: str = Field(min_length=1, max_length=MAX_CHARACTERS)
    timeout: float = Field(default=10, gt=0, le=30, description="seconds")


async def answer(embed, query):
    try:
        with anyio.move_on_after(query.timeout):
            return JSONResponse({"embedding": (await embed(query.text)).tolist()})
    except asyncpipe.OverloadedError:
        return JSONResponse({"detail": "overloaded"}, 503, headers={"Retry-After": "1"})
    return JSONResponse({"detail": f"no result within {query.timeout:g} s"}, 504)


async def cancel_on_disconnect(request, scope):
    # The server does not cancel a handler whose client has gone. It only leaves this message.
    while (await request.receive())["type"] != "http.disconnect":
        pass
    scope.cancel()


def make_app(open_batcher):
    """`open_batcher()` is called at every start-up, as a Batcher can be entered only once."""

    @contextlib.asynccontextmanager
    async def lifespan(app):
        async with open_batcher() as embed:
            yield {"embed": embed}

    app = FastAPI(lifespan=lifespan, max_body_size=MAX_BODY_BYTES)

    @app.post("/embed")
    async def embed(query: Query, request: Request) -> Response:
        response = Response(status_code=499)  # for a client that has gone, so nobody reads it
        async with anyio.create_task_group() as group:
            group.start_soon(cancel_on_disconnect, request, group.cancel_scope)
            response = await answer(request.state.embed, query)
            group.cancel_scope.cancel()
        return response

    @app.get("/statistics")
    async def statistics(request: Request):
        return vars(request.state.embed.statistics())

    @app.exception_handler(RequestValidationError)
    async def refuse(request, error):
        # The default handler echoes the input, and fails on what JSON cannot hold, such as NaN.
        problems = [{"loc": each["loc"], "msg": each["msg"]} for each in error.errors()]
        return JSONResponse({"detail": problems}, 422)

    return app


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--max-pending", type=int, default=256, help="requests that may wait")
    options = parser.parse_args()
    model = Embedder()
    app = make_app(lambda: make_batcher(model, options.max_pending))
    # On SIGTERM uvicorn stops listening, lets its requests finish, and then leaves the lifespan.
    uvicorn.run(app, host="127.0.0.1", port=options.port, loop="uvloop", access_log=False)


if __name__ == "__main__":
    main()
