"""What a stage is, and all that it sees of the engine. docs/architecture.md has an example."""

from __future__ import annotations

import abc
import bisect
import enum
import math
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Generator,
    Iterable,
    Iterator,
    Mapping,
    Sequence,
)
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast, dataclass_transform

from .._waiting import StopToken, WaitQueue
from .live_calls import CallSlot
from .positions import Position, PositionLog, Replay, input_index
from .randomness import Indices

T = TypeVar("T")

Items = Generator[Any, None, None]
Chunks = AsyncGenerator[Iterable[Any], None]
Picks = Callable[[int], "Indices | None"]  # block n of some indices, or `None` past the last


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def stage_dataclass(cls: type[T]) -> type[T]:
    """Make a dataclass that is equal only to itself, and that the type checker keeps frozen.

    Frozen at run time too, it would take four times as long to make, for each request of a service.
    """
    return dataclass(cls, eq=False, repr=False)


class Placement(enum.Enum):
    """Where a stage's generator may run."""

    IN_THREAD = enum.auto()  # it may block
    ANYWHERE = enum.auto()  # it never blocks, and so needs no thread among stages on the loop
    IN_TASK = enum.auto()  # it awaits a user's code, in tasks of its own


class Order(enum.Enum):
    """What decides the order of a stage's outputs."""

    FIXED = enum.auto()  # by its inputs and seeds
    UNSEEDED = enum.auto()  # a resume repeats it, but another rank does not
    TIMING = enum.auto()  # nothing repeats it, so this stage and all later ones keep a lineage

    @staticmethod
    def by_seeds(*seeds: int | None) -> Order:
        return Order.UNSEEDED if None in seeds else Order.FIXED


class StageTraits(NamedTuple):
    """Facts about a stage, on which the rules for threads, shards, fusion and resume rest."""

    runs: Placement = Placement.IN_THREAD
    order: Order = Order.FIXED
    one_to_one: bool = False  # output n is made from input n, and from no other
    counts: bool = False  # and it depends on n
    sifts: bool = False  # what its inputs hold decides which outputs there are
    is_source: bool | None = None  # whether a drain ends it; by default, if it has no inputs
    seekable: bool = False  # a source that can give any of its items without the others
    seeds: tuple[int | None, ...] = ()  # one for each random stream, which keeps equal ones apart
    shards: tuple[tuple[int, int], ...] = ()  # the count and index of each share that it takes
    parts: Sequence[int] = ()  # if its inputs are copies of one pipeline: which copy each is
    workers: int = 0  # calls at once, if it has workers
    may_idle: bool = False  # a source whose items come when they come, so a long wait is no news
    flushes: bool = False  # the end of an input changes its outputs, as by a short batch
    drops_remainder: bool = False  # but it gives nothing of what it holds then
    rereads: bool = True  # a resume needs inputs again of which it has delivered something
    forwards: bool = False  # it passes its input's items on, and takes none before it is asked to
    tracks: bool = False  # it needs to hear which of its outputs are finished with
    kept_ready: int = 0  # outputs, if reading ahead is its purpose


class PassConfig(NamedTuple):
    """The epoch, randomness and other settings that a pass gets from the stages after it."""

    epoch: int
    entropy: int  # stands in for the seeds that were not given
    run_entropy: int  # the same, as it was before any stage changed it
    own_entropy: Mapping[Stage, int]  # what the state keeps for single stages
    nesting: tuple[Any, ...] = ()  # in a pipeline made for an item: which item, of which stage
    sharded: bool = False  # whether other ranks must see the same order
    is_drained: bool = True  # whether a drain reaches it: not in or behind an item under way
    cut_epoch: int = 0  # the epoch that decides what belongs to a part
    picks: Picks | None = None  # what a seekable source is to give, if not its items in order
    even_parts: frozenset[Stage] = frozenset()  # parts of files that repeat without end

    logs_flushes: bool = True  # not before a cache, which a resume fills again from the start


