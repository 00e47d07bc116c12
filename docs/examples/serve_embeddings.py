"""Serves all-MiniLM-L6-v2 sentence embeddings, batching the requests that arrive together.

    pip install fastapi httptools uvicorn uvloop prometheus_client
    pip install huggingface_hub onnxruntime tokenizers
    python docs/examples/serve_embeddings.py
    curl 127.0.0.1:8000/embed -H 'Content-Type: application/json' -d '{"text": "Hello"}'

The first start downloads the model, about 90 MB. The port opens once the model is warm. Point
readiness and liveness probes at /health, and Prometheus at /metrics.
"""

import argparse
import asyncio
import contextlib
import logging
import math

import numpy as np
import onnxruntime
import prometheus_client
import pydantic_core
import tokenizers
import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from huggingface_hub import hf_hub_download
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.utils import floatToGoString
from pydantic import BaseModel, Field

import asyncpipe

MODEL = "Xenova/all-MiniLM-L6-v2"
MAX_TOKENS = 256  # what the model was made for; the rest of a text is ignored
MAX_CHARACTERS = 2_000
MAX_BODY_BYTES = 32_000
MAX_BATCH_SIZE = 16  # on a CPU, twice as many save a tenth per text, and take twice as long
MAX_QUEUE_TIME = 0.25  # seconds; with a batch's own time, it suits callers who wait half a second
TIMEOUT = 5.0  # seconds for one batch, many times what the largest takes

logger = logging.getLogger("serve_embeddings")


class Embedder:
    """A list of texts to an array of unit vectors. It blocks, so the Batcher gives it a thread."""

    def __init__(self):
        tokenizer = tokenizers.Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
        if hasattr(tokenizer, "compile"):
            tokenizer.padding = tokenizers.Padding()  # to the longest of each batch
            tokenizer.truncation = tokenizers.Truncation(max_length=MAX_TOKENS)
            tokenizer = tokenizer.compile()
        else:  # before version 1, which is what transformers installs
            tokenizer.enable_padding()
            tokenizer.enable_truncation(MAX_TOKENS)
        self.tokenizer = tokenizer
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


def warm_up(model):
    """The first batch of a shape is slow, as the runtime has yet to allocate for it."""
    model(["a short text"] * MAX_BATCH_SIZE)
    model(["a long text " * MAX_TOKENS] * 2)


