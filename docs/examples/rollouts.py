"""Asynchronous reinforcement learning: rollouts go on while the policy trains, through any kill.

    python rollouts.py checkpoint.json

The policy is a linear model that picks one of four answers to a prompt, and learns from rewards
alone. Most rollouts take milliseconds and a few take a hundred times as long, so they are trained
on in the order in which they finish.

Run the same command to go on after any stop. The final policy has been trained once on each prompt
that the filter kept. A kill costs the steps since the last checkpoint; SIGTERM costs nothing.
"""

import asyncio
import json
import os
import random
import signal
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import asyncpipe

PROMPTS, HELD_OUT, FEATURES, ANSWERS = 1500, 500, 8, 4
GROUP = 8  # answers that a rollout samples for its prompt
BATCH = 16
IN_FLIGHT = 4 * BATCH
MAX_LAG = 4  # training steps that may pass during a rollout
# A finished rollout has fewer than IN_FLIGHT others ahead of it, which bounds its wait for a step.
MAX_STALENESS = MAX_LAG + IN_FLIGHT // BATCH

task = np.random.default_rng(0)
QUESTIONS = task.normal(size=(PROMPTS + HELD_OUT, FEATURES))
SOLUTIONS = (QUESTIONS @ task.normal(size=(FEATURES, ANSWERS))).argmax(axis=1)


class Policy(NamedTuple):
    step: int
    weights: np.ndarray

    def probabilities(self, prompt):
        logits = QUESTIONS[prompt] @ self.weights
        odds = np.exp(logits - logits.max())
        return odds / odds.sum()

    def accuracy(self):
        answers = (QUESTIONS[PROMPTS:] @ self.weights).argmax(axis=1)
        return np.mean(answers == SOLUTIONS[PROMPTS:])


class Rollout(NamedTuple):
    prompt: int
    step: int  # of the policy that answered
    answers: np.ndarray
    probabilities: np.ndarray  # of those answers, under that policy
    rewards: np.ndarray


async def generate(policy, prompt):
    """Stands in for an inference server and a grader, whose times have a heavy tail."""
    await asyncio.sleep(min(0.003 * random.paretovariate(1.2), 0.5))
    probabilities = policy.probabilities(prompt)
    answers = np.random.default_rng().choice(ANSWERS, GROUP, p=probabilities)
    rewards = (answers == SOLUTIONS[prompt]).astype(float)
    return Rollout(prompt, policy.step, answers, probabilities[answers], rewards)


def is_informative(rollout):
    """If all the answers got the same reward, there is no gradient."""
    return rollout.rewards.min() < rollout.rewards.max()


def train_step(policy, batch):
    """Follow the policy gradient, with capped importance weights for the older policies."""
    gradient = np.zeros_like(policy.weights)
    for rollout in batch:
        now = policy.probabilities(rollout.prompt)
        importance = np.minimum(now[rollout.answers] / rollout.probabilities, 2)
        advantages = importance * (rollout.rewards - rollout.rewards.mean())
        towards = advantages @ (np.eye(ANSWERS)[rollout.answers] - now)
        gradient += np.outer(QUESTIONS[rollout.prompt], towards)
    return Policy(policy.step + 1, policy.weights + 2 * gradient / (BATCH * GROUP))


def save(path, policy, state):
    """Write the policy and the run's state together, and all or nothing."""
    with open(draft := f"{path}.part", "w") as file:
        json.dump({"step": policy.step, "weights": policy.weights.tolist(), "run": state}, file)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, path)


def load(path):
    if not path.exists():
        return Policy(0, np.zeros((FEATURES, ANSWERS))), None
    saved = json.loads(path.read_text())
    return Policy(saved["step"], np.array(saved["weights"])), saved["run"]


async def main(path):
    policy, state = load(path)
    print(f"starting at step {policy.step}, with accuracy {policy.accuracy():.1%}", flush=True)

    async def roll_out(prompt):
        while True:  # a straggler begins again, with the latest policy
            rollout = await generate(policy, prompt)
            if policy.step - rollout.step <= MAX_LAG:
                return rollout

    batches = (
        asyncpipe.source(range(PROMPTS))
        .shuffle(seed=0)
        .max_in_flight(IN_FLIGHT)  # or rollouts would grow old in the queues before a slow step
        .map(roll_out, concurrency=IN_FLIGHT, ordered=False)
        .filter(is_informative)
        .batch(BATCH, collate=list)
    )
    async with batches.open(state=state) as run:
        signal.signal(signal.SIGTERM, lambda *_: run.drain(advance=True))
        async for batch in run:
            staleness = policy.step - min(rollout.step for rollout in batch)
            policy = await asyncio.to_thread(train_step, policy, batch)
            if policy.step % 5 == 0:
                await asyncio.to_thread(save, path, policy, run.state_dict())
                print(
                    f"step {policy.step:3}  accuracy {policy.accuracy():.1%}  "
                    f"staleness {staleness} (at most {MAX_STALENESS})",
                    flush=True,
                )
        await asyncio.to_thread(save, path, policy, run.state_dict())
    print(f"stopped at step {policy.step}, with accuracy {policy.accuracy():.1%}")


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1] if len(sys.argv) > 1 else "checkpoint.json")))
