"""``voltbid fetch``."""

import time
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from voltbid.cli import (
    FirstDay,
    LastDay,
    Overrides,
    SiteFile,
    open_site_market,
    progress,
    say,
    warn,
)

if TYPE_CHECKING:
    from voltbid import Market
    from voltbid.data import DataSource
    from voltbid_adapters.readers.fetch.feeds import Prices, Publisher

_FEED_OF_MARKET = {"nordpool": "entsoe"}


def fetch(
    site: SiteFile, first_day: FirstDay, last_day: LastDay, overrides: Overrides = None
) -> None:
    """Download the prices that the site's price folders lack."""
    from voltbid import InputError, days_between
    from voltbid_adapters.readers.fetch.filling import fill

    if last_day < first_day:
        raise InputError(f"--to {last_day} is before --from {first_day}. Swap them.")
    market = open_site_market(site, overrides)
    today = market.clock.day_of(int(time.time()))
    days = list(days_between(first_day, last_day))
    for source, folder, feed in _plan(market, today):
        latest = today + timedelta(days=0 if feed.is_real_time else 1)
        due = [day for day in days if day <= latest]
        with progress(len(due)) as step:
            added, lacking = fill(source, folder, feed, due, step)
        say(f"{feed.prices}: added {added:,} intervals to {folder}")
        lacking += days[len(due) :]
        if lacking:
            warn(
                f"{folder} lacks all or part of {len(lacking)} of the days, from {lacking[0]} to "
                f"{lacking[-1]}. They are not published yet, or no longer listed."
            )


def _plan(market: "Market", today: date) -> "list[tuple[DataSource, Path, Publisher]]":
    """Everything that can be checked before the first request."""
    from voltbid import InputError
    from voltbid_adapters.readers.fetch.feeds import Prices
    from voltbid_adapters.readers.fetch.filling import folder_of

    site, plan = market.site, []
    for prices in get_args(Prices):
        source = getattr(site.data, prices)
        if source is None or source.fetch is False:
            continue
        folder = folder_of(source)
        if folder is None:
            warn(f"data.{prices} names files, not a folder, so it is left as it is.")
        elif feed := _feed(market, prices, source, today):
            plan.append((source, folder, feed))
    if not plan:
        raise InputError(
            f"{site.path} has no price folder to fill. Name one, as in "
            'day_ahead_prices = "prices/day-ahead".'
        )
    if len({folder.resolve() for _, folder, _ in plan}) < len(plan):
        raise InputError(f"{site.path}: two kinds of prices share a folder. Give each its own.")
    return plan


def _feed(
    market: "Market", prices: "Prices", source: "DataSource", today: date
) -> "Publisher | None":
    from voltbid import InputError
    from voltbid_adapters.readers.fetch.feeds import FEEDS

    site = market.site
    usual = _FEED_OF_MARKET.get(site.market.name, site.market.name)
    name = source.fetch if isinstance(source.fetch, str) else usual
    if name not in FEEDS:
        raise InputError(
            f"{site.path}: there is no feed {name!r} for data.{prices}. "
            f"Set fetch in that entry to false, or to one of {', '.join(FEEDS)}."
        )
    if prices not in FEEDS[name].offers:
        warn(f"data.{prices} is left as it is: {name} has no feed for it.")
        return None
    location = source.location or market.rules.location
    if not location and not prices.endswith("reserve_prices"):
        raise InputError(f"{site.path}: fetching needs a location. Set it in [market].")
    return FEEDS[name](prices, location or "", market.clock, today)
