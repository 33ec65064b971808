"""The daemon as a process, with its signals, its log and its server, and the demo of it."""

import secrets
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date, datetime, timedelta
from itertools import takewhile
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import typer

from voltbid.cli.daemon_views import show_status
from voltbid.cli.display import progress, say
from voltbid.cli.parameters import open_site_market, parse_day
from voltbid.daemon.fleet import Fleet, open_fleet
from voltbid.daemon.monitoring.health import fleet_status
from voltbid.daemon.monitoring.logs import json_logs
from voltbid.daemon.rehearsal import moments, post_readings, rehearsal
from voltbid.daemon.scheduling import ReplayClock, replay, run_on_wall_clock
from voltbid.daemon.site_files import SiteFile
from voltbid.daemon.timetable import POLL_S, Period
from voltbid.daemon.web.api import Api
from voltbid.daemon.web.server import parse_address, read_token, serving
from voltbid.data.synthetic import demo_market
from voltbid.errors import InputError
from voltbid.intervals import HOUR_S
from voltbid.market.clock import check_order
from voltbid.output import csv_bytes, write_files
from voltbid.site.file import site_template

_ZONE = ZoneInfo("America/Chicago")
_SITES: dict[str, dict[str, Any]] = {
    "north": {"limits.max_stress_loss": 100_000},
    "south": {"storage.power_mw": 25, "strategy": {"name": "schedule", "real_time": "trade"}},
}
_SHARED = {"forecast.name": "recent-days", "daemon.quiet_s": 0}


def parse_period(text: str) -> Period:
    try:
        days: list[date] = [parse_day(part.strip()) for part in text.split("..")]
    except typer.BadParameter:
        days = []
    if len(days) != 2:
        raise InputError(f"--replay {text}: write two days, as in 2024-06-01..2024-06-30.")
    check_order(*days)
    return Period(*days)


def launch(
    sites: Sequence[SiteFile],
    folder: Path,
    period: Period | None,
    listen: str | None,
    workers: int | None,
    log_level: str,
    token: str | None = None,
    on_listening: Callable[[str], None] = lambda url: None,
    has_telemetry: bool = False,
) -> None:
    address, clock = parse_address(listen) if listen else None, ReplayClock()
    token = (token or read_token()) if address else None
    with ExitStack() as stack:
        stack.enter_context(json_logs(log_level))
        stop = stack.enter_context(_stop_signals())
        now = clock if period else time.time
        fleet = stack.enter_context(open_fleet(sites, folder, now, period, workers, stop))
        if address:
            port = stack.enter_context(serving(address, Api(fleet, time.time), token))
            on_listening(f"http://{f'[{address[0]}]' if ':' in address[0] else address[0]}:{port}")
        if has_telemetry:
            telemetry = threading.Thread(target=_simulate_batteries, args=(fleet,))
            telemetry.start()
            stack.callback(telemetry.join)
            stack.callback(stop.set)
        if period is None:
            run_on_wall_clock(fleet)
            return
        with progress((period.last_day - period.first_day).days + 2) as step:
            replay(fleet, clock, lambda: step("Replaying"))
        show_status(fleet_status(fleet.services.store, False, time.time()))
        say(f"The files are in {folder}, by site and day.")


@contextmanager
def _stop_signals() -> Iterator[threading.Event]:
    """SIGTERM or Ctrl-C lets the cycles in hand finish. A second one ends the process at once."""
    stop, numbers = threading.Event(), (signal.SIGINT, signal.SIGTERM)

    def handle(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        # From a thread, since the interrupted code may hold the event's own lock.
        threading.Thread(target=stop.set).start()

    earlier = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def run_demo(listen: str, market: str | None) -> None:
    parse_address(listen)
    token, clock = read_token() or secrets.token_hex(12), ReplayClock()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="voltbid-demo-")))
        folder, today = scratch / "state", datetime.now(_ZONE).date()
        days = today - timedelta(60), today + timedelta(30)
        if market:
            # The mocks keep the fast clock until it has caught up.
            staged = rehearsal(market, scratch, *days, lambda: clock() or time.time())
            site, mocks = stack.enter_context(staged)
            sites = [SiteFile(site)]
            say(f"The site is {site}. Its bids go only to mocks on this machine.")
            for variable, secret in (e for m in mocks.values() for e in m.environment.items()):
                say(f"For commands of your own: export {variable}={secret}")
        else:
            sites = _write_sites(scratch, *days)
        say("This market is synthetic. Its profits say nothing about any real one.")
        with json_logs("error"):
            _catch_up(sites, folder, clock)
        clock.instant = 0

        def invite(address: str) -> None:
            say(f"Open {address} in a browser. For orders, enter any name and the token {token}")
            say(f"Commands work too: voltbid status --out {folder}")
            say("Press Ctrl-C to stop. The folder is then removed.")

        launch(sites, folder, None, listen, None, "warning", token, invite, bool(market))


def _simulate_batteries(fleet: Fleet) -> None:
    while not fleet.services.stop.wait(POLL_S):
        post_readings(fleet)


def _write_sites(folder: Path, first_day: date, last_day: date) -> list[SiteFile]:
    """The prices run on for a month. The daemon sees each only once it is due."""
    data = {"day_ahead_prices": "day-ahead.csv", "real_time_prices": "real-time.csv"}
    for seed, name in enumerate(_SITES):
        tables = demo_market(first_day, last_day, seed)
        files = {file: csv_bytes(tables[file.removesuffix(".csv")]) for file in data.values()}
        site = f'name = "Synthetic {name}"\n{site_template("ercot", None, data=data)}'
        write_files(folder / name, files | {"site.toml": site.encode()})
    return [SiteFile(folder / name / "site.toml", _SHARED | own) for name, own in _SITES.items()]


def _catch_up(sites: list[SiteFile], folder: Path, clock: ReplayClock) -> None:
    """Meet the gates since the day before yesterday began, on a fast clock."""
    market = open_site_market(sites[0].path)
    start = market.clock.day_start(market.clock.day_of(int(time.time())) - timedelta(2))
    clock.instant = start = start + 1
    # Making its fits takes a while, so the last moments are only known afterwards.
    instants = moments(market, start, int(time.time()) + HOUR_S)
    with open_fleet(sites, folder, clock) as fleet, progress(len(instants)) as step:
        jobs = [job for site in fleet.sites for job in fleet.open_site(site).jobs()]
        for clock.instant in takewhile(lambda at: at < time.time(), instants):
            step("Trading the last two days")
            post_readings(fleet)
            for job in jobs:
                job.run()
        clock.instant = time.time()
        post_readings(fleet)
