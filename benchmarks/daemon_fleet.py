"""100 sites on ten synthetic locations, on the wall clock: how long until every file is out."""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from daemon_memory import family_usage
from measure import VOLTBID
from voltbid.data.synthetic import synthetic_market, tidy_csv

LOCATIONS, SITES_EACH, START_UP_S, REAL_TIME_CYCLES = 10, 10, 30, 3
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


def run(stage: str, strategy: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        sites, out = write_fleet(Path(scratch), stage, strategy), Path(scratch, "out")
        wanted = len(sites) * (1 if stage == "day-ahead" else REAL_TIME_CYCLES + 1)
        with subprocess.Popen(
            [VOLTBID, "daemon", *sites, "--out", out], stderr=subprocess.PIPE, text=True
        ) as daemon:
            lines = (json.loads(line) for line in daemon.stderr or () if line.startswith("{"))
            written = (each for each in lines if each["event"] == "bids written")
            last_at = {}
            for _, line in zip(range(wanted), written, strict=False):
                last_at[line["gate"]] = datetime.fromisoformat(line["time"]).timestamp()
            memory_mb, cpu_s = family_usage(daemon.pid)
            daemon.terminate()
            daemon.communicate()
        with closing(sqlite3.connect(out / "voltbid.db")) as database:
            outcomes = database.execute(
                "SELECT count(*), status, strategy FROM cycles GROUP BY status, strategy"
            ).fetchall()
    margin_s = 1800 if stage == "day-ahead" else 60
    for gate, at in list(last_at.items())[: wanted // len(sites)]:
        took_s = at - (datetime.fromisoformat(gate).timestamp() - margin_s)
        print(f"{stage} gate {gate}: the last file was out {took_s:.1f} s after it fell due")
    print(f"{outcomes}; {cpu_s:.0f} s of CPU with start-up; {memory_mb:,.0f} MB", flush=True)


if __name__ == "__main__":
    stages = sys.argv[1:2] or ("day-ahead", "real-time")
    for each in stages:
        run(each, "\n".join(sys.argv[2:]) or 'name = "schedule"\nreal_time = "trade"')
