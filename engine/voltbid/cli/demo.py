"""``voltbid demo``."""

from datetime import date, timedelta
from pathlib import Path

from voltbid.cli.backtest import run_and_show
from voltbid.cli.bid import write_and_show
from voltbid.cli.display import say
from voltbid.cli.parameters import OutFolder, open_desk
from voltbid.errors import InputError

_HISTORY_FROM = date(2024, 12, 15)
# The clocks go forward on 9 March.
_FIRST_DAY, _LAST_DAY = date(2025, 3, 3), date(2025, 3, 16)
_STRATEGIES = ("top-bottom", "schedule", "price-quantity")
_SITE_HEADING = 'name = "Synthetic demo"  # Its prices are made up.\n\n'


def demo(out: OutFolder = Path("voltbid-demo")) -> None:
    """Backtest a synthetic market and write tomorrow's bids."""
    from voltbid.bidding.one_off import auction_cycle
    from voltbid.data.synthetic import synthetic_market, tidy_csv
    from voltbid.output import write_files
    from voltbid.site.template import site_template

    site = out / "site.toml"
    is_demo = site.is_file() and site.read_bytes().startswith(_SITE_HEADING.encode())
    if not is_demo and (site.exists() or (out / "prices").exists()):
        raise InputError(
            f"{out} holds a site or prices of yours. Choose another folder with --out."
        )
    say("This market is synthetic. Its profits say nothing about any real one.\n")
    market = synthetic_market(_HISTORY_FROM, _LAST_DAY)
    files = {f"prices/{name}.csv": tidy_csv(table) for name, table in market.items()}
    write_files(
        out, files | {site.name: (_SITE_HEADING + site_template("ercot", "schedule")).encode()}
    )
    desk = open_desk(site)
    run_and_show(desk, _FIRST_DAY, _LAST_DAY, _STRATEGIES, None, out)
    say()
    bidder = desk.bidder()
    write_and_show(bidder, auction_cycle(bidder, desk.history, _LAST_DAY + timedelta(1)), out)
