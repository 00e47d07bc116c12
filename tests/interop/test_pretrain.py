"""The pretraining example is killed on two ranks, and goes on with three."""

import json
import math
from collections import Counter
from statistics import mean

import huggingface_hub.constants
import pytest

from asyncpipe import read_jsonl
from docs.examples import pretrain
from docs.examples.pretrain import BATCH_SIZE, PARTS

from ..storage.server import Server
from .torchrun import torchrun

SAVED, KILLED, STEPS = 10, 13, 22


def steps_of(folder, ranks):
    """For each step, what each rank noted."""
    notes = [(folder / f"rank-{n}-of-{ranks}.jsonl").read_text().splitlines() for n in range(ranks)]
    return [[json.loads(line) for line in step] for step in zip(*notes, strict=True)]


def first_pass(part, texts, tokenizer):
    """Return a part's rows up to where it repeats, having checked that they hold its texts."""
    documents = [tokenizer.encode(text).ids for text in texts if len(text) >= 40]
    tokens = Counter(token for ids in documents for token in (*ids, pretrain.END_OF_TEXT))
    rows = list(part.take(math.ceil(tokens.total() / pretrain.LENGTH)))
    assert tokens == Counter(
        token for row in rows for token in row["tokens"][row["segment_ids"] > 0].tolist()
    )
    return [tuple(row["tokens"].tolist()) for row in rows]


@pytest.fixture(scope="module")
def tokenizer():
    """The ranks are offline, and find it in the cache.

    A download leaves its progress bar's thread behind, so it comes before the check for leaks.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
        return pretrain.load_tokenizer()


def test_no_token_is_lost_or_repeated_and_the_loss_falls(tmp_path, tokenizer):
    def run(ranks, last_step, *corpus):
        arguments = last_step, "run", *corpus, f"--steps={STEPS}", f"--save-every={SAVED}"
        return torchrun(ranks, "tests.interop.pretrain_rank", *arguments, cwd=tmp_path)

    status, output = run(2, KILLED)
    assert status != 0
    assert "SIGKILL" in output, output
    files = sorted(tmp_path.glob("run/corpus/*"))
    server = Server({file.name: file.read_bytes() for file in files})
    with server.running():
        status, output = run(3, 0, f"{server.url}/reference-{{0..3}}.jsonl")
    assert status == 0, output
    assert f"starting after step {SAVED}, on 3 ranks" in output

    before, after = steps_of(tmp_path, 2), steps_of(tmp_path, 3)
    assert (len(before), len(after)) == (KILLED, STEPS - SAVED)
    steps = before[:SAVED] + after  # the model has forgotten the others
    trained = Counter(tuple(row) for step in steps for noted in step for row in noted["rows"])

    # They are the first rows of each part: a rank had six parts, then four, and took them in turn.
    expected, texts = Counter(), []
    for number in range(PARTS):
        records = read_jsonl(files, shuffle_files=True, seed=0).shard(PARTS, number, parts=PARTS)
        own = [record["text"] for record in records]
        rows = first_pass(pretrain.rows(files, tokenizer, PARTS, number), own, tokenizer)
        count = len(range(number // 2, SAVED * BATCH_SIZE, 6)) + (STEPS - SAVED) * BATCH_SIZE // 4
        expected.update(rows[:count])
        texts += own
    assert trained == expected
    assert Counter(texts) == Counter(record["text"] for record in read_jsonl(files))

    losses = [mean(noted["loss"] for noted in step) for step in steps]
    assert losses[SAVED] < losses[0] - 1  # so the model came back with the data
    assert mean(losses[-3:]) < mean(losses[SAVED - 3 : SAVED])
