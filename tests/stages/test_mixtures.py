"""`mix` by name and by cost, and its resume with other weights and inputs."""

import json
import pickle
import random
from collections import Counter
from itertools import islice

import pytest

from asyncpipe import CheckpointError, mix, read_lines, source

from ..helpers import notes
from ..pipeline.support import check_every_resume, read, state_after


def documents(name, count):
    """Lists of tokens that are all different. A token's millions say which input it is of."""
    base, rng = 1_000_000 * "abcd".index(name), random.Random(name)
    return [[base + 10 * n + k + 1 for k in range(rng.randint(1, 9))] for n in range(count)]


def owner(token):
    return "abcd"[token // 1_000_000]


def mixed(weights, count=20, **options):
    return mix({name: source(documents(name, count)) for name in weights}, weights, **options)


def tokens(item):
    if isinstance(item, dict):
        return item["tokens"][item["segment_ids"] > 0].tolist()
    return [item] if isinstance(item, int) else [token for each in item for token in tokens(each)]


def leg(pipe, state, count=None):
    with pipe.open(state=state) as run:
        return tokens(list(islice(run, count))), json.loads(json.dumps(run.state_dict()))


BY = pytest.mark.parametrize("by", [{"cost": len}, {"seed": 0}], ids=["cost", "chance"])


def test_weights_are_shares_of_the_cost():
    pipes = [source([[0] * 30]).repeat(), source([[1]]).repeat(), source([[2]]).repeat()]
    counts = Counter(
        token for item in read(mix(pipes, [3, 1, 0], cost=len).take(1100)) for token in item
    )
    assert counts == {0: 3000, 1: 1000}


@BY
def test_the_order_of_a_dict_is_no_matter_and_every_item_comes(by):
    pipe = mixed({"a": 1, "b": 3, "c": 0}, **by)
    assert read(pipe) == read(mixed({"c": 0, "b": 3, "a": 1}, **by))
    assert sorted(read(pipe)) == documents("a", 20) + documents("b", 20)
    assert len(pipe) == 40
    assert read(pickle.loads(pickle.dumps(pipe))) == read(pipe)
    check_every_resume(pipe.shuffle(4, seed=0))
    check_every_resume(mixed({"a": 1, "b": 3}, 8, stop="first", **by).repeat(2).shuffle(3, seed=0))


def test_draws_follow_the_weights():
    pipe = mix({"a": source(["a"]).repeat(), "b": source(["b"]).repeat()}, {"a": 1, "b": 4}, seed=0)
    assert Counter(read(pipe.take(10_000)))["a"] == pytest.approx(2000, abs=120)


def test_statistics_and_errors_use_the_names():
    pipe = mix({"web": source(["1"]).map(int), "wiki": source(["x"]).map(int)}, cost=abs)
    with pytest.raises(ValueError, match="invalid literal") as caught, pipe.open() as run:
        list(run)
    assert notes(caught.value) == "in stage 'wiki/int', at item 0: 'x'"
    names = [stage.name for stage in run.statistics().stages]
    assert names == ["web/source", "web/int", "wiki/source", "wiki/int", "mix"]


ONE = source([1])


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: mix({"a": ONE}, [1]), TypeError, "weights must be a dict"),
        (lambda: mix({"a": ONE}, {"b": 1}), ValueError, r"names \['a'\], got \['b'\]"),
        (lambda: mix({0: ONE}), TypeError, "must be strings"),
        (lambda: mix({"a": [1]}), TypeError, "must be pipelines"),
        (lambda: mix({}), ValueError, "at least one"),
        (lambda: mix({"a": ONE}, {"a": 0}), ValueError, "one above it"),
        (lambda: mix([ONE], cost=1), TypeError, "cost"),
        (lambda: read(mix([ONE], cost=str)), TypeError, "cost must be a number"),
        (lambda: read(mix([ONE], cost=lambda x: -x)), ValueError, "at least 0"),
        (
            lambda: mix([ONE], cost=abs).split(0.5, 0.5),
            ValueError,
            "cannot split after stage 'mix'",
        ),
    ],
)
def test_bad_arguments_are_refused(make, kind, message):
    with pytest.raises(kind, match=message):
        make()


