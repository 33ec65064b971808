"""The commands that run a daemon, and that read its folder."""

import json
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from voltbid.cli.display import say
from voltbid.cli.parameters import Day, OutFolder, Overrides, parse_instant, parse_overrides
from voltbid.errors import InputError, VoltbidError

if TYPE_CHECKING:
    from voltbid.daemon.state.site_records import SiteRecords
    from voltbid.daemon.state.store import Store

Folder = Annotated[
    Path, typer.Option("--out", metavar="DIR", envvar="VOLTBID_OUT", help="The daemon's folder.")
]
SiteName = Annotated[str, typer.Argument(metavar="SITE", help="A site's name, or its file.")]
SiteNames = Annotated[
    list[str] | None,
    typer.Argument(metavar="[SITE]...", help="Names or files. By default, every site."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")]


@contextmanager
def opened(folder: Path, to_write: bool = False) -> "Iterator[Store]":
    import sqlite3

    from voltbid.daemon.state.database import open_for_command
    from voltbid.daemon.state.store import Store

    with closing(Store(open_for_command(folder, to_write))) as store:
        try:
            yield store
        except sqlite3.Error as error:
            raise VoltbidError(f"The database in {folder} failed: {error}.") from error


def find_site(store: "Store", text: str) -> "SiteRecords":
    from voltbid.daemon.state.site_records import SiteRecords
    from voltbid.settings import suggest
    from voltbid.site.file import read_site

    rows, path = store.sites(), Path(text)
    names, by_path = [row["name"] for row in rows], {row["path"]: row["name"] for row in rows}
    name = text if text in names else by_path.get(str(path.resolve()))
    if name is None and not (path.is_file() and (name := read_site(text).name) in names):
        raise InputError(f"The daemon has no site {text!r}. {suggest(path.stem, names)}")
    return SiteRecords(store, str(name))


class LogLevel(StrEnum):
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def daemon(
    sites: Annotated[list[Path], typer.Argument(metavar="SITE...", help="The sites' TOML files.")],
    out: OutFolder,
    replay: Annotated[
        str | None,
        typer.Option(metavar="FROM..TO", help="Run these days on paper, on a fast clock."),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Serve the page, its API, /healthz and /metrics."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Strategies at work at once. By default, one a core.")
    ] = None,
    log_level: Annotated[
        LogLevel | None, typer.Option(help="By default info, and warning in a replay.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Bid for a fleet of sites at every gate, unattended."""
    from voltbid.cli.launch import launch, parse_period
    from voltbid.daemon.site_files import SiteFile

    period = None if replay is None else parse_period(replay)
    fleet = [SiteFile(path, parse_overrides(overrides)) for path in sites]
    level = log_level or (LogLevel.WARNING if period else LogLevel.INFO)
    launch(fleet, out, period, listen, workers, level)


def demo_daemon(
    listen: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where to serve the page.")
    ] = "9464",
    market: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Rehearse a live site against mocks of this market."),
    ] = None,
) -> None:
    """Run the daemon and its page on synthetic sites, until you press Ctrl-C."""
    from voltbid.cli.launch import run_demo

    run_demo(listen, market)


def status(sites: SiteNames = None, out: Folder = Path(), as_json: AsJson = False) -> None:
    """Show the daemon's next gates, last cycles and profit. Exits with 1 when it is unhealthy."""
    from voltbid.cli.daemon_views import show_status
    from voltbid.daemon.monitoring.health import fleet_status
    from voltbid.daemon.state.database import is_held

    with opened(out) as store:
        names = [find_site(store, site).site for site in sites or ()]
        fleet = fleet_status(store, is_held(out), time.time(), names)
    if as_json:
        say(json.dumps(fleet, indent=2))
    else:
        show_status(fleet)
    raise typer.Exit(0 if fleet["is_healthy"] else 1)


def explain(
    site: SiteName,
    day: Day,
    out: Folder = Path(),
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Show the real-time cycle for, say, 14:30.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show what the daemon knew, forecast and bid for one day, and why."""
    from voltbid.cli.daemon_views import show_day
    from voltbid.daemon.monitoring.day_record import as_strict_json, day_record, recorded_clock

    with opened(out) as store:
        records = find_site(store, site)
        record, clock = day_record(records, day), recorded_clock(records)
        if not (record["cycles"] or record["orders"] or record["settlement"]):
            first, last = records.cycles.first_and_last_day()
            cure = (
                f"Choose a day from {first} to {last}." if first else "It has not met a gate yet."
            )
            raise InputError(f"There is no record of {record['name']} on {day}. {cure}")
    if as_json:
        say(as_strict_json(record))
    elif at:
        opening = clock.local(clock.day_start(day))
        on = opening.date() + timedelta(at < f"{opening:%R}")  # A market day may span midnight.
        moment = at if at[:4].isdigit() else f"{on}T{at}"
        show_day(record, parse_instant(moment, clock.zone, "--at"))
    else:
        show_day(record)


def backup(
    target: Annotated[Path, typer.Argument(metavar="FOLDER", help="A new folder for the copy.")],
    out: Folder = Path(),
) -> None:
    """Copy the daemon's database and files, even while it runs."""
    from voltbid.daemon.state.upkeep import back_up

    files = back_up(out, target, int(time.time()))
    say(f"The database and {files:,} files are in {target}.")
    say(f"To restore them, stop the daemon and start it with --out {target}, or on a copy of it.")
