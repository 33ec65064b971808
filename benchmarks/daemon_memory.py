"""The memory of the daemon and its workers over a 90-day replay. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import VOLTBID, site_file

PERIOD, DAYS = "2024-01-01..2024-03-30", 90
TRADING = ("--set", "strategy.name=schedule", "--set", "strategy.real_time=trade")


def family_usage(pid: int) -> tuple[float, float]:
    """MB and CPU seconds of a process and its descendants. Shared pages count once."""
    process = Path(f"/proc/{pid}")
    memory_mb = int((process / "smaps_rollup").read_text().split("Pss:")[1].split()[0]) / 1024
    ticks = (process / "stat").read_text().rpartition(")")[2].split()[11:15]
    cpu_s = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
    for children in process.glob("task/*/children"):
        for child_mb, child_s in map(family_usage, map(int, children.read_text().split())):
            memory_mb, cpu_s = memory_mb + child_mb, cpu_s + child_s
    return memory_mb, cpu_s


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        command = [VOLTBID, "daemon", site_file("ercot-houston"), "--out", out, "--replay", PERIOD]
        with subprocess.Popen([*command, *(sys.argv[1:] or TRADING)]) as daemon:
            for day in (1, *range(10, DAYS, 10), DAYS - 1):
                while len(list(Path(out).glob("*/*/ledger.csv"))) < day and daemon.poll() is None:
                    time.sleep(0.2)
                memory_mb, cpu_s = family_usage(daemon.pid)
                print(f"day {day}: {memory_mb:.0f} MB, {cpu_s:.0f} s of CPU", flush=True)
        print(f"database: {Path(out, 'voltbid.db').stat().st_size / 2**20:.0f} MB")
