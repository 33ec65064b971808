import subprocess
import sys
from pathlib import Path

SOAK = Path(__file__).parents[3] / "benchmarks" / "daemon_soak.py"


def test_a_live_day_with_every_kind_of_trouble_and_three_kills():
    command = [sys.executable, SOAK, "--days", "1", "--kills", "3"]
    soak = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
    assert soak.returncode == 0, soak.stdout + soak.stderr
    assert "3 kills" in soak.stdout
