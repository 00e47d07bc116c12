"""The training examples, run as a user would."""

import re
import subprocess
import sys

from .test_queue_examples import EXAMPLES


def command(name, *args):
    return [sys.executable, "-W", "error", EXAMPLES / name, *args]


def test_the_digits_are_learned(tmp_path):
    output = subprocess.check_output(command("train_digits.py"), cwd=tmp_path, text=True)
    assert "epoch 10/10" in output
    assert float(re.search(r"360 held-out digits: ([\d.]+)%", output)[1]) >= 90


def test_a_killed_training_ends_with_the_same_weights(tmp_path):
    unbroken = subprocess.check_output(command("resume_digits.py", tmp_path / "a"), text=True)
    training = command("resume_digits.py", tmp_path / "b")
    for _ in range(3):
        with subprocess.Popen(training, stdout=subprocess.PIPE, text=True) as process:
            for _ in range(4):
                process.stdout.readline()
            process.kill()
    resumed = subprocess.check_output(training, text=True).splitlines()
    assert resumed[0] != "starting at step 0"
    assert resumed[-1] == unbroken.splitlines()[-1]


def test_the_fixture_recipe(tmp_path):
    pytest = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider"]
    output = subprocess.check_output([*pytest, EXAMPLES / "pytest_fixture.py"], cwd=tmp_path)
    assert b"1 passed" in output
