"""Running ``voltbid fetch`` for a feed, in a process of its own that cannot hold up a bid."""

import subprocess
import sys
import threading
import time
from collections.abc import Sequence

from voltbid.daemon.monitoring.alerting import Alerter
from voltbid.market.clock import ONE_DAY, MarketClock
from voltbid.site.model import Site

COMMAND = (sys.executable, "-Pc", "from voltbid.cli.main import main; main()", "fetch")
_TIMEOUT_S = 600
_DAYS_BACK = 7


def fetch(
    site: Site, clock: MarketClock, alerters: Sequence[Alerter], stop: threading.Event
) -> None:
    """Fill in the last week and tomorrow, and tell every site of the feed how it went."""
    today = clock.day_of(int(time.time()))
    period = ("--from", str(today - _DAYS_BACK * ONE_DAY), "--to", str(today + ONE_DAY))
    failure = _run([*COMMAND, str(site.path.resolve()), *period], stop)
    for alerter in () if stop.is_set() else alerters:
        if failure:
            alerter.report("fetch-failed", "", f"Prices could not be fetched. {failure}")
        else:
            alerter.clear("fetch-failed", "")


def _run(command: list[str], stop: threading.Event) -> str | None:
    deadline = time.monotonic() + _TIMEOUT_S
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, errors="replace"
    ) as process:
        while not stop.is_set() and time.monotonic() < deadline:
            try:
                _, errors = process.communicate(timeout=1)
            except subprocess.TimeoutExpired:
                continue
            last_line = errors.strip().rpartition("\n")[2]
            return (last_line or f"Exit code {process.returncode}.") if process.returncode else None
        process.kill()
    return f"There was no answer in {_TIMEOUT_S} s."
