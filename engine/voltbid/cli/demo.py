"""``voltbid demo``."""

from datetime import date, timedelta
from pathlib import Path

from voltbid.cli.backtest import run_and_show
from voltbid.cli.display import say
from voltbid.cli.parameters import OutFolder, open_desk
from voltbid.errors import InputError
from voltbid.output import write_files, write_output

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
    from voltbid.data.demo_market import demo_market
    from voltbid.data.synthetic import tidy_csv
    from voltbid.site.template import site_template

    site = out / "site.toml"
    is_demo = site.is_file() and site.read_bytes().startswith(_SITE_HEADING.encode())
    if not is_demo and (site.exists() or (out / "prices").exists()):
        raise InputError(
            f"{out} holds a site or prices of yours. Choose another folder with --out."
        )
    market = demo_market(_HISTORY_FROM, _LAST_DAY)
    files = {f"prices/{name}.csv": tidy_csv(table) for name, table in market.items()}
    text = _SITE_HEADING + site_template("ercot", _STRATEGIES[0], data=_DATA)
    write_files(out, files | {site.name: text.encode()})
    return site
