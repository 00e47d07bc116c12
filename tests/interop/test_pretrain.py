"""The pretraining example is killed on two ranks, and goes on with three and other weights."""

import json
from collections import Counter
from itertools import pairwise
from statistics import mean

import huggingface_hub.constants
import pytest

from asyncpipe import read_jsonl
from docs.examples import pretrain
from docs.examples.pretrain import END_OF_TEXT, PARTS

from ..storage.server import Server
from .pretrain_rank import LOGGED, segments_of
from .torchrun import torchrun

SAVED, KILLED, STEPS = 10, 13, 22


def steps_of(folder, ranks):
    """For each step, the mean loss and the row of each part."""
    notes = [(folder / f"rank-{n}-of-{ranks}.jsonl").read_text().splitlines() for n in range(ranks)]
    for lines in zip(*notes, strict=True):
        noted = [json.loads(line) for line in lines]
        rows = [noted[part % ranks]["rows"][part // ranks] for part in range(PARTS)]
        yield {"loss": mean(each["loss"] for each in noted), "rows": rows}


def tokens_of(name, rows):
    return [token for row in rows for source, ids in row if source == name for token in ids]


def counts_of(steps):
    rows = [row for step in steps for row in step["rows"]]
    return {name: len(tokens_of(name, rows)) for name in ("code", "prose")}


def whole_documents(tokens):
    ends = [place + 1 for place, token in enumerate(tokens) if token == END_OF_TEXT]
    return [tuple(tokens[start : end - 1]) for start, end in pairwise([0, *ends])]


@pytest.fixture(scope="module")
def tokenizer():
    """The ranks are offline, and find it in the cache.

    A download leaves its progress bar's thread behind, so it comes before the check for leaks.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(huggingface_hub.constants, "HF_HUB_DISABLE_TELEMETRY", True)
        return pretrain.load_tokenizer()


def test_no_token_is_lost_or_repeated_and_the_shares_follow_the_weights(tmp_path, tokenizer):
    def run(ranks, last_step, *options):
        arguments = last_step, "run", *options, f"--steps={STEPS}", f"--save-every={SAVED}"
        return torchrun(ranks, "tests.interop.pretrain_rank", *arguments, cwd=tmp_path)

    status, output = run(2, KILLED)
    assert status != 0
    assert "SIGKILL" in output, output
    folder = tmp_path / "run" / "corpora"
    corpora = {"prose": "prose-{0..3}.jsonl", "code": "code.jsonl"}
    server = Server({file.name: file.read_bytes() for file in folder.iterdir()})
    with server.running():
        remote = [f"--corpus={name}={server.url}/{files}" for name, files in corpora.items()]
        status, later_output = run(3, 0, *reversed(remote), "--weight=code=9")
    assert status == 0, later_output
    assert f"starting after step {SAVED}, on 3 ranks" in later_output
    logged = {line for line in (output + later_output).splitlines() if line.startswith(LOGGED)}
    assert logged == {f"{LOGGED}the mixture resumes with changes: 'code' has weight 9 for 1"}

    before, after = list(steps_of(tmp_path, 2)), list(steps_of(tmp_path, 3))
    assert (len(before), len(after)) == (KILLED, STEPS - SAVED)
    steps = before[:SAVED] + after  # the model has forgotten the others

    # Of each corpus, each part has given the first tokens that an unbroken run would have given.
    local = {name: folder / files for name, files in corpora.items()}
    unbroken = pretrain.rows(local, {}, tokenizer, 1, 0).batch(PARTS).take(4 * STEPS)
    expected = [segments_of(batch) for batch in unbroken]
    for name, files in local.items():
        documents = Counter()
        for part in range(PARTS):
            trained = tokens_of(name, [step["rows"][part] for step in steps])
            assert trained == tokens_of(name, [rows[part] for rows in expected])[: len(trained)]
            documents.update(whole_documents(trained))
        texts = (record["text"] for record in read_jsonl(files))
        assert Counter() < documents <= Counter(tuple(tokenizer.encode(each).ids) for each in texts)

    # The documents are long beside so few rows, so the shares are rough.
    for log, period, share in (output, before[:SAVED], 0.5), (later_output, after[:SAVED], 0.9):
        counts = counts_of(period)
        assert "tokens:  code {code}  prose {prose}\n".format(**counts) in log
        assert counts["code"] / sum(counts.values()) == pytest.approx(share, abs=0.15)

    losses = [step["loss"] for step in steps]
    assert losses[SAVED] < losses[0] - 1  # so the model came back with the data
    assert mean(losses[-3:]) < mean(losses[SAVED - 3 : SAVED])
