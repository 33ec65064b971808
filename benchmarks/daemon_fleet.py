"""100 sites on ten synthetic locations, on the wall clock: how long until every file is out.

The daemon is started once to make its fits, and is then killed and started again shortly before
a cycle falls due. Real-time gates come every five minutes, and new prices just before each cycle.
"""

import argparse
import json
import os
import queue
import sqlite3
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from daemon_memory import family_usage
from measure import VOLTBID
from voltbid.data.synthetic import synthetic_market
from voltbid.output import csv_bytes

LOCATIONS, SITES, STEP_S, MARGIN_S = 10, 100, 300, 60
SITE = """
[market]
name = "ercot"
timezone = "{zone}"
day_ahead_gate = "{gate:%T}"
day_ahead_results = "20:00"
real_time_minutes = 5
real_time_bid_minutes = 5
real_time_gate_minutes = 0
[data]
day_ahead_prices = "{location}/day-ahead.csv"
real_time_prices = "{location}/real-time"
[[storage]]
name = "BESS1"
power_mw = {power_mw}
energy_mwh = {energy_mwh}
charge_efficiency = 0.9
discharge_efficiency = 0.9
wear_cost = 10
[strategy]
name = "{strategy}"
"""


class Fleet:
    def __init__(self, folder: Path, strategy: str, durations: int) -> None:
        self.folder, self._strategy, self._durations = folder, strategy, durations
        self._zone = f"Etc/GMT{datetime.now(UTC).hour - 12:+}"
        today, self._prices = datetime.now(ZoneInfo(self._zone)).date(), []
        self._old_until = pd.Timestamp(today, tz=self._zone)
        for n in range(LOCATIONS):
            tables = synthetic_market(today - timedelta(365), today + timedelta(1), self._zone, n)
            self._prices.append(prices := tables["real-time"].resample("5min").ffill())
            self._write(f"{n}/day-ahead.csv", tables["day-ahead"])
            self._write(f"{n}/real-time/past.csv", prices[prices.index < self._old_until])
        self.publish_prices()

    def publish_prices(self) -> None:
        until = pd.Timestamp.now(UTC).floor("5min")
        for n, prices in enumerate(self._prices):
            today = prices[(prices.index >= self._old_until) & (prices.index < until)]
            self._write(f"{n}/real-time/today.csv", today)

    def write_sites(self, day_ahead_due: float) -> list[Path]:
        gate = datetime.fromtimestamp(day_ahead_due + 1800, ZoneInfo(self._zone))
        paths = [self.folder / f"site-{n:03}.toml" for n in range(SITES)]
        for n, path in enumerate(paths):
            hours = 2 + n // LOCATIONS % self._durations / 2
            size = {"power_mw": 25 + n, "energy_mwh": (25 + n) * hours}
            names = {"zone": self._zone, "location": n % LOCATIONS, "strategy": self._strategy}
            path.write_text(SITE.format(gate=gate, **size, **names))
        return paths

    def _write(self, name: str, table: pd.DataFrame) -> None:
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (partial := path.with_suffix(".part")).write_bytes(csv_bytes(table))
        os.utime(partial, (time.time() - 99,) * 2)
        partial.rename(path)


class Daemon:
    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.pid, self.peak_mb = process.pid, 0.0
        self._events: dict[str, queue.SimpleQueue[Any]] = {}
        threading.Thread(target=self._read, args=(process,), daemon=True).start()

    def wait_for_all(self, event: str, after: float = 0) -> float:
        """When the last site logged ``event``."""
        seen: dict[str, float] = {}
        while len(seen) < SITES:
            line = self._events.setdefault(event, queue.SimpleQueue()).get(timeout=1800)
            if (at := datetime.fromisoformat(line["time"]).timestamp()) >= after:
                seen.setdefault(line["site"], at)
        return max(seen.values())

    def cpu_s(self) -> float:
        memory_mb, cpu_s = family_usage(self.pid)
        self.peak_mb = max(self.peak_mb, memory_mb)
        return cpu_s

    def _read(self, process: subprocess.Popen[str]) -> None:
        for line in (json.loads(text) for text in process.stderr or () if text.startswith("{")):
            name = " ".join(filter(None, (line["event"], line.get("stage"))))
            self._events.setdefault(name, queue.SimpleQueue()).put(line)


@contextmanager
def running(sites: list[Path], folder: Path) -> Iterator[Daemon]:
    command = [VOLTBID, "daemon", *sites, "--out", folder / "out"]
    environment = os.environ | {"VOLTBID_CACHE": str(folder / "cache")}
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment)
    try:
        yield Daemon(process)
    finally:
        process.kill()
        process.wait()


def sleep_until(instant: float) -> None:
    time.sleep(max(instant - time.time(), 0))


def time_cycle(daemon: Daemon, stage: str, due_at: float) -> None:
    sleep_until(due_at - 0.5)
    before_s = daemon.cpu_s()
    took_s = daemon.wait_for_all(f"bids written {stage}", due_at) - due_at
    spent_s = daemon.cpu_s() - before_s
    print(
        f"{stage}: all out {took_s:.1f} s after they fell due; {spent_s:.1f} s of CPU", flush=True
    )


def run(fleet: Fleet, lead_s: float, gates: int) -> None:
    started = time.time()
    with running(fleet.write_sites(started + 4 * 3600), fleet.folder) as daemon:
        took_s = daemon.wait_for_all("fits made") - started
        print(f"first start: ready in {took_s:.0f} s; {daemon.cpu_s():.0f} s of CPU", flush=True)
    first = (time.time() + lead_s + MARGIN_S) // STEP_S * STEP_S + STEP_S - MARGIN_S
    due = [first + n * STEP_S for n in range(gates)]
    sites = fleet.write_sites(day_ahead_due := due[-1] + MARGIN_S)
    sleep_until(first - lead_s)
    with running(sites, fleet.folder) as daemon:
        for due_at in due:
            sleep_until(due_at - 1)
            fleet.publish_prices()
            time_cycle(daemon, "real-time", due_at)
        ready_s = daemon.wait_for_all("fits made") - first + lead_s
        print(f"restart: ready in {ready_s:.0f} s; at most {daemon.peak_mb:,.0f} MB", flush=True)
        time_cycle(daemon, "day-ahead", day_ahead_due)
        print(f"with the day-ahead cycle: at most {daemon.peak_mb:,.0f} MB")
    with closing(sqlite3.connect(fleet.folder / "out/voltbid.db")) as database:
        outcomes = "SELECT stage, count(*), status, strategy FROM cycles WHERE gate_at >= ? "
        for outcome in database.execute(outcomes + "GROUP BY gate_at, 1, 3, 4", (first,)):
            print(*outcome)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strategy", default="stacked")
    parser.add_argument("--durations", type=int, default=2, help="Kinds of battery a location has.")
    parser.add_argument("--lead-s", type=float, default=60, help="From the restart to the cycle.")
    parser.add_argument("--gates", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="Work in this folder, and leave it.")
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        place = chosen.keep or Path(scratch)
        run(Fleet(place, chosen.strategy, chosen.durations), chosen.lead_s, chosen.gates)
