"""Checked by mypy, not run: element types survive a whole chain."""

from collections.abc import AsyncIterator, Iterator
from typing import Any, assert_type

from numpy.random import Generator
from numpy.typing import NDArray

import asyncpipe
from asyncpipe import FIFOQueue, Pipeline, source


async def fetch(url: str) -> bytes:
    return url.encode()


def words(data: bytes) -> Iterator[str]:
    yield from data.decode().split()


async def letters(word: str) -> AsyncIterator[str]:
    yield word


def jitter(number: int, rng: Generator) -> float:
    return number + rng.random()


def total(numbers: list[float]) -> float:
    return sum(numbers)


async def chain() -> None:
    pages = assert_type(source(["a"]).map(fetch, concurrency=8), Pipeline[bytes])
    text = assert_type(pages.flat_map(words).flat_map(letters), Pipeline[str])
    sizes = assert_type(text.filter(str.isalpha).map(len).shuffle(9).repeat(2), Pipeline[int])
    noisy = assert_type(sizes.shard(2, 0).random_map(jitter, seed=0).cache(), Pipeline[float])
    assert_type(noisy.batch(4, collate=total).prefetch(2), Pipeline[float])
    assert_type(sizes.batch(4, collate=list).unbatch(), Pipeline[int])
    assert_type(sizes.zip(text).take(1).skip(1), Pipeline[tuple[int, str]])
    assert_type(sizes.chain(text), Pipeline[int | str])
    assert_type(text.enumerate(), Pipeline[tuple[int, str]])
    assert_type(text.split(0.9, 0.1, key=str.lower), tuple[Pipeline[str], ...])
    assert_type(pages.map(list).pack(8), Pipeline[dict[str, NDArray[Any]]])
    assert_type(text.batch(4, cost=len, max_cost=9, collate=list), Pipeline[list[str]])
    assert_type(text.bucket(len, [4], [8, 2], collate=list), Pipeline[list[str]])
    assert_type(source(["a"], chunk_size=2), Pipeline[str])
    assert_type(asyncpipe.mix([sizes, sizes]), Pipeline[int])
    assert_type(asyncpipe.list_files("*").interleave(asyncpipe.read_lines, 2), Pipeline[str])
    assert_type(source(FIFOQueue[int](1)), Pipeline[int])
    assert_type(source(lambda: words(b"")), Pipeline[str])
    assert_type(await sizes.to_list(), list[int])
    async with sizes.batch(4, collate=list).open() as run:
        async for batch in run:
            assert_type(batch, list[int])
