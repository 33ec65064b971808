"""100 sites on ten synthetic locations, on the wall clock: how long until every file is out."""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from daemon_memory import family_usage
from measure import VOLTBID
from voltbid.data.synthetic import synthetic_market, tidy_csv

LOCATIONS, SITES_EACH, START_UP_S, REAL_TIME_CYCLES = 10, 10, 30, 3
LONGEST_S = 330
SITE = """
[market]
name = "ercot"
timezone = "{zone}"
day_ahead_gate = "{gate:%T}"
day_ahead_results = "18:00"
real_time_minutes = {minutes}
real_time_bid_minutes = {minutes}
real_time_gate_minutes = {lead}
[data]
day_ahead_prices = "{location}-day-ahead.csv"
real_time_prices = "{location}-real-time.csv"
[[storage]]
name = "BESS1"
power_mw = {power_mw}
energy_mwh = 100
charge_efficiency = 0.9
discharge_efficiency = 0.9
wear_cost = 10
[strategy]
{strategy}
"""


def write_fleet(folder: Path, stage: str, strategy: str) -> list[Path]:
    """Only ``stage`` falls due. Real-time gates come each minute, to keep the wait short."""
    zone = f"Etc/GMT{datetime.now(UTC).hour - 12:+}"
    today, paths = datetime.now(ZoneInfo(zone)).date(), []
    for location in range(LOCATIONS):
        tables = synthetic_market(today - timedelta(365), today + timedelta(1), zone, location)
        for name in ("day-ahead", "real-time"):
            (path := folder / f"{location}-{name}.csv").write_bytes(tidy_csv(tables[name]))
            os.utime(path, (0, 0))
    now, is_day_ahead = datetime.now(ZoneInfo(zone)), stage == "day-ahead"
    gate = now + timedelta(seconds=1800 + START_UP_S if is_day_ahead else 7200)
    timing = {"zone": zone, "gate": gate, "minutes": 60 if is_day_ahead else 1}
    timing["lead"] = (30 - now.minute) % 60 if is_day_ahead else 0
    for n in range(LOCATIONS * SITES_EACH):
        own = {"location": n % LOCATIONS, "power_mw": 25 + n, "strategy": strategy}
        paths.append(folder / f"site-{n:03}.toml")
        paths[-1].write_text(SITE.format(**timing, **own))
    return paths


def watch(daemon: subprocess.Popen[str], stage: str) -> None:
    """Print each gate as its last file comes out."""
    margin_s, gates_left = (1800, 1) if stage == "day-ahead" else (60, REAL_TIME_CYCLES)
    written, spent_s = Counter[str](), 0.0
    for line in (json.loads(text) for text in daemon.stderr or () if text.startswith("{")):
        if line["event"] == "bids written":
            written[line["gate"]] += 1
            if written[line["gate"]] < LOCATIONS * SITES_EACH:
                continue
            early = datetime.fromisoformat(line["gate"]) - datetime.fromisoformat(line["time"])
            memory_mb, cpu_s = family_usage(daemon.pid)
            print(
                f"{stage}: all out {margin_s - early.total_seconds():.1f} s after they fell due; "
                f"{cpu_s - spent_s:.1f} s of CPU since the last; {memory_mb:,.0f} MB",
                flush=True,
            )
            spent_s, gates_left = cpu_s, gates_left - 1
            if not gates_left:
                return


def run(stage: str, strategy: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        sites, out = write_fleet(Path(scratch), stage, strategy), Path(scratch, "out")
        if stage == "real-time":
            time.sleep(60 - time.time() % 60)
        command = [VOLTBID, "daemon", *sites, "--out", out]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as daemon:
            patience = threading.Timer(LONGEST_S, daemon.terminate)
            patience.start()
            try:
                watch(daemon, stage)
            finally:
                patience.cancel()
                daemon.terminate()
                daemon.communicate()
        with closing(sqlite3.connect(out / "voltbid.db")) as database:
            for outcome in database.execute(
                "SELECT gate_at, count(*), status, strategy FROM cycles GROUP BY 1, 3, 4"
            ):
                print(*outcome)


if __name__ == "__main__":
    stages = sys.argv[1:2] or ("day-ahead", "real-time")
    for each in stages:
        run(each, "\n".join(sys.argv[2:]) or 'name = "schedule"')
