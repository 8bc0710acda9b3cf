"""The library on a simulated device, which refuses what CUDA or MPS would. It is still no GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.long
@pytest.mark.parametrize("like", ["cuda", "mps"])
def test_every_module_and_command_runs_on_it(like):
    scenarios = Path(__file__).with_name("scenarios.py")
    command = [sys.executable, "-m", "pytest", "-q", "-rfs", "--tb=short", scenarios]
    result = subprocess.run(command, env=os.environ | {"SIM": like}, capture_output=True, text=True)
    if "cannot simulate it" in result.stdout:
        pytest.skip(result.stdout.partition("SKIPPED")[2])
    assert result.returncode == 0, result.stdout[-5000:]
