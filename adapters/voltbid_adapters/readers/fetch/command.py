"""``voltbid fetch``."""

import time
from datetime import date, timedelta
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
    from voltbid import Market, MarketClock, VoltbidError
    from voltbid.data import DataSource
    from voltbid_adapters.readers.fetch.feeds import Prices, Publisher
    from voltbid_adapters.readers.fetch.filling import Filler

_FEED_OF_MARKET = {"germany": "entsoe", "nordpool": "entsoe"}
_ONLY_LOCATION = {"germany": "DE-LU"}
# A feed that fails this often is down, and each request may wait for minutes.
_FAILURES_IN_A_ROW = 3


def fetch(
    site: SiteFile, first_day: FirstDay, last_day: LastDay, overrides: Overrides = None
) -> None:
    """Download the prices that the site's price folders lack."""
    from voltbid import InputError, days_between
    from voltbid_adapters.readers.fetch.filling import MEMORY_FILE

    if last_day < first_day:
        raise InputError(f"--to {last_day} is before --from {first_day}. Swap them.")
    market, now = open_site_market(site, overrides), int(time.time())
    fillers, days = _plan(market, now), list(days_between(first_day, last_day))
    failures = _fill(fillers, days, market.clock, now)
    for filler in fillers:
        say(f"{filler.feed.prices}: added {filler.added:,} intervals to {filler.folder}")
        for doubt in filler.doubts(market.site.checks.silence) if filler.added else ():
            warn(doubt)
        if (lacking := filler.lacking(days)) and not failures:
            warn(
                f"{filler.folder} lacks all or part of {len(lacking)} of the days, from "
                f"{lacking[0]} to {lacking[-1]}. {filler.feed.why_lacking} What is past is asked "
                f"for less and less often, unless you delete {MEMORY_FILE} there."
            )
    for failure in failures[1:]:
        warn(str(failure))
    if failures:
        raise failures[0]


def _fill(
    fillers: "list[Filler]", days: list[date], clock: "MarketClock", now: int
) -> "list[VoltbidError]":
    """Newest first and real time first, since the next bid waits for those. Gives the failures."""
    from voltbid import VoltbidError

    today = clock.day_of(now)
    latest = today + timedelta(now >= clock.day_ahead_gate(today + timedelta(1)).at)
    requests = [
        (filler, batch)
        for filler in fillers
        for batch in filler.requests(
            day for day in days if day <= (today if filler.feed.is_real_time else latest)
        )
    ]
    requests.sort(
        key=lambda request: (
            min(clock.day_of(request[1][-1].start), today),
            request[0].feed.is_real_time,
            request[1][-1].start,
        ),
        reverse=True,
    )
    failures, in_a_row = {}, dict.fromkeys(fillers, 0)
    with progress(len(requests)) as step:
        for filler, batch in requests:
            try:
                if in_a_row[filler] < _FAILURES_IN_A_ROW:
                    filler.fill(batch)
                    in_a_row[filler] = 0
            except VoltbidError as failure:
                failures[str(failure)] = failure
                in_a_row[filler] += 1
            step(filler.feed.prices)
    return list(failures.values())


def _plan(market: "Market", now: int) -> "list[Filler]":
    """Everything that can be checked before the first request."""
    from voltbid import InputError
    from voltbid_adapters.readers.fetch.feeds import Prices
    from voltbid_adapters.readers.fetch.filling import Filler, folder_of

    site, plan = market.site, []
    for prices in get_args(Prices):
        source = getattr(site.data, prices)
        if source is None or source.fetch is False:
            continue
        folder = folder_of(source)
        if folder is None:
            warn(f"data.{prices} names files, not a folder, so it is left as it is.")
        elif feed := _feed(market, prices, source, market.clock.day_of(now)):
            plan.append(Filler(source, folder, feed, now))
    if not plan:
        raise InputError(
            f"{site.path} has no price folder to fill. Name one, as in "
            'day_ahead_prices = "prices/day-ahead".'
        )
    if len({filler.folder.resolve() for filler in plan}) < len(plan):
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
    location = source.location or market.rules.location or _ONLY_LOCATION.get(site.market.name)
    if not location and not prices.endswith("reserve_prices"):
        raise InputError(f"{site.path}: fetching needs a location. Set it in [market].")
    return FEEDS[name](prices, location or "", market.clock, today)
