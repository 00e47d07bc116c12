"""Random corpora, mixtures and stages, read in legs on other ranks and with other weights."""

import gzip
import json
import random
from collections import Counter
from itertools import islice

import pytest

from asyncpipe import mix, read_jsonl

from ..storage.server import Server

NAMES = ["web", "wiki", "code"]
PARTS = 4
MOST_TOKENS = 9


def tokenize(record):
    """No two tokens are alike: a token is its corpus, its record and its place in that."""
    return [record["id"] * 10 + place for place in range(record["tokens"])]


def corpus_of(token):
    return NAMES[token // 100_000 - 1]


def rows_as_lists(pipe):
    return pipe.map(lambda row: row["tokens"][row["segment_ids"] > 0].tolist())


BEFORE = [
    lambda pipe: pipe.map(tokenize),
    lambda pipe: pipe.map(tokenize, concurrency=2).shuffle(5, seed=0),
    lambda pipe: pipe.shuffle(3, seed=0).filter(bool).map(tokenize),
]
AFTER = [
    lambda pipe: pipe,
    lambda pipe: rows_as_lists(pipe.pack(16)),
    lambda pipe: rows_as_lists(pipe.shuffle(6, seed=0).pack(16)),
    lambda pipe: rows_as_lists(pipe.shuffle(4, seed=0).pack(16, split=False, window=5)),
    lambda pipe: pipe.bucket(len, [5], 3, max_age=9, collate=lambda items: sum(items, [])),  # noqa: RUF017
]


class Job:
    """Corpora, and the pipeline that a rank makes of them."""

    def __init__(self, seed, folder, server, passes):
        self.rng = rng = random.Random(seed)
        self.tokens, self.inputs = {}, {}
        for number, name in enumerate(NAMES, 1):
            sizes = rng.choice(
                [[60], [12] * 5, [3, 40, 9, 8], [rng.randint(1, 6) for _ in range(17)]]
            )
            ids = iter(range(number * 10_000, (number + 1) * 10_000))
            files = [
                [{"id": next(ids), "tokens": rng.randint(1, MOST_TOKENS)} for _ in range(size)]
                for size in sizes
            ]
            self.tokens[name] = [t for file in files for record in file for t in tokenize(record)]
            paths = self._write(name, files, folder, server)
            records = read_jsonl(paths, shuffle_files=True, seed=seed)
            self.inputs[name] = rng.choice(BEFORE)(records).repeat(passes)
        self.after = rng.choice(AFTER)
        self.state = {}

    def _write(self, name, files, folder, server):
        is_compressed, is_remote = self.rng.random() < 0.5, self.rng.random() < 0.25
        for number, records in enumerate(files):
            data = "".join(json.dumps(record) + "\n" for record in records).encode()
            file = f"{name}-{number:02}.jsonl" + ".gz" * is_compressed
            server.files[file] = data = gzip.compress(data, 0, mtime=0) if is_compressed else data
            (folder / file).write_bytes(data)
        names = sorted(file for file in server.files if file.startswith(name))
        return [f"{server.url if is_remote else folder}/{file}" for file in names]

    def weights(self, names):
        return {name: self.rng.randint(1, 4) for name in self.rng.sample(names, len(names))}

    def leg(self, weights, steps):
        """Go on from the last state, on some number of ranks. A step has an item of each part."""
        ranks, tokens, saved = self.rng.choice([1, 2, 4]), [], {}
        mixture = mix({name: self.inputs[name] for name in weights}, weights, cost=len)
        for rank in range(ranks):
            pipe = self.after(mixture).shard(ranks, rank, parts=PARTS)
            with pipe.batch(PARTS // ranks, collate=list).loader() as loader:
                loader.load_state_dict(json.loads(json.dumps(self.state)))
                loader.set_epoch(0)
                tokens += (t for batch in islice(loader, steps) for item in batch for t in item)
                saved |= loader.state_dict()
        self.state = saved
        return tokens


@pytest.fixture
def server():
    with Server({}).running() as server:
        yield server


@pytest.mark.parametrize("seed", range(8))
def test_each_pass_of_each_input_gives_each_token_once(seed, tmp_path, server):
    job = Job(seed, tmp_path, server, passes=2)
    first, leaving, joining = job.rng.sample(NAMES, 3)
    found = job.leg(job.weights([first, leaving]), job.rng.randint(1, 9))
    found += job.leg(job.weights([first, joining]) | {leaving: job.rng.randint(0, 2)}, 5)
    found += job.leg(job.weights([first, joining]), None)
    counts = Counter(token for token in found if corpus_of(token) != leaving)
    assert counts == Counter(2 * (job.tokens[first] + job.tokens[joining]))
    assert max(Counter(found).values()) == 2


@pytest.mark.parametrize("seed", range(100, 103))
def test_shares_are_true_and_all_records_of_a_corpus_weigh_the_same(seed, tmp_path, server):
    job = Job(seed, tmp_path, server, passes=None)
    found = job.leg(job.weights(NAMES), job.rng.randint(1, 30))
    weights = job.weights(NAMES)
    found += job.leg(weights, 15)  # what later stages held was chosen by the old weights
    later = job.leg(weights, 400) + job.leg(weights, 400)
    shares, counts = Counter(map(corpus_of, later)), Counter(found + later)
    for name, weight in weights.items():
        assert shares[name] / len(later) == pytest.approx(weight / sum(weights.values()), abs=0.01)
        times = [counts[token] for token in job.tokens[name]]
        assert max(times) - min(times) <= 4  # the parts are at different places in their passes