# After these, the state tells exactly which items are held.
EXACT = {
    "nothing": lambda pipe: pipe,
    "batch": lambda pipe: pipe.map(list, concurrency=2).filter(len).batch(3, collate=list),
    "shuffle": lambda pipe: pipe.map(list).shuffle(6, seed=0).prefetch(2),
    "pack": lambda pipe: pipe.pack(7).batch(2, collate=list),
    "shuffle and pack": lambda pipe: pipe.shuffle(6).map(list, concurrency=2).pack(7),
    "shuffles and whole pack": lambda pipe: (
        pipe.shuffle(3, seed=0).shuffle(4, seed=0).pack(12, split=False, window=4)
    ),
    "shuffle and bucket": lambda pipe: pipe.shuffle(4, seed=0).bucket(len, [3, 8], 3, collate=list),
    "shuffle and flat_map": lambda pipe: (
        pipe.shuffle(4, seed=0).flat_map(iter).batch(5, collate=list)
    ),
    "repeat": lambda pipe: pipe.repeat(1).pack(7),
    "chain": lambda pipe: source([]).chain(pipe).pack(7),
    "parts": lambda pipe: pipe.shuffle(3, seed=0).pack(7).shard(1, 0, parts=2),
}
CHANGES = [
    [{"a": 1, "b": 1}, {"a": 1, "b": 5}, {"a": 9, "b": 1}],
    [{"b": 1}, {"c": 1, "b": 1}, {"a": 2, "b": 1, "c": 1}],
    [{"a": 1, "b": 1, "c": 1}, {"b": 1, "c": 2}, {"c": 1, "d": 1}],
    [{"a": 1, "b": 2}, {"a": 1, "b": 0}, {"a": 1, "b": 1}],
]


@pytest.mark.parametrize("later", EXACT)
@pytest.mark.parametrize("changes", CHANGES, ids=["weights", "more", "fewer", "pause"])
def test_no_token_is_lost_or_repeated_by_a_change(later, changes):
    by = {"cost": len} if (len(later) + CHANGES.index(changes)) % 2 else {"seed": 0}
    first, second, last = (EXACT[later](mixed(weights, 12, **by)) for weights in changes)
    for steps in (0, 3), (1, 0), (2, 1), (5, 4), (9, 2), (14, 1):
        head, state = leg(first, None, steps[0])
        middle, state = leg(second, state, steps[1])
        found = head + middle + leg(last, state)[0]
        assert len(found) == len(set(found))
        wanted = [token for name in changes[-1] for token in tokens(documents(name, 12))]
        assert sorted(token for token in found if owner(token) in changes[-1]) == sorted(wanted)
        assert all(owner(token) in changes[1] for token in middle)


def endless(weights, **options):
    return mix(
        {name: source(documents(name, 9000)).repeat() for name in weights}, weights, **options
    )


def test_the_new_shares_count_from_the_change_which_is_logged(caplog):
    _, state = leg(endless({"a": 9, "b": 1, "c": 1}, cost=len), None, 500)
    found, _ = leg(endless({"a": 1, "b": 3, "d": 0}, cost=len), state, 200)
    assert Counter(map(owner, found))["a"] == pytest.approx(len(found) / 4, abs=9)
    assert caplog.messages == [
        "the mixture resumes with changes: 'a' has weight 1 for 9; 'b' has weight 3 for 1; 'c' is "
        "gone: its place is forgotten, and what later stages held of it; 'd' is new, with weight 0"
    ]


@pytest.mark.parametrize(
    ("later", "name"),
    [
        (lambda p: p.filter(len).shuffle(5, seed=0), "filter"),
        (lambda p: p.pack(7).shuffle(5), "pack"),
    ],
)
def test_where_a_stage_cannot_tell_what_is_held_an_input_goes_by_way_of_weight_0(later, name):
    head, state = leg(later(endless({"a": 1, "b": 1}, cost=len)), None, 10)
    with pytest.raises(CheckpointError, match=f"stage '{name}.*Give 'b' weight 0"):
        later(endless({"a": 1}, cost=len)).open(state=state)
    ahead = len(state["position"]["inputs"][0]["inputs"][0]["plan"])
    middle, state = leg(later(endless({"a": 1, "b": 0}, cost=len)), state, ahead + 200)
    tail, _ = leg(later(endless({"a": 1}, cost=len)), state, 100)
    assert set(map(owner, tail)) == {"a"}
    for name in "ab":
        found = sorted(token for token in head + middle + tail if owner(token) == name)[:500]
        assert found[:50] == tokens(documents(name, 500))[: len(found[:50])]


