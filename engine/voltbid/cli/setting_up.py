"""The commands that set a site or a plugin up, and check it."""

import inspect
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, get_args

import typer

from voltbid.cli.backtest import run_and_show
from voltbid.cli.display import say, show_table
from voltbid.cli.parameters import (
    ForecasterName,
    OutFolder,
    Overrides,
    SiteFile,
    StrategyName,
    open_desk,
)
from voltbid.errors import InputError, VoltbidError
from voltbid.output import write_files, write_output
from voltbid.plugins.blame import is_built_in
from voltbid.plugins.registry import Kind, Registry

_HISTORY_FROM = date(2024, 12, 15)
# The clocks go forward on 9 March.
_FIRST_DAY, _LAST_DAY = date(2025, 3, 3), date(2025, 3, 16)
_STRATEGIES = ("stacked", "price-quantity", "schedule", "top-bottom")
_DATA = {
    "day_ahead_prices": "prices/day-ahead.csv",
    "real_time_prices": "prices/real-time.csv",
    "reserve_prices": "prices/reserves.csv",
}
_SITE_HEADING = 'name = "Synthetic demo"  # Its prices are made up.\n\n'
_SYNTHETIC_DAYS = date(2025, 6, 1), date(2025, 11, 30)


def demo(out: OutFolder = Path("voltbid-demo")) -> None:
    """Backtest a synthetic market and write tomorrow's bids."""
    from voltbid.bidding.one_off import auction_cycle

    site = write_demo_site(out)
    say("This market is synthetic. Its profits say nothing about any real one.\n")
    desk = open_desk(site)
    run_and_show(desk, _FIRST_DAY, _LAST_DAY, _STRATEGIES, None, out)
    bidder, tomorrow = desk.bidder(), _LAST_DAY + timedelta(1)
    cycle = auction_cycle(bidder, desk.history, tomorrow)
    paths = write_output(out, bidder.files(cycle), (tomorrow, cycle.gate.stage))
    say(f"Wrote the bids of {bidder.name} for {tomorrow}: {', '.join(map(str, paths))}")
    say(
        f"\n{bidder.name} is the strategy that we recommend, and the only one here that also sells "
        f"reserves. top-bottom is the traders' baseline.\nOpen {out / 'report.html'} to see how "
        "they traded. For a battery of your own, start with `voltbid init`."
    )


def write_demo_site(out: Path) -> Path:
    """Write the demo's prices and its site file, and give the path of that file."""
    from voltbid.data.synthetic import demo_market
    from voltbid.output import csv_bytes
    from voltbid.site.file import site_template

    site = out / "site.toml"
    is_demo = site.is_file() and site.read_bytes().startswith(_SITE_HEADING.encode())
    if not is_demo and (site.exists() or (out / "prices").exists()):
        raise InputError(
            f"{out} holds a site or prices of yours. Choose another folder with --out."
        )
    market = demo_market(_HISTORY_FROM, _LAST_DAY)
    files = {f"prices/{name}.csv": csv_bytes(table) for name, table in market.items()}
    text = _SITE_HEADING + site_template("ercot", _STRATEGIES[0], data=_DATA)
    write_files(out, files | {site.name: text.encode()})
    return site