def length_class(text):
    """A batch is padded to its longest text, so keep the long ones away from the short."""
    return (len(text) // 128).bit_length()


def make_batcher(model, max_pending=256, max_queue_time=MAX_QUEUE_TIME, timeout=TIMEOUT):
    return asyncpipe.Batcher(
        model,
        max_batch_size=MAX_BATCH_SIZE,
        key=length_class,
        cost=len,
        max_cost=2 * MAX_CHARACTERS,  # so that long texts do not hold the model for long
        isolate_errors=True,
        max_pending=max_pending,
        max_queue_time=max_queue_time,
        timeout=timeout,
    )


class Health:
    """Tries the model, since one that hangs while there is no traffic shows in no statistic."""

    def __init__(self, embed, patience):
        self.embed = embed
        self.patience = patience
        self.is_good = True

    async def check(self):
        try:
            async with asyncio.timeout(self.patience):
                await self.embed("health", priority=-1)
            self.is_good = True
        except asyncpipe.OverloadedError:  # a busy model is no sick one, so the last verdict stands
            self.is_good &= self.embed.statistics().oldest_running < self.patience
        except Exception as error:
            logger.warning("the health check failed: %r", error)
            self.is_good = False
        return self.is_good


class Metrics:
    """A Prometheus collector, which reads a Batcher's statistics at each scrape."""

    def __init__(self, batcher):
        self.batcher = batcher

    def collect(self):
        now = self.batcher.statistics()
        for name, meaning, value in [
            ("accepted", "Calls that joined the queue", now.accepted),
            ("refused", "Calls refused for overload", now.refused),
            ("succeeded", "Calls that got a vector", now.succeeded),
            ("failed", "Calls that got an error or a timeout from the model", now.failed),
            ("dropped", "Accepted calls that never reached the model", now.dropped),
            ("abandoned", "Calls whose callers left while the model ran", now.abandoned),
            ("batches", "Batches begun", now.batches),
            ("model_seconds", "Time spent in the model", now.model_seconds),
        ]:
            yield CounterMetricFamily(f"embed_{name}", meaning, value)
        for name, meaning, value in [
            ("pending", "Calls in the queue", now.pending),
            ("running", "Calls in the model", now.running),
            ("oldest_pending_seconds", "Age of the oldest call in the queue", now.oldest_pending),
            ("oldest_running_seconds", "Age of the running batch", now.oldest_running),
        ]:
            yield GaugeMetricFamily(f"embed_{name}", meaning, value)
        buckets = [(floatToGoString(bound), count) for bound, count in now.wait_histogram.items()]
        yield HistogramMetricFamily("embed_wait_seconds", "Time queued", buckets, now.total_wait)


class Query(BaseModel):
    text: str = Field(min_length=1, max_length=MAX_CHARACTERS)
    timeout: float = Field(default=10, gt=0, le=30, description="seconds")


async def answer(request, query):
    try:
        async with asyncio.timeout(query.timeout) as deadline:
            watcher = asyncio.create_task(expire_on_disconnect(request, deadline))
            try:
                vector = await request.state.embed(query.text)
            finally:
                watcher.cancel()
    except asyncpipe.OverloadedError as error:
        seconds = max(1, math.ceil(error.retry_after))  # the header takes whole ones
        return JSONResponse({"detail": "overloaded"}, 503, headers={"Retry-After": str(seconds)})
    except TimeoutError:  # the request's own, or the batch's
        return JSONResponse({"detail": "no result in time"}, 504)
    body = pydantic_core.to_json({"embedding": vector.tolist()})  # `json` is slow on floats
    return Response(body, media_type="application/json")


async def expire_on_disconnect(request, deadline):
    # The server does not cancel a handler whose client has gone. It only leaves this message.
    while (await request.receive())["type"] != "http.disconnect":
        pass
    if not deadline.expired():
        deadline.reschedule(0)


def make_app(open_batcher, health_patience=TIMEOUT / 2):
    """`open_batcher()` is called at every start-up, as a Batcher can be entered only once."""

    @contextlib.asynccontextmanager
    async def lifespan(app):
        async with open_batcher() as embed:
            registry = prometheus_client.CollectorRegistry()
            registry.register(Metrics(embed))
            prometheus_client.ProcessCollector(registry=registry)
            yield {"embed": embed, "health": Health(embed, health_patience), "registry": registry}

    app = FastAPI(lifespan=lifespan, max_body_size=MAX_BODY_BYTES)

    @app.post("/embed")
    async def embed(query: Query, request: Request) -> Response:
        return await answer(request, query)

    @app.get("/health")
    async def health(request: Request) -> Response:
        is_good = await request.state.health.check()
        return JSONResponse({"healthy": is_good}, 200 if is_good else 503)

    @app.get("/metrics")
    async def metrics(request: Request) -> Response:
        text = prometheus_client.generate_latest(request.state.registry)
        return Response(text, media_type=prometheus_client.CONTENT_TYPE_LATEST)

    @app.get("/statistics")
    async def statistics(request: Request):
        fields = vars(request.state.embed.statistics())
        return {name: value for name, value in fields.items() if not name.startswith("_")}

    @app.exception_handler(RequestValidationError)
    async def refuse(request, error):
        # The default handler echoes the input, and fails on what JSON cannot hold, such as NaN.
        problems = [{"loc": each["loc"], "msg": each["msg"]} for each in error.errors()]
        return JSONResponse({"detail": problems}, 422)

    return app


def main(load_model=Embedder):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--host", default="127.0.0.1")
    add("--port", type=int, default=8000)
    add("--max-pending", type=int, default=256, help="requests that may wait")
    add("--max-queue-time", type=float, default=MAX_QUEUE_TIME, help="seconds that they may wait")
    add("--timeout", type=float, default=TIMEOUT, help="seconds for one batch")
    options = parser.parse_args()
    model = load_model()
    warm_up(model)
    app = make_app(
        lambda: make_batcher(model, options.max_pending, options.max_queue_time, options.timeout),
        health_patience=options.timeout / 2,
    )
    # On SIGTERM uvicorn stops listening, lets its requests finish, and then leaves the lifespan.
    uvicorn.run(app, host=options.host, port=options.port, loop="uvloop", access_log=False)


if __name__ == "__main__":
    main()
