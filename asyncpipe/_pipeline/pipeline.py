"""`Pipeline`: each method checks its arguments and adds a stage."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import (
    AsyncIterable,
    Awaitable,
    Callable,
    Hashable,
    Iterable,
    Iterator,
    Mapping,
)
from dataclasses import replace
from itertools import pairwise
from typing import (
    TYPE_CHECKING,
    Any,
    Generic,
    Literal,
    NoReturn,
    TypeAlias,
    TypeVar,
    Unpack,
    overload,
)

from .. import _checks, _stages
from .._collate import check_fill, pad, stack, unstack
from .._coordination import is_async, name_of
from .._engine import RateLimit, Stage, checked_rate
from .._errors import CheckpointError
from .arguments import (
    Backoff,
    Concurrency,
    ExecutorOption,
    MapOptions,
    OnError,
    RetryOn,
    check_executor,
    check_key,
    check_on_error,
    check_retrying,
    checked_concurrency,
    checked_field_names,
    checked_fractions,
    checked_max_cost,
    checked_numbers,
    checked_options,
    checked_parts,
    checked_seed,
    checked_sizes,
    stages_of,
)
from .loader import Loader
from .loader_epochs import OnePassLoader
from .run import Run, known_length
from .state import fresh, resume, verified
from .writer import Writer, checked_job

if TYPE_CHECKING:
    from numpy.random import Generator
    from numpy.typing import NDArray

T = TypeVar("T")
U = TypeVar("U")
V = TypeVar("V")
T_co = TypeVar("T_co", covariant=True)

logger = logging.getLogger("asyncpipe")

Remainder: TypeAlias = Literal["keep", "pad", "drop"]
Many: TypeAlias = Iterable[T] | AsyncIterable[T]
Key: TypeAlias = str | bytes | int


class Pipeline(_stages.PipelineBase, Generic[T_co]):
    """An immutable description of a stream of items, which can be opened any number of times.

    Make one with `source`, `list_files`, a `read_*` function, `mix` or `merge`. A function given to
    a stage may be plain, and then runs off the loop, or a coroutine function.

    `for item in pipe` opens a run and reads it. `len(pipe)` is the number of items in a pass, or a
    `TypeError` if that cannot be known.
    """

    def __init__(self, stage: Stage) -> None:
        if not isinstance(stage, Stage):
            raise TypeError("make a pipeline with asyncpipe.source(...), not Pipeline(...)")
        if stage.depth > (most := sys.getrecursionlimit() // 3):
            raise ValueError(
                f"stage {stage.name!r} makes the pipeline {stage.depth} stages deep, and the most "
                f"is {most}, a third of sys.getrecursionlimit(): do the work of several maps in "
                "one function, or raise that limit"
            )
        super().__init__(stage)
        self._plain_opens = 0

    @overload
    def map(
        self, fn: Callable[[T_co], Awaitable[U]], **options: Unpack[MapOptions]
    ) -> Pipeline[U]: ...
    @overload
    def map(self, fn: Callable[[T_co], U], **options: Unpack[MapOptions]) -> Pipeline[U]: ...
    def map(
        self,
        fn: Callable[[T_co], Any],
        *,
        concurrency: Concurrency = 1,
        ordered: bool = True,
        executor: ExecutorOption = None,
        window: int | None = None,
        retries: int = 0,
        retry_on: RetryOn = Exception,
        backoff: Backoff = None,
        rate: float | RateLimit | None = None,
        key: Callable[[T_co], Hashable] | None = None,
        timeout: float | None = None,
        on_error: OnError = "raise",
        max_errors: int | None = None,
        name: str | None = None,
    ) -> Pipeline[Any]:
        """Replace each item by `fn(item)`, with up to `concurrency` calls at once.

        `executor=None` runs a coroutine function as tasks and a plain one in threads; `"inline"`
        calls it on the loop; `"process"` or an `Executor` runs it there. `window` bounds the items
        that are running, or finished and unread. At most `rate` calls begin in a second.
        Calls whose items have an equal `key(item)` run one at a time, in the order of the input.

        A call that fails with an error of `retry_on` is tried `retries` more times, each after
        `backoff(error, attempt)` seconds and within `timeout`. Then `on_error="skip"` logs and
        drops the item, for up to `max_errors` items, and a function is called with the item and
        the error in place of the log. `"return"` gives a `Failure` in place of the result.
        Otherwise the error is raised after the items before it.
        """
        _checks.function("fn", fn)
        if executor is not None:
            check_executor(executor, fn, timeout)
        if retry_on is not Exception or backoff is not None:
            check_retrying(retry_on, backoff)
        if key is not None:
            check_key(key)
        if rate is not None and not isinstance(rate, RateLimit):
            rate = checked_rate("rate", rate)
        if on_error != "raise" or max_errors is not None:
            check_on_error(on_error, max_errors)
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string, got {name!r}")
        stage = _stages.Map(
            (self._stage,),
            fn=fn,
            label=name or ("map" if (own := name_of(fn)) == "<lambda>" else own),
            concurrency=checked_concurrency(concurrency),
            ordered=bool(ordered),
            executor=executor,
            window=_checks.optional_integer("window", window),
            retries=_checks.integer("retries", retries, least=0),
            retry_on=retry_on,
            backoff=backoff,
            rate=rate,
            key=key,
            timeout=_checks.optional_seconds("timeout", timeout, zero=False),
            skips=on_error not in ("raise", "return"),
            returns_failures=on_error == "return",
            on_error=on_error if callable(on_error) else None,
            max_errors=_checks.optional_integer("max_errors", max_errors, least=0),
        )
        return Pipeline(stage)

    @overload
    def random_map(
        self,
        fn: Callable[[T_co, Generator], Awaitable[U]],
        *,
        seed: int | None = None,
        **options: Unpack[MapOptions],
    ) -> Pipeline[U]: ...
    @overload
    def random_map(
        self,
        fn: Callable[[T_co, Generator], U],
        *,
        seed: int | None = None,
        **options: Unpack[MapOptions],
    ) -> Pipeline[U]: ...
    def random_map(
        self, fn: Any, *, seed: int | None = None, **options: Unpack[MapOptions]
    ) -> Pipeline[Any]:
        """`map`, calling `fn(item, rng)`.

        Each item gets its own numpy `Generator`, from the seed, epoch, stage, shard and index.
        """
        stage: Any = self.map(fn, **options)._stage
        return Pipeline(replace(stage, is_random=True, seed=checked_seed(seed)))

    def enumerate(self) -> Pipeline[tuple[int, T_co]]:
        """Give `(index, item)`, from 0 in each pass."""
        return Pipeline(_stages.Enumerate((self._stage,)))

    def filter(
        self,
        fn: Callable[[T_co], object],
        *,
        concurrency: Concurrency = 1,
        executor: ExecutorOption = None,
    ) -> Pipeline[T_co]:
        """Keep the items for which `fn(item)` is true.

        `concurrency` and `executor` work as in `map`. For a timeout or retries, compute the verdict
        in a `map`, and filter by that.
        """
        _checks.function("fn", fn)
        workers = checked_concurrency(concurrency)
        if executor is not None:
            check_executor(executor, fn)
        elif workers == 1 and not is_async(fn):
            return Pipeline(_stages.Filter((self._stage,), fn))
        options: dict[str, Any] = {"concurrency": workers, "executor": executor, "filters": True}
        return Pipeline(_stages.Map((self._stage,), _stages.called("filter", fn), fn=fn, **options))

    def flat_map(
        self,
        fn: Callable[[T_co], Many[U] | Awaitable[Many[U]]],
        *,
        concurrency: int = 1,
        ordered: bool = True,
    ) -> Pipeline[U]:
        """Replace each item by all those of `fn(item)`. A generator is streamed, not collected.

        `concurrency` of them are read at once, and give their items in order, or as they come.
        """
        _checks.function("fn", fn)
        if (concurrency := _checks.integer("concurrency", concurrency)) == 1 and ordered:
            return Pipeline(_stages.FlatMap((self._stage,), fn, None))
        return Pipeline(
            _stages.ConcurrentFlatMap((self._stage,), fn, None, concurrency, bool(ordered))
        )

    def interleave(
        self,
        fn: Callable[[T_co], Many[U] | Awaitable[Many[U]]],
        cycle_length: int,
        *,
        block_length: int = 1,
    ) -> Pipeline[U]:
        """Read `cycle_length` of the pipelines or iterables `fn(item)` at once.

        They are taken in turn, `block_length` items each, and one that ends is replaced.
        """
        _checks.function("fn", fn)
        cycle_length = _checks.integer("cycle_length", cycle_length)
        block_length = _checks.integer("block_length", block_length)
        return Pipeline(_stages.Interleave((self._stage,), fn, None, cycle_length, block_length))

    def shuffle(self, buffer_size: int | None = None, *, seed: int | None = None) -> Pipeline[T_co]:
        """Shuffle through a sliding buffer or, with `None`, permute a whole sequence source."""
        seed = checked_seed(seed)
        if buffer_size is not None:
            size = _checks.integer("buffer_size", buffer_size)
            return Pipeline(_stages.Shuffle((self._stage,), size, seed))
        if (stage := _stages.rearranged(self._stage, _stages.ShuffleView(seed))) is None:
            raise ValueError(
                "shuffle() needs a buffer_size, unless it follows a sequence source, or a chain "
                f"of them, with only plain maps between: here it follows stage {self._stage.name!r}"
            )
        return Pipeline(stage)

    def split(
        self,
        *fractions: float,
        seed: int = 0,
        key: Callable[[T_co], Key | Awaitable[Key]] | None = None,
    ) -> tuple[Pipeline[T_co], ...]:
        """Deal the items out at random to disjoint pipelines, alike in every epoch and process.

        There is one for each of `fractions`, which add up to 1. A sequence gives sequences, of
        exact sizes. Other input goes by a hash of each item's index, so its order must not change.
        With `key`, items of equal `key(item)` stay together.
        """
        if key is not None:
            _checks.function("key", key)
        seed = _checks.integer("seed", seed, least=0)
        parts = _stages.split(self._stage, checked_fractions(fractions), seed, key)
        return tuple(map(Pipeline, parts))

    def pack(
        self,
        length: int,
        *,
        split: bool = True,
        window: int = 1024,
        value: Any = 0,
        keep: Iterable[Hashable] = (),
        too_long: Literal["raise", "truncate", "drop"] = "raise",
    ) -> Pipeline[dict[str, NDArray[Any]]]:
        """Fill rows of `length` with items: 1-D arrays or lists, or dicts of them of equal length.

        A row has the items' fields (`"tokens"` for a bare array), `"segment_ids"` and
        `"positions"`. Items are joined and cut in order or, with `split=False`, kept whole and
        chosen by best fit among `window` of them; `too_long` then says what becomes of an item
        that is longer than a row. `value` pads, and may be a dict by field.

        The fields in `keep` hold one value for each item, such as an id. A row has a list of
        them, with one for each segment.
        """
        length, window = _checks.integer("length", length), _checks.integer("window", window)
        check_fill(value)
        kept = checked_field_names("keep", keep)
        _checks.one_of("too_long", too_long, ("raise", "truncate", "drop"))
        if not split:
            fields = (self._stage,), length, value, window, too_long
            return Pipeline(_stages.PackWhole(*fields, keep=kept))
        if too_long != "raise":
            raise ValueError(f"too_long={too_long!r} needs split=False: a split item always fits")
        return Pipeline(_stages.PackInOrder((self._stage,), length, value, keep=kept))

    @overload
    def batch(
        self,
        size: int,
        *,
        drop_remainder: bool = False,
        max_wait: float | None = None,
        cost: Callable[[T_co], float | Awaitable[float]] | None = None,
        max_cost: float | None = None,
    ) -> Pipeline[Any]: ...
    @overload
    def batch(
        self,
        size: int,
        *,
        drop_remainder: bool = False,
        collate: Callable[[list[T_co]], U],
        max_wait: float | None = None,
        cost: Callable[[T_co], float | Awaitable[float]] | None = None,
        max_cost: float | None = None,
    ) -> Pipeline[U]: ...
    def batch(
        self,
        size: int,
        *,
        drop_remainder: bool = False,
        collate: Callable[[list[Any]], Any] = stack,
        max_wait: float | None = None,
        cost: Callable[[T_co], float | Awaitable[float]] | None = None,
        max_cost: float | None = None,
    ) -> Pipeline[Any]:
        """Give `collate(items)` for every `size` items.

        With `max_wait`, a batch leaves that many seconds after its first item, full or not, but
        goes on filling until somebody is ready for it. With `max_cost`, it ends before the sum of
        `cost(item)` would pass that. `drop_remainder` drops a last batch that has reached neither
        `size` nor `max_cost`.
        """
        _checks.function("collate", collate)
        size = _checks.integer("size", size)
        max_wait = _checks.optional_seconds("max_wait", max_wait)
        fields = (self._stage,), size, bool(drop_remainder), collate, max_wait
        if cost is None and max_cost is None:
            return Pipeline(_stages.Batch(*fields))
        limit = checked_max_cost(cost, max_cost)
        assert cost is not None
        return Pipeline(_stages.CostedBatch(*fields, cost, limit))

    @overload
    def bucket(
        self,
        length: Callable[[T_co], float],
        boundaries: Iterable[float],
        size: int | Iterable[int],
        *,
        max_cost: float | None = None,
        max_age: int | None = None,
        drop_remainder: bool = False,
    ) -> Pipeline[Any]: ...
    @overload
    def bucket(
        self,
        length: Callable[[T_co], float],
        boundaries: Iterable[float],
        size: int | Iterable[int],
        *,
        collate: Callable[[list[T_co]], U],
        max_cost: float | None = None,
        max_age: int | None = None,
        drop_remainder: bool = False,
    ) -> Pipeline[U]: ...
    def bucket(
        self,
        length: Callable[[T_co], float],
        boundaries: Iterable[float],
        size: int | Iterable[int],
        *,
        collate: Callable[[list[Any]], Any] = pad,
        max_cost: float | None = None,
        max_age: int | None = None,
        drop_remainder: bool = False,
    ) -> Pipeline[Any]:
        """Batch items of similar `length(item)`. Each boundary is the least length of a bucket.

        `size` may be a list, with one for each bucket, shortest first. With `max_cost`, a batch
        ends before its count times its longest length would pass that. With `max_age`, a bucket
        is sent once its oldest item has waited for so many inputs. `drop_remainder` drops what
        the buckets hold when the input ends.
        """
        _checks.function("length", length)
        _checks.function("collate", collate)
        edges = checked_numbers("boundaries", boundaries)
        if any(low >= high for low, high in pairwise(edges)):
            raise ValueError(f"boundaries must ascend, got {boundaries!r}")
        sizes = checked_sizes(size, len(edges) + 1)
        max_cost = None if max_cost is None else checked_max_cost(length, max_cost)
        limits = max_cost, _checks.optional_integer("max_age", max_age), bool(drop_remainder)
        return Pipeline(_stages.Bucket((self._stage,), length, edges, sizes, collate, *limits))

    @overload
    def unbatch(self: Pipeline[list[U]]) -> Pipeline[U]: ...
    @overload
    def unbatch(self) -> Pipeline[Any]: ...
    def unbatch(self) -> Pipeline[Any]:
        """Split batches back into items."""
        return Pipeline(_stages.FlatMap((self._stage,), unstack, "unbatch"))

    def repeat(self, epochs: int | None = None) -> Pipeline[T_co]:
        """Read the input `epochs` times, or for ever, with new randomness each time."""
        epochs = _checks.optional_integer("epochs", epochs, least=0)
        return Pipeline(_stages.Repeat((self._stage,), epochs))

    @overload
    def shard(
        self, count: int, index: int, *, remainder: Remainder = "keep", parts: int | None = None
    ) -> Pipeline[T_co]: ...
    @overload
    def shard(
        self,
        count: int,
        index: int,
        *,
        remainder: Literal["keep"] = "keep",
        parts: int,
        each: Callable[[Pipeline[T_co]], Pipeline[U]],
    ) -> Pipeline[U]: ...
    def shard(
        self,
        count: int,
        index: int,
        *,
        remainder: Remainder = "keep",
        parts: int | None = None,
        each: Callable[[Pipeline[T_co]], Pipeline[Any]] | None = None,
    ) -> Pipeline[Any]:
        """Keep every `count`-th item from `index` on.

        To give all ranks as many items, `remainder="pad"` repeats a short rank's last item, and
        `"drop"` leaves out the last incomplete round.

        With `parts`, every reader and sequence in the pipeline is cut into so many parts, and only
        every `count`-th of them is read. Each part goes through a copy of the pipeline, and then
        through `each(part)`, and they give their items in turn. `parts` is at least `count`, and
        takes no `remainder`.
        """
        count, index = _checks.integer("count", count), _checks.integer("index", index, least=0)
        if index >= count:
            raise ValueError(f"index must be below the count of {count}, got {index}")
        _checks.one_of("remainder", remainder, ("keep", "pad", "drop"))
        if parts is None and each is None:
            return Pipeline(_stages.sharded(self._stage, count, index, remainder))
        parts, through = checked_parts(parts, count, remainder), each or (lambda part: part)
        _checks.function("each", through)

        def extend(part: Stage) -> Stage:
            return stages_of("what each returns", [through(Pipeline(part))])[0]

        return Pipeline(_stages.in_parts(self._stage, parts, count, index, extend))

    def take(self, n: int) -> Pipeline[T_co]:
        """Keep the first `n` items, and then stop the stages before."""
        return Pipeline(_stages.sliced(self._stage, 0, _checks.integer("n", n, least=0)))

    def skip(self, n: int) -> Pipeline[T_co]:
        """Drop the first `n` items."""
        return Pipeline(_stages.sliced(self._stage, _checks.integer("n", n, least=0), None))

    @overload
    def zip(self, other: Pipeline[U], /) -> Pipeline[tuple[T_co, U]]: ...
    @overload
    def zip(self, other: Pipeline[U], third: Pipeline[V], /) -> Pipeline[tuple[T_co, U, V]]: ...
    @overload
    def zip(self, *others: Pipeline[Any]) -> Pipeline[tuple[Any, ...]]: ...
    def zip(self, *others: Pipeline[Any]) -> Pipeline[Any]:
        """Give tuples of an item from each pipeline, until the shortest ends."""
        return Pipeline(_stages.Zip(stages_of("others", (self, *others))))

    def chain(self, *others: Pipeline[U]) -> Pipeline[T_co | U]:
        """Give this pipeline's items, and then those of each of the others."""
        return Pipeline(_stages.chained(stages_of("others", (self, *others))))

    def cache(self) -> Pipeline[T_co]:
        """Keep the items of the first complete pass in memory, for all later passes and runs."""
        return Pipeline(_stages.Cache((self._stage,)))

    def prefetch(self, n: int) -> Pipeline[T_co]:
        """Keep `n` items ready. The stages before it work beside those after it."""
        return Pipeline(_stages.Prefetch((self._stage,), _checks.integer("n", n)))

    def max_in_flight(self, n: int) -> Pipeline[T_co]:
        """Let at most `n` items be past this point that are neither delivered nor dropped.

        Straight after a source, it takes nothing ahead from that. Only maps, `filter`, `enumerate`,
        `batch`, `prefetch` and `take` may follow.
        """
        return Pipeline(_stages.MaxInFlight((self._stage,), _checks.integer("n", n)))

    def open(
        self,
        *,
        epoch: int | None = None,
        state: Mapping[str, Any] | None = None,
        background: bool = False,
        max_buffer_bytes: int | None = 512 << 20,
        progress: bool = False,
        trace: str | os.PathLike[str] | None = None,
    ) -> Run[T_co]:
        """Make a run, to be entered with `async with` or `with`.

        `epoch` varies what is random, and `state` resumes from `Run.state_dict`. `background` gives
        coroutine stages a loop of their own. `max_buffer_bytes` caps what is read ahead, by default
        at 512 MiB, and `None` lifts the cap. `progress` shows a tqdm bar, and `trace` names a
        Chrome trace file to write.
        """
        epoch = _checks.optional_integer("epoch", epoch, least=0)
        options = checked_options(background, max_buffer_bytes, progress, trace)
        if state is None:
            start = fresh(self._stage, epoch or 0, _stages.new_entropy())
        else:
            start = resume(self._stage, verified(state))
            if epoch not in (None, saved := start.config.epoch):
                raise CheckpointError(f"the state is from epoch {saved}, but epoch={epoch}")
        run: Run[T_co] = Run(self._stage, start, options)
        self._plain_opens += epoch is None and state is None
        if epoch is None and state is None and self._plain_opens == 2 and self._is_seeded():
            logger.warning(
                "this seeded pipeline will repeat itself: pass open(epoch=...), or use loader()"
            )
        return run

    def loader(
        self,
        *,
        epoch_length: int | None = None,
        gather: bool = False,
        background: bool = False,
        max_buffer_bytes: int | None = 512 << 20,
        progress: bool = False,
        trace: str | os.PathLike[str] | None = None,
    ) -> Loader[T_co]:
        """Make what stands where a `DataLoader` stood.

        With `epoch_length`, one pass is cut into epochs of so many items, and each goes on where
        the last one stopped. With `gather`, `state_dict` merges the states of all ranks through
        `torch.distributed`, so every rank must call it. The other options are those of `open`.
        """
        options = checked_options(background, max_buffer_bytes, progress, trace)
        if epoch_length is None:
            return Loader(self._stage, options, bool(gather))
        length = _checks.integer("epoch_length", epoch_length)
        return OnePassLoader(self._stage, options, bool(gather), length)

    def writer(
        self,
        path: str | os.PathLike[str],
        *,
        max_items: int | None = None,
        max_bytes: int | None = 256 << 20,
        partition: Callable[[Any], str] | None = None,
        batches: bool = False,
        schema: Any = None,
        commit_interval: float | None = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Writer:
        """Describe a job that writes each item exactly once, to files such as "out/part-*.jsonl".

        A file ends after `max_items` records or `max_bytes` before compression, and lies in the
        folder that `partition(record)` names. With `batches`, an item is a list of records or a
        dict of columns. `schema` is pyarrow's, for Parquet. A kill costs at most `commit_interval`
        seconds of finished work, and the next run goes on from there, unless `overwrite`.
        """
        shape = max_items, max_bytes, partition, batches, schema
        job = checked_job(path, *shape, commit_interval, overwrite, storage_options)
        return Writer(self._stage, job)

    async def to_list(self) -> list[T_co]:
        """Run the pipeline and collect its items."""
        return await self.open()._collect()

    def __iter__(self) -> Iterator[T_co]:
        with self.open() as run:
            yield from run

    if not TYPE_CHECKING:  # so that a type checker objects to `async for` as well

        def __aiter__(self) -> NoReturn:
            raise TypeError(
                "a pipeline's background work needs a block to live in:\n"
                "    async with pipe.open() as run:\n"
                "        async for item in run: ..."
            )

    def __len__(self) -> int:
        return known_length(self._stage)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<Pipeline: {' -> '.join(stage.name for stage in self._stage.walk())}>"

    def __getstate__(self) -> dict[str, Any]:
        # With the stages from the sources on, pickle need not recurse through a deep pipeline.
        return {"_walk": self._stage.walk(), **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({key: value for key, value in state.items() if key != "_walk"})

    def _is_seeded(self) -> bool:
        return any(seed is not None for stage in self._stage.walk() for seed in stage.traits.seeds)
