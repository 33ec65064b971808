"""100 live ERCOT sites at a real-time gate: how long until ERCOT's mock has accepted every bid.

The sites are synthetic, on ten locations, and sell energy and reserves. Each job runs in a thread
of its own, as at a poll of the daemon, on a clock that is set forward to each gate. The time covers
deciding, writing, signing, mutual TLS and asking for the verdicts. The mock runs in a process of
its own, on the same cores, and verifies every signature.
"""

import argparse
import logging
import multiprocessing
import os
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path
from typing import Any

from daemon_memory import family_usage
from voltbid.daemon.fleet import open_fleet
from voltbid.daemon.rehearsal import post_readings, rehearsal
from voltbid.daemon.site_files import SiteFile

DAY, LOCATIONS = date(2026, 3, 5), 10
ACCEPTED = "SELECT count(*) FROM deliveries WHERE stage = 'real-time' AND state = 'accepted'"


def serve(folder: Path, offset_s: Any, connection: Any) -> None:
    days = date(2026, 1, 1), date(2026, 3, 9)
    with rehearsal("ercot", folder, *days, lambda: time.time() + offset_s.value) as staged:
        staged.mocks["ercot"].price("day-ahead", "energy", 1772700000)
        connection.send(None)
        while connection.recv():
            connection.send(time.process_time())


def write_sites(folder: Path, count: int, strategy: str) -> list[SiteFile]:
    sites = []
    for n in range(count):
        (place := folder / f"location-{n % LOCATIONS}").mkdir(exist_ok=True)
        for path in folder.glob("*.csv"):
            shutil.copy2(path, place)
        shutil.copy(folder / "site.toml", site := place / f"{n}.toml")
        size = {"power_mw": 25 + n, "energy_mwh": (25 + n) * (2 + n // LOCATIONS % 2 / 2)}
        storage = {f"storage.{key}": each for key, each in {"name": f"B{n}", **size}.items()}
        own = {"name": f"site-{n}", "strategy.name": strategy, "daemon.quiet_s": 5, **storage}
        sites.append(SiteFile(site, own | {"storage.initial_soc": 0.5}))
    return sites


def run(folder: Path, count: int, gates: int, strategy: str) -> None:
    context = multiprocessing.get_context("spawn")
    offset_s, (mock, far_end) = context.Value("d"), context.Pipe()
    context.Process(target=serve, args=(folder, offset_s, far_end), daemon=True).start()
    mock.recv()
    sites = write_sites(folder, count, strategy)

    def cpu_s() -> tuple[float, float]:
        mock.send(True)
        return family_usage(os.getpid())[1], mock.recv()

    def poll(threads: ThreadPoolExecutor, instant: float) -> None:
        offset_s.value = instant - time.time()
        list(threads.map(lambda job: job.run(), jobs))

    offset_s.value = 1772730000 - time.time()
    with open_fleet(sites, folder / "out", lambda: time.time() + offset_s.value) as fleet:
        runners = [fleet.open_site(site) for site in fleet.sites]
        store, jobs = fleet.services.store, [job for each in runners for job in each.jobs()]
        clock = runners[0].market.clock
        due = [gate.at - 60 for gate in clock.real_time_gates(DAY)][12 : 13 + gates]
        with ThreadPoolExecutor(len(jobs)) as threads:
            for number, at in enumerate(due):
                # The polls before a gate make the fits, and send any plans.
                for before_s in (900, 890, 880, 20):
                    offset_s.value = at - before_s - time.time()
                    post_readings(fleet)
                    poll(threads, at - before_s)
                before, started, accepted = cpu_s(), time.monotonic(), store.value(ACCEPTED)
                poll(threads, at)
                took_s, count = time.monotonic() - started, store.value(ACCEPTED) - accepted
                all_s, mock_s = (new - old for old, new in zip(before, cpu_s(), strict=True))
                print(
                    f"gate {number}: {count} accepted in {took_s:.1f} s; "
                    f"{all_s:.1f} s of CPU, of which the mock took {mock_s:.1f}; "
                    f"load {os.getloadavg()[0]:.1f}",
                    flush=True,
                )
        made = "SELECT strategy, count(*) FROM cycles WHERE stage = 'real-time' GROUP BY 1"
        print(
            dict(store.run(made)), dict(store.run("SELECT kind, count(*) FROM alerts GROUP BY 1"))
        )
    mock.send(False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=100)
    parser.add_argument("--gates", type=int, default=3, help="After the first, which is cold.")
    parser.add_argument("--strategy", default="stacked")
    chosen = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch), chosen.sites, chosen.gates, chosen.strategy)