def init(
    site: Annotated[Path, typer.Argument(help="The file to write.")] = Path("site.toml"),
    market: Annotated[str, typer.Option(help="See `voltbid plugins`.")] = "ercot",
    synthetic: Annotated[
        bool, typer.Option("--synthetic", help="Add invented prices, to try the site at once.")
    ] = False,
) -> None:
    """Write a site file to start from."""
    from voltbid.data.synthetic import has_day_ahead, synthetic_tables
    from voltbid.output import csv_bytes
    from voltbid.site.file import site_template
    from voltbid.site.model import DEFAULT_STRATEGY

    if site.is_dir() or not site.suffix:
        site /= "site.toml"
    if site.exists():
        raise InputError(f"{site} exists, and is left as it is. Name a new file.")
    plugin = Registry().load("markets", market)
    zone, has_auctions = plugin.defaults.get("timezone"), bool(plugin.defaults.get("auctions"))
    prices = synthetic_tables(plugin, *_SYNTHETIC_DAYS) if synthetic else {}
    names = {key: f"synthetic-{key.replace('_', '-')}.csv" for key in prices}
    for path in (site.parent / name for name in names.values()):
        if path.exists():
            raise InputError(f"{path} exists, and is left as it is. Name another folder.")
    strategy = DEFAULT_STRATEGY if has_day_ahead(plugin) else None
    data = names or (None if strategy else {"real_time_prices": "prices/real-time.csv"})
    text = site_template(
        market, strategy, None if zone else "UTC", has_auctions, data, plugin.site_keys
    )
    files = {names[key]: csv_bytes(table) for key, table in prices.items()}
    write_files(site.parent, files | {site.name: text.encode()})
    say("A price spike may cost it 1,000 for each MW at most. Its [limits] table can change that.")
    if synthetic:
        say(f"Wrote {site}, and synthetic prices from {' to '.join(map(str, _SYNTHETIC_DAYS))}.")
    else:
        say(
            f"Wrote {site}. Describe your battery and price files in it, then: voltbid check {site}"
        )


def check(
    site: SiteFile,
    strategy: StrategyName = None,
    forecaster: ForecasterName = None,
    overrides: Overrides = None,
) -> None:
    """Check a site file, its data, its strategy and any forecaster of your own."""
    import numpy as np

    from voltbid.data.site_checks import duration_text

    desk = open_desk(site, overrides, strategy, forecaster)
    bidder, history, clock = desk.bidder(strategy, forecaster), desk.history, desk.market.clock
    say(f"{desk.site.name}: {', '.join(desk.site.resource_names)} in {desk.site.market.name}")
    for storage in desk.site.storage:
        mw = storage.max_discharge_mw
        round_trip = storage.charge_efficiency * storage.discharge_efficiency
        say(
            f"{storage.name}: {mw:,g} MW, {storage.energy_mwh:,g} MWh, "
            f"{duration_text(storage.energy_mwh / mw)}, {round_trip:.1%} round trip"
        )
    rows = []
    for key in sorted(set(history.names()) - {"spread"}):
        series = history[key]
        days = (str(clock.day_of(each)) for each in (series.start, series.end - 1))
        missing = np.isnan(series.values).sum() + series.filled.sum()
        figures = (f"{each(series.values):,.2f}" for each in (np.nanmean, np.nanmin, np.nanmax))
        rows.append((key, *days, str(series.step_s // 60), str(missing), *figures))
    headers = ("Series", "From", "To", "Minutes", "Missing", "Mean", "Min", "Max")
    show_table(headers, rows, text_columns=3)
    # Late, so that a bad site file is refused at once.
    from voltbid.testing import ForecasterChecks, StrategyChecks

    checks = [(bidder.name, StrategyChecks(desk, strategy, forecaster).findings)]
    if not is_built_in(bidder.issuer.forecaster):
        checks.insert(0, (bidder.issuer.name, ForecasterChecks(desk, forecaster).findings))
    for name, run in checks:
        show_table((f"Check of {name}", "Outcome", "Detail"), findings := run(), text_columns=3)
        if failed := [finding.check for finding in findings if finding.outcome == "failed"]:
            raise VoltbidError(f"{name} failed these checks: {', '.join(failed)}.")
    count = len(desk.findings)
    say(f"OK, but see the {count} finding{'s' * (count > 1)} above." if count else "OK")


def plugins() -> None:
    """List the installed plugins, and any that failed to load."""
    registry = Registry()
    rows = [
        (kind.replace("_", " "), name, (inspect.getdoc(plugin) or "").partition("\n")[0])
        for kind in get_args(Kind)
        for name, plugin in registry.load_all(kind).items()
    ]
    show_table(("Kind", "Name", "What it does"), rows, text_columns=3)
    for plugin, reason in registry.failures.items():
        say(f"Failed to load {plugin}: {reason}")