@pytest.mark.parametrize("remainder", ["keep", "drop"])
def test_any_ranks_state_of_a_plain_shard_takes_a_change_on_other_ranks(remainder):
    def pipe(weights, *rank):
        return mixed(weights, 30, cost=len).shard(*rank, remainder=remainder)

    legs = [leg(pipe({"a": 1, "b": 1}, 3, rank), None, 4) for rank in range(3)]
    rest = leg(pipe({"b": 1, "c": 1}, 1, 0), legs[0][1])[0]
    assert rest == leg(pipe({"b": 1, "c": 1}, 1, 0), legs[2][1])[0]
    found = [token for head, _ in legs for token in head if owner(token) != "a"] + rest
    assert sorted(found) == tokens(documents("b", 30) + documents("c", 30))


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda pipe: pipe.cache(), "stage 'cache' would have to read it again"),
        (lambda pipe: pipe.shard(2, 0).shuffle(3, seed=0), "Shard with parts="),
        (lambda pipe: pipe.repeat().shuffle(50, seed=0), "Repeat the inputs"),
    ],
)
def test_a_change_that_could_lose_items_is_refused(later, message):
    state = state_after(later(mixed({"a": 1, "b": 1}, cost=len)), 3)
    with pytest.raises(CheckpointError, match=message):
        later(mixed({"a": 1, "b": 2}, cost=len)).open(state=state)


def test_a_change_is_refused_if_the_choices_since_a_held_item_are_not_all_known(monkeypatch):
    monkeypatch.setattr("asyncpipe._engine.output._FAR_BEHIND", 8)

    def pipe(weight):
        both = mix({"a": source(range(10**6)), "b": source([-1])}, {"a": 1, "b": weight}, cost=abs)
        return both.bucket(int, [0], 2, collate=list)

    with pipe(1).open() as run:
        list(islice(run, 20))
        planned = len(run.state_dict()["position"]["inputs"][0]["plan"])
        list(islice(run, planned))
        state = run.state_dict()
        expected = next(run)
    assert leg(pipe(1), state, 1)[0] == expected
    with pytest.raises(CheckpointError, match="too long ago"):
        pipe(2).open(state=state)


def test_inputs_that_stay_are_still_checked_and_keep_their_draws(tmp_path):
    def draw(line, rng):
        return line, int(rng.integers(1 << 30))

    def pipe(*names):
        lines = {name: read_lines(tmp_path / name).random_map(draw, seed=0) for name in names}
        return mix({name: each.cache() for name, each in lines.items()}, seed=0)

    for name in "abc":
        (tmp_path / name).write_text("".join(f"{name}{n}\n" for n in range(9)))
    whole, state = read(pipe("a", "b")), state_after(pipe("a", "b"), 6)
    rest = read(pipe("b", "c"), state=state)
    assert [each for each in rest if each[0] < "c"] == [each for each in whole[6:] if each[0] > "b"]
    (tmp_path / "b").write_text("other\n")
    with pytest.raises(CheckpointError, match="'b/list_files' have changed"):
        read(pipe("b", "c"), state=state)
    packed = state_after(mixed({"a": 2}, seed=0).pack(9), 1)
    with pytest.raises(CheckpointError, match="split was True"):
        mixed({"a": 1}, seed=0).pack(9, split=False).open(state=packed)
    with pytest.raises(CheckpointError, match="seed was 0 and is now 1"):
        mixed({"a": 1}, seed=1).open(state=state_after(mixed({"a": 2}, seed=0), 1))


def test_a_loader_ends_its_changed_pass_without_an_error_and_logs_once(caplog):
    def loader(weights):
        return mixed(weights, cost=len).shuffle(3, seed=0).shard(1, 0, parts=4).loader()

    with loader({"a": 1, "b": 1}) as first, loader({"b": 1, "c": 1, "d": 1}) as second:
        head = tokens(list(islice(first, 9)))
        second.load_state_dict(first.state_dict())
        found = [token for token in head + tokens(list(second)) if owner(token) != "a"]
        assert sorted(found) == tokens([documents(name, 20) for name in "bcd"])
        assert (second.epoch, len(list(second)), len(second)) == (1, 60, 60)
    assert len(caplog.messages) == 1
