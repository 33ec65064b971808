"""The daemon as a process: its signals, its log and its server."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import date
from pathlib import Path

import typer

from voltbid.cli.display import progress, say
from voltbid.cli.operations.status_view import show_status
from voltbid.cli.parameters import parse_day
from voltbid.daemon.fleet import open_fleet
from voltbid.daemon.monitoring.health import fleet_status
from voltbid.daemon.monitoring.logs import json_logs
from voltbid.daemon.replay import ReplayClock, replay
from voltbid.daemon.scheduling import run_on_wall_clock
from voltbid.daemon.site_files import SiteFile
from voltbid.daemon.timetable import Period
from voltbid.daemon.web.access import parse_address, read_token
from voltbid.errors import InputError
from voltbid.market.clock import check_order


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
) -> None:
    address, clock = parse_address(listen) if listen else None, ReplayClock()
    token = (token or read_token()) if address else None
    with ExitStack() as stack:
        stack.enter_context(json_logs(log_level))
        stop = stack.enter_context(_stop_signals())
        now = clock if period else time.time
        fleet = stack.enter_context(open_fleet(sites, folder, now, period, workers, stop))
        store = fleet.services.store
        if address:
            from voltbid.daemon.web.api import Api
            from voltbid.daemon.web.server import serving

            api = Api(store, folder, fleet.runner_of, time.time)
            port = stack.enter_context(serving(address, api.fleet, api, token))
            on_listening(f"http://{f'[{address[0]}]' if ':' in address[0] else address[0]}:{port}")
        if period is None:
            run_on_wall_clock(fleet)
            return
        with progress((period.last_day - period.first_day).days + 2) as step:
            replay(fleet, clock, lambda: step("Replaying"))
        show_status(fleet_status(store, False, time.time()))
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
