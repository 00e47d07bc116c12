"""The reinforcement learning example learns from each prompt once, however it is stopped."""

import json
import re
import signal
import subprocess
import sys

from .test_queue_examples import EXAMPLES

# It runs the example, logs each verdict of the filter and each step, and signals itself in a step.
WATCHED = """if True:
    import asyncio, json, os, sys, time
    from pathlib import Path

    import rollouts

    path, log, stop_at, number = Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:])
    log = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    judge, train = rollouts.is_informative, rollouts.train_step

    def note(*event):
        os.write(log, json.dumps(event).encode() + b"\\n")

    def is_informative(rollout):
        note("verdict", rollout.prompt, is_kept := bool(judge(rollout)))
        return is_kept

    def train_step(policy, batch):
        time.sleep(0.01)  # slower than most rollouts, so that they would pile up
        note("step", policy.step, [[rollout.prompt, rollout.step] for rollout in batch])
        if policy.step == stop_at:
            os.kill(os.getpid(), number)
        return train(policy, batch)

    rollouts.is_informative, rollouts.train_step = is_informative, train_step
    asyncio.run(rollouts.main(path))
"""


def test_no_prompt_is_lost_or_trained_on_twice_and_the_policy_learns(tmp_path):
    checkpoint, log = tmp_path / "checkpoint.json", tmp_path / "log"

    def train(stop_at=-1, number=0):
        arguments = [checkpoint, log, str(stop_at), str(int(number))]
        command = [sys.executable, "-B", "-W", "error", "-c", WATCHED, *arguments]
        done = subprocess.run(command, cwd=EXAMPLES, capture_output=True, text=True, check=False)
        assert done.stderr == ""
        assert done.returncode == (-number if number == signal.SIGKILL else 0)
        found = re.findall(r"at step (\d+), with accuracy ([\d.]+)%", done.stdout)
        return [(int(step), float(accuracy)) for step, accuracy in found]

    killed = [train(stop_at, signal.SIGKILL)[0] for stop_at in (7, 10, 19)]
    drained_from, drained_to = train(22, signal.SIGTERM)
    resumed_from, (steps, accuracy) = train()
    assert [step for step, _ in [*killed, drained_from]] == [0, 5, 10, 15]
    assert resumed_from == drained_to
    assert 22 < drained_to[0] < steps
    assert killed[0][1] < 50
    assert accuracy > 85

    # What is done again after a kill replaces what the kill has undone.
    latest = {"verdict": {}, "step": {}}
    for kind, key, value in map(json.loads, log.read_text().splitlines()):
        latest[kind][key] = value
    verdicts, batches = latest["verdict"], latest["step"]
    assert sorted(verdicts) == list(range(1500))
    assert sorted(batches) == list(range(steps))
    trained = sorted(prompt for batch in batches.values() for prompt, _ in batch)
    assert trained == sorted(prompt for prompt, is_kept in verdicts.items() if is_kept)
    assert len(trained) < len(verdicts)
    assert 0 < max(step - born for step, batch in batches.items() for _, born in batch) <= 8
