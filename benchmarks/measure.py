"""What the benchmarks share: where the real data is, and timing a whole process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

# Timings are of cold runs.
os.environ.setdefault("VOLTBID_CACHE", "off")
# An installed package has its bytecode, so a checkout may keep its own.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
VOLTBID = Path(sys.executable).with_name("voltbid")
# The papers set no limit on a spike's loss, and know each price as its interval ends.
PAPERS_TERMS = {"limits.max_stress_loss": float("inf"), "market.real_time_delay_minutes": 0}


class Measurement(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float
    output: str

    def __str__(self) -> str:
        return f"{self.wall_s:.1f} s ({self.cpu_s:.1f} s of CPU), {self.peak_mb:,.0f} MB"


def data_folder() -> Path:
    folder = os.environ.get("VOLTBID_TEST_DATA")
    if not folder:
        sys.exit("Set VOLTBID_TEST_DATA to the folder of real data; see docs/development.md.")
    return Path(folder).resolve()


def site_file(name: str) -> Path:
    return data_folder().parent / "sites" / f"{name}.toml"


def measure(*command: object) -> Measurement:
    """Run a command to its end, start-up included."""
    started = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    cpu_s = usage.ru_utime + usage.ru_stime
    return Measurement(time.perf_counter() - started, cpu_s, usage.ru_maxrss / 1024, output)


def measure_backtest(
    site: str, year: int, strategy: str, more: Sequence[str] = ()
) -> tuple[Measurement, dict[str, Any]]:
    """A calendar year through the command line, and its ``summary.json``."""
    period = ("--from", f"{year}-01-01", "--to", f"{year}-12-31")
    with tempfile.TemporaryDirectory() as out:
        arguments = (site_file(site), *period, "--strategy", strategy, *more, "--out", out)
        measured = measure(VOLTBID, "backtest", *arguments)
        return measured, json.loads(Path(out, "summary.json").read_text())