class RankShare(NamedTuple):
    """The share of its input that a stage keeps for one rank."""

    rank: int
    is_even: bool  # every rank gets as many items, and no `take` has counted them since
    obstacle: str | None = None  # what follows within the same stage, and ties a state to its rank
    total: float = math.inf  # how many items the ranks share, if that is known


class Reread(NamedTuple):
    """What is left of the items that a resume reads again, after a mixture has changed."""

    end: int  # they were those below this index
    gone: Sequence[int] = ()  # those of removed inputs, ascending. The later ones move down

    def moved(self, index: int) -> int:
        return index - bisect.bisect_left(self.gone, index)

    def survivors(self, indices: Iterable[int]) -> list[int]:
        gone = set(self.gone)
        return [self.moved(index) for index in indices if index not in gone]


class InFlightBound(NamedTuple):
    """What `max_in_flight` allows, and what the batches after it need."""

    most: int
    needed: int = 1  # how many must be in flight at worst, for an output to come of them
    per_output: int = 1  # the most that an output holds


@stage_dataclass
class Stage(abc.ABC):
    """An immutable description that knows how to make one pass over its inputs."""

    inputs: tuple[Stage, ...]

    kind: ClassVar[str]
    is_in_state: ClassVar[bool] = True  # if not, it may be added or removed before a resume
    lists_files: ClassVar[bool] = False  # if so, a state holds a fingerprint of the files
    works_on_parts: ClassVar[bool] = False  # whether a copy for each part keeps its meaning
    holds_nothing: ClassVar[bool] = False  # between two outputs, it has no input in hand
    reopens_inputs: ClassVar[bool] = False  # it passes on the items of one pass after another
    input_names = cast("tuple[str, ...]", ())  # of a named mixture, whose inputs may change
    acknowledges: ClassVar[bool] = False  # if so, an item is done with only once more is asked for
    depth = 1  # the most stages on a way from a source to here
    in_flight = cast("InFlightBound | None", None)  # after `max_in_flight`; it is not a field

    def __post_init__(self) -> None:
        for stage in self.inputs:
            if stage.depth >= self.depth:
                self.depth = stage.depth + 1
            if stage.in_flight is not None:
                self.in_flight = self.within(stage.in_flight)

    @abc.abstractmethod
    def start(self, context: StageContext) -> object:
        """Make the outputs from `context.first` on, and set `context.locate`.

        Write it as a generator of items, which shares a thread with its neighbours. An async
        generator of chunks (iterables, which may be lazy) can also run on the loop, and costs
        less for each item. Or return `context.in_workers(...)`.
        """

    @property
    def name(self) -> str:
        return self.kind

    @property
    def settings(self) -> dict[str, Any]:
        """What decides the output, as JSON. A state fits only a stage with the same settings."""
        return {}

    @property
    def length(self) -> float | None:
        """The number of outputs: `math.inf` if endless, `None` if unknown."""
        length = self.inputs[0].length if self.inputs else None
        return length if length == math.inf or self.traits.one_to_one else None

    def length_from(self, saved: Position) -> float | None:
        """`length`, for a pass that resumes: it may do so with other sizes, or on other ranks."""
        if self.traits.one_to_one and saved.get("inputs"):
            left = self.inputs[0].left_after(saved["inputs"][0])
            return None if left is None else saved["index"] + left
        return self.length

    def left_after(self, saved: Position | None) -> float | None:
        if not saved:
            return self.length
        whole = saved["inputs"][0] if "unfinished" in saved else saved  # see `ReplayEdge`
        length = self.length_from(whole) if whole else self.length
        return None if length is None else max(0, length - saved["index"])

    @property
    def traits(self) -> StageTraits:
        return StageTraits()

    def in_memory(self, first: int) -> Iterator[Any] | None:
        """For a source that can neither block, wait nor fail: its items from `first` on."""
        return None

    def walk(self) -> list[Stage]:
        """List every stage up to this one, sources first."""
        stages, unseen = [], [self]
        while unseen:
            stages.append(stage := unseen.pop())
            unseen += stage.inputs
        return stages[::-1]

    # What the methods of a pipeline ask of the stages before the one that they add.

    def as_sequence(self) -> Stage | None:
        """Return a stage of the same items whose source is `seekable`, if there can be one."""
        if self.traits.seekable:
            return self
        source = self.inputs[0].as_sequence() if self.traits.one_to_one else None
        return None if source is None else replace(self, inputs=(source,))

    def for_part(self, inputs: tuple[Stage, ...]) -> Stage | None:
        """Return its copy for one part of a later `shard(parts=)`, unless there can be none."""
        return replace(self, inputs=inputs) if self.works_on_parts else None

    def within(self, bound: InFlightBound) -> InFlightBound:
        """Return what holds after this stage, or raise if it may not follow `max_in_flight`."""
        raise ValueError(
            f"stage {self.name!r} cannot follow max_in_flight, as it may hold items for any time "
            "or make several of one. Only maps, filter, enumerate, batch, prefetch and take can: "
            "move max_in_flight behind it"
        )

    @property
    def why_indices_vary(self) -> str | None:
        """Why an item may not always have one and the same index, in words that follow "it"."""
        traits = self.traits
        if traits.order is not Order.FIXED or (traits.seeds and not traits.counts):
            return "changes the order from run to run or epoch to epoch"
        if self.lists_files and traits.shards:
            return "gives one part of the files, whose indices depend on parts="
        return None

    @property
    def why_split_may_leak(self) -> str | None:
        """Why a later `split` by index may hold out an item that is also trained on, likewise."""
        if self.traits.shards or self.traits.parts:
            return "takes a shard, whose indices depend on the ranks or the parts"
        return None

    @property
    def shards_random_order(self) -> bool:
        """Whether it takes a shard of items whose order a seed has decided."""
        earlier = [each.traits for each in self.walk()] if self.traits.shards else []
        return any(each.seeds and not each.counts for each in earlier)

    # What a state and a `Loader` ask. A `description` is the stage's entry in a state's "stages".

    @property
    def entropy(self) -> int | None:
        """Randomness that belongs to the stage and not to a run, so that a state must keep it."""
        return None

    @property
    def why_unsaveable(self) -> str | None:
        """Why no state of a pipeline with this stage can be taken, in words that follow "it"."""
        return None

    def after_flush(self, saved: Position) -> Position:
        """If it `flushes`: what it needs of `saved` to start afresh on the rest of its inputs."""
        return {}

    @property
    def repeats_forever(self) -> bool:
        return False

    @property
    def take_limit(self) -> int | None:
        """After how many outputs it ends, if it is a `take` or ends in one."""
        return None

    @property
    def group_size(self) -> int | None:
        """The most inputs in an output, if it is a `batch`, and so holds none between outputs."""
        return None

    def resize(self, description: dict[str, Any]) -> None:
        """Put its `take_limit` or `group_size` into a saved description of the stage."""
        raise NotImplementedError

    @property
    def rank_share(self) -> RankShare | None:
        """The last share that it takes for a rank, if it takes any."""
        return None

    def shares_in(self, description: dict[str, Any]) -> list[dict[str, Any]]:
        """Find the entries of a description whose `count` and `index` another rank may change."""
        return []

    def ties_to_rank(self, is_even: bool) -> bool:
        """Whether, after a shard, it keeps a state from other ranks. See `RankShare.is_even`."""
        return not self.traits.one_to_one and self.take_limit is None

    def announce_epoch(self, epoch: int) -> int:
        """Hear that a `Loader` begins this epoch, and return the epoch of the inputs."""
        return epoch

    # What is asked of the stages after a mixture that has changed. See `mixture_changes.py`.

    @property
    def follows_mixture(self) -> bool:
        return any(each.input_names for each in self.walk())

    def input_positions(self, saved: Position) -> dict[int, Position | None]:
        """Where the inputs are that a position has open, by their numbers."""
        return dict(enumerate(saved["inputs"]))

    def reread_until(self, saved: Position, outputs: int) -> int | None:
        """Below which index must its inputs come as they did, for so many outputs to do so too?

        Any index that the inputs have reached means that nothing is read again, and `None` that
        the position does not tell.
        """
        if self.traits.one_to_one or self.reopens_inputs:
            return outputs + input_index(saved) - int(saved["index"])
        return 0 if self.holds_nothing and outputs == saved["index"] else None

    def renumber(self, saved: Position, outputs: int, inputs: Reread) -> Reread:
        """Make `saved` fit what is left of those inputs, and say what is left of the outputs."""
        if not (self.traits.one_to_one or self.reopens_inputs):
            return Reread(outputs)
        ahead = input_index(saved) - saved["index"]
        return Reread(inputs.end - ahead, [index - ahead for index in inputs.gone])


