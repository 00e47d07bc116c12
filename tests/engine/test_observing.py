"""Statistics, the progress bar, the trace and the warning on a long wait."""

import json
import threading
import time

import anyio
import pytest

from asyncpipe import source
from asyncpipe._engine import monitoring

from ..helpers import until


def slow(x):
    time.sleep(0.02)
    return x


async def aslow(x):
    await anyio.sleep(0.02)
    return x


async def test_fused_stages_count_one_by_one():
    pipe = source(range(10_000)).map(int).map(int).filter(lambda x: x % 2).batch(100)
    async with pipe.open() as run:
        async for _ in run:
            pass
    stages = run.statistics().stages
    assert [(stage.name, stage.items) for stage in stages] == [
        ("source", 10_000),
        ("int", 10_000),
        ("int#2", 10_000),
        ("filter", 5_000),
        ("batch", 50),
    ]
    assert all(stage.busy + stage.starved + stage.blocked == pytest.approx(1) for stage in stages)
    assert "10,000" in str(run.statistics())


@pytest.mark.parametrize(("fn", "concurrency"), [(slow, 1), (slow, 2), (aslow, 2)])
async def test_the_bottleneck_is_the_slow_stage(fn, concurrency):
    pipe = source(range(20)).map(int).map(fn, concurrency=concurrency, name="culprit").map(str)
    async with pipe.open() as run:
        async for _ in run:
            pass
    statistics = run.statistics()
    assert statistics.bottleneck == "culprit"
    assert statistics.stages[-1].starved > statistics.stages[-1].busy


async def test_there_is_no_bottleneck_when_the_consumer_is_slow():
    async with source(range(15)).map(int, concurrency=2).open() as run:
        async for item in run:
            await aslow(item)
    assert run.statistics().bottleneck is None


async def test_progress_counts_what_was_delivered(capsys):
    async with source(range(50)).open(progress=True) as run:
        async for _ in run:
            pass
    assert "50/50" in capsys.readouterr().err


async def test_a_trace_has_the_calls_of_stages_that_share_a_task(tmp_path):
    pipe = source(range(4)).batch(2, collate=aslow).flat_map(aslow)
    async with pipe.open(trace=tmp_path / "trace.json") as run:
        assert [item async for item in run] == [0, 1, 2, 3]
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    spans = sorted(event["name"] for event in events if event.get("dur", 0) > 10_000)
    assert spans == ["batch"] * 2 + ["flat_map(aslow)"] * 2


async def test_a_trace_has_a_span_for_each_slow_call(tmp_path):
    pipe = source(range(3)).map(slow).map(aslow, concurrency=2)
    async with pipe.open(trace=tmp_path / "trace.json") as run:
        async for _ in run:
            pass
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    for name in ("slow", "aslow"):
        assert sum(e["name"] == name and e["dur"] > 10_000 for e in events) >= 3
    with pytest.raises(FileNotFoundError):
        async with pipe.open(trace=tmp_path / "missing" / "trace.json"):
            pass


@pytest.mark.parametrize("concurrency", [1, 2])
async def test_a_long_wait_is_warned_of_once(concurrency, caplog, monkeypatch):
    monkeypatch.setattr(monitoring, "_LONG_WAIT", 0.0)
    entered, gate = threading.Event(), threading.Event()

    def stuck(x):
        entered.set()
        return gate.wait()

    pipe = (
        source([1])
        .map(stuck, concurrency=concurrency)
        .take(5)
        .map(int)
        .map(int, concurrency=2)
        .batch(1)
    )
    async with pipe.open() as run, anyio.create_task_group() as group:
        await until(entered.is_set)
        await until(lambda: all(stage.starved for stage in run.statistics().stages[-2:]))
        await until(lambda: run._engine.nodes[-2].starved.running == 2)  # one that starts is busy
        group.start_soon(anext, run)
        await until(lambda: caplog.records)
        gate.set()
    (record,) = caplog.records
    assert "for stage 'stuck'" in record.message
