"""``voltbid demo-daemon``: two synthetic sites on paper, with two days behind them."""

import secrets
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from voltbid.cli.display import progress, say
from voltbid.cli.operations.launch import launch
from voltbid.daemon.fleet import open_fleet
from voltbid.daemon.replay import ReplayClock
from voltbid.daemon.site_files import SiteFile
from voltbid.daemon.web.access import parse_address, read_token
from voltbid.data.demo_market import demo_market
from voltbid.data.synthetic import tidy_csv
from voltbid.intervals import HOUR_S, MINUTE_S
from voltbid.output import write_files

_ZONE = ZoneInfo("America/Chicago")
_SITES = {
    "north": (50, 'name = "stacked"\nmodel = "markov"\n\n[limits]\nmax_stress_loss = 100_000'),
    "south": (25, 'name = "schedule"\nreal_time = "trade"'),
}
_SITE = """\
name = "Synthetic {name}"

[market]
name = "ercot"

[data]
day_ahead_prices = "{name}/day-ahead.csv"
real_time_prices = "{name}/real-time.csv"

[[storage]]
name = "BESS1"
power_mw = {power_mw}
energy_mwh = 100
charge_efficiency = 0.92
discharge_efficiency = 0.92
wear_cost = 10

[forecast]
name = "recent-days"

[daemon]
quiet_s = 0

[strategy]
{strategy}
"""


def run_demo(listen: str) -> None:
    parse_address(listen)
    token = read_token() or secrets.token_hex(12)
    say("This market is synthetic. Its profits say nothing about any real one.")
    with tempfile.TemporaryDirectory(prefix="voltbid-demo-") as scratch:
        folder, sites = Path(scratch, "state"), _write_sites(Path(scratch))
        _catch_up(sites, folder)

        def invite(address: str) -> None:
            say(f"Open {address} in a browser. For orders, enter any name and the token {token}")
            say(f"Commands work too: voltbid status --out {folder}")
            say("Press Ctrl-C to stop. The folder is then removed.")

        launch(sites, folder, None, listen, None, "warning", token, invite)


def _write_sites(folder: Path) -> list[SiteFile]:
    """The prices run on for a month. The daemon sees each only once it is due."""
    today = datetime.now(_ZONE).date()
    for seed, (name, (power_mw, strategy)) in enumerate(_SITES.items()):
        tables = demo_market(today - timedelta(60), today + timedelta(30), seed)
        files = {f"{name}/{key}.csv": tidy_csv(tables[key]) for key in ("day-ahead", "real-time")}
        site = _SITE.format(name=name, power_mw=power_mw, strategy=strategy)
        write_files(folder, files | {f"{name}.toml": site.encode()})
    return [SiteFile(folder / f"{name}.toml") for name in _SITES]


def _catch_up(sites: list[SiteFile], folder: Path) -> None:
    """Meet the gates since the morning before yesterday, on a fast clock."""
    morning = (datetime.now(_ZONE) - timedelta(2)).replace(hour=9, minute=0, second=0)
    clock, start = ReplayClock(), int(morning.timestamp())
    clock.instant = start + 1
    hours = range(start, int(time.time()), HOUR_S)
    with open_fleet(sites, folder, clock) as fleet, progress(len(hours)) as step:
        jobs = [job for site in fleet.sites for job in fleet.open_site(site).jobs()]
        for hour in hours:
            step("Trading the last two days")
            # Day-ahead cycles fall due at half past, and real-time ones a minute before the hour.
            for minute in (30, 59):
                clock.instant = min(hour + minute * MINUTE_S, time.time())
                for job in jobs:
                    job.run()