class PassThrough(Stage):
    """Gives its input's items and positions as they are. Its `traits` do all its work."""

    async def start(self, context: StageContext) -> Chunks:
        source = context.input_at(context.saved or None, replay=context.replay)
        context.forward(source)
        async for chunk in source:
            yield chunk


def why_unsaveable(last: Stage) -> str | None:
    """Say why no state can be taken of a pipeline, if none can."""
    for stage in last.walk():
        if (reason := stage.why_unsaveable) is not None:
            return f"stage {stage.name!r} {reason}"
    return None


@stage_dataclass
class CallOptions:
    """How workers are to call a function for each input: the options of `Pipeline.map`."""

    _: KW_ONLY
    fn: Callable[..., Any]
    concurrency: int | None = 1  # None tunes itself
    ordered: bool = True
    executor: str | Executor | None = None
    window: int | None = None
    retries: int = 0
    retry_on: type[BaseException] | tuple[type[BaseException], ...] | Callable[[Any], object] = (
        Exception
    )
    backoff: Callable[[Any, int], float] | None = None
    rate: Any = None  # a number, or a `RateLimit`
    timeout: float | None = None
    skips: bool = False
    on_error: Callable[[Any, Any], object] | None = None  # hears of a skip, in place of the log
    max_errors: int | None = None
    filters: bool = False  # whether `fn` says if the item is kept, rather than replacing it
    returns_failures: bool = False
    key: Callable[[Any], Any] | None = None


