import os
import subprocess
import sys
from pathlib import Path

SOAK = Path(__file__).parents[3] / "benchmarks" / "daemon_soak.py"


def test_a_live_day_with_every_kind_of_trouble_and_three_kills():
    command = [sys.executable, SOAK, "--days", "1", "--kills", "3"]
    # A kill loses nothing that the system has been given, so no time need go on a real disk.
    env = os.environ | ({"TMPDIR": "/dev/shm"} if os.access("/dev/shm", os.W_OK) else {})
    soak = subprocess.run(
        command, capture_output=True, text=True, timeout=900, check=False, env=env
    )
    assert soak.returncode == 0, soak.stdout + soak.stderr
    assert "3 kills" in soak.stdout
