"""The optimizers on meshes of several devices."""

import subprocess
import sys
from pathlib import Path


def test_state_follows_the_parameters_and_entrywise_steps_need_no_collective():
    command = [sys.executable, "-m", "tests.optimizers.on_devices"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