class FusedCall(NamedTuple):
    """A stage's call, handed back to the worker processes of the stage before it.

    Only the work moves. The stage stays to pass the results on, so positions, errors and
    statistics are what they would be otherwise.
    """

    fn: Callable[..., Any]
    key: int | None = None  # of the generators that `fn` also takes
    batch_size: int | None = None  # if `fn` takes a list of items


@dataclass(repr=False)
class FusedFailure:
    """Stands in for an item until it reaches the stage whose step raised `error`."""

    step: int  # 0 is the workers' own
    error: BaseException
    shown: str

    def __repr__(self) -> str:
        return self.shown


@dataclass(repr=False)
class FusedBatch:
    """Stands in for each item of a batch that a worker has already made."""

    batch: Any
    nbytes: float  # one item's share

    def __repr__(self) -> str:
        return "..."


class Tracker(Protocol):
    """Hears which items of a stream are finished with, in any order. See `lineage.py`."""

    def finish(self, indices: Sequence[int]) -> None:
        """Hear, once for each, that these items have been delivered or dropped for good."""

    def save(self, pinned: Sequence[int]) -> Position | None:
        """Say how to resume with only the unfinished items, of which `pinned` must come first."""

    def output_of(self, source: StageInput, index: int) -> int | None:
        """Find an unfinished output that holds that input, or `None` if the stage still has it."""


class Permits(Protocol):
    """Says how far a stream may be read, and wakes `changed` when that has grown."""

    changed: WaitQueue

    @property
    def allowed(self) -> int:
        """The index of the first item that may not be read yet."""


class StageInput(Tracker, Protocol):
    """The items of an earlier stage, for one pass. They keep their indices across a resume."""

    first: int
    is_unordered: bool  # whether its positions come from lineages, and not from `locate`

    @property
    def count(self) -> int:
        """The index of the next item."""

    def __iter__(self) -> Iterator[Any]:
        """Read the items, in a thread."""

    def __aiter__(self) -> AsyncIterator[Iterator[Any]]:
        """Read anywhere, in chunks. Use each up before you ask for the next."""

    async def next_chunk(self, timeout: float | None, needed: int = 1) -> Iterator[Any] | None:
        """The same, with `None` at the end. At a timeout, which needs `read_ahead`, it is empty.

        The timeout is put off while nobody is ready for this stage's own output.
        A stage that has no use for fewer than `needed` items is woken less often.
        """

    def read_ahead(self, least: int) -> None:
        """Before any read, have the stage work beside this one, and keep so many items ready."""

    async def take(self, count: int, *, give_back: bool = False) -> list[Any]:
        """Before any other read, take so many items, or fewer at the end. It reads ahead."""

    def mark(self, index: int) -> Position | None:
        """Say how to resume at `index`, and forget what only an earlier one would need."""

    def mark_oldest(self, held: Sequence[int]) -> Position | None:
        """`mark` the first of ascending indices, of which some may be held for ever."""

    def close(self) -> None:
        """Stop it now, rather than with this pass. It can still be marked."""


class StageContext(Protocol):
    """What the engine offers to a stage during one pass over its inputs."""

    name: str
    config: PassConfig
    first: int  # the index of the first output: 0, unless it resumes
    saved: Position  # what `locate` said for `first`, or an empty dict
    replay: Replay  # the outputs that its reader will throw away, so that anything will do
    locate: Callable[[int], Position | None]  # how to resume after n outputs, from any thread
    is_tracked: bool  # whether it must have a `tracker`, such as a `Lineage`
    is_unordered: bool  # and its positions come from that, so that `locate` is never called
    tracker: Tracker | None
    repeats_a_flush: bool  # its inputs will end where a drain ended them before the resume

    def input(
        self,
        number: int = 0,
        *,
        hand_back: FusedCall | None = None,
        replay: Replay = ...,
        permits: Permits | None = None,
        **changes: Any,
    ) -> StageInput:
        """Open an input where it was saved. `changes` alter its `PassConfig`.

        With `permits`, a source that has a task of its own reads no further ahead than they allow.
        """

    def input_at(
        self,
        saved: Position | None,
        number: int = 0,
        *,
        replay: Replay = ...,
        permits: Permits | None = None,
        **changes: Any,
    ) -> StageInput: ...

    def nest(self, stage: Stage, index: int | None, saved: Position | None) -> StageInput:
        """Open a pipeline that was made for the input at `index` or, with `None`, for our own."""

    async def wait_for_any(self, inputs: Sequence[StageInput]) -> list[StageInput]:
        """Wait for those of the inputs, which read ahead, that have a chunk or have ended."""

    def one_to_one(self, *sources: StageInput, offset: int = 0) -> None:
        """Set `locate` and `tracker`: output n is made of item n + `offset` of each source."""

    def forward(self, source: StageInput) -> None:
        """Set `locate` and `tracker`: its items and its positions are those of `source`."""

    def position_log(self, note: T) -> PositionLog[T]:
        """Make a log whose first note is for `first`. It keeps nothing if no position needs it."""

    def defer(self, action: Callable[[], None]) -> None:
        """Have a change to a tracker made under the run's lock, before the next position."""

    async def pause(
        self, queue: WaitQueue, until: Callable[[], object], timeout: float | None = None
    ) -> bool:
        """Wait for later stages or the consumer, which is not work. Return false at the timeout."""

    def holder_of(self, index: int) -> str | None:
        """Name the later stage that holds output `index`, if only more input could release it."""

    def in_background(self, work: Callable[[StopToken], Awaitable[None]]) -> None:
        """Run a task that outlasts the pass. The token stops when the run's block is being left."""

    def call(self, fn: Callable[[Any], Any], item: Any, index: int) -> Any:
        """In a thread, call a user's function, await its coroutine, and `blame` its error.

        An item that is a `Failure` has nothing to look at, so that raises the failure's error.
        """

    def call_slot(self, source: StageInput | None = None) -> CallSlot:
        """In a thread, get the place to note calls that are too many to go through `call`."""

    async def call_anywhere(self, fn: Callable[[Any], Any], item: Any, index: int) -> Any:
        """`call`, for a stage that may be on the loop. So `fn` must not block."""

    async def call_from_task(self, call: Callable[[], Any]) -> Any:
        """In a task, make a call of either kind: a plain one in a thread."""

    def await_on_loop(self, awaitable: Awaitable[T]) -> T:
        """In a thread, have the loop await something, and wait for the result."""

    def in_workers(self, calls: CallOptions, key: int | None, replay: Replay) -> object:
        """Leave the pass to workers. With a `key`, a call gets a random generator too."""

    def key(self, seed: int | None, *, apart: bool = False) -> int:
        """The key of this pass's random numbers. Unless `apart`, zipped twins get the same."""

    def origin(self, seed: int | None, epoch: int | None = None) -> tuple[object, ...]:
        """What that key comes from, before the stage's place is added."""

    def blame(
        self, error: BaseException, index: int | None = None, item: Any = ...
    ) -> BaseException:
        """Turn what user code raised into this stage's failure, by default at its next output."""

    def skip(self, error: BaseException, index: int) -> bool:
        """Log and count an error in place of output `index`. Return false if it must be raised."""

    def count_error(self) -> None:
        """Add one to the stage's errors in the statistics, for a loss that the user has allowed."""

    def flush_for(self, failure: BaseException) -> None:
        """Say that the outputs from now on are what the stage held when `failure` came."""

    def cleaning_up(self) -> AbstractContextManager[None]:
        """Keep an error of the block, to be raised when the run is left."""

    def share(self, key: object, make: Callable[[], T]) -> T:
        """In a thread, make something once in the run, for all who ask with an equal key."""

    def keep(self, key: object, make: Callable[[], T]) -> T:
        """Make something once for all passes of this stage."""

    def count_retry(self) -> None:
        """For the statistics."""

    def sifted(self) -> int:
        """How many items the earlier stages that sift have been given, in all of the run."""

    def allowance(self, nbytes: float) -> float:
        """Replace the pass's claim on `max_buffer_bytes`, and return how much is granted."""

    def is_draining(self) -> bool:
        """Whether the sources have been ended early, so that no new pass is worth beginning."""

    def is_advancing(self) -> bool:
        """Whether it is draining, and the state goes on through that."""

    def stop_short(self) -> None:
        """Say that it ends before its input has, as `take` does."""

    def has_all_input(self) -> bool:
        """At the end of its input: whether that was all, so that a remainder counts as dropped."""

    def drain_token(self) -> StopToken:
        """For a source that ends by itself at a drain: a token that a drain stops."""

    def until_drained(self) -> AbstractContextManager[StopToken]:
        """For a source in a thread: a drain sets the flag, and ends a wait on a queue of ours."""

    def check(self) -> None:
        """Unwind if the pass has been stopped. Only a long loop without outputs needs it."""

    def at_stop(self, callback: Callable[[], None]) -> None:
        """Have `callback` called, from any thread, when the pass ends or stops."""
