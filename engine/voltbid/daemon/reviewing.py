"""A review of days that the daemon has settled, from its own record."""

from collections.abc import Callable
from contextlib import closing
from datetime import date
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from voltbid.analysis.review import Review, opening_with, review_of
from voltbid.bidding.strategy import Strategy
from voltbid.daemon.state.database import open_for_command
from voltbid.daemon.state.site_records import SiteRecords
from voltbid.daemon.state.store import Store
from voltbid.data.outages import Notice
from voltbid.desk import Desk
from voltbid.errors import InputError
from voltbid.exchange.market import Market
from voltbid.market.awards import Award
from voltbid.market.clock import as_day, check_order, days_between
from voltbid.physics.storage import drawn_mwh
from voltbid.settings import suggest
from voltbid.simulation.ledger import LedgerRow, ledger_frame
from voltbid.simulation.result import StrategyRun
from voltbid.simulation.takings import priced


class Recorded(NamedTuple):
    first_day: date
    last_day: date
    rows: list[LedgerRow]
    awards: list[Award]
    outages: list[Notice]
    """Those that were declared by an order, which the site file lacks."""


def review_daemon(
    desk: Desk,
    first_day: date | str,
    last_day: date | str,
    folder: Path | str,
    *,
    strategy: str | type[Strategy] | None = None,
    forecaster: str | None = None,
    on_day: Callable[[str], None] = lambda strategy: None,
) -> Review:
    """Like ``review``, from the ledger, the awards and the outages that a daemon has recorded.

    Args:
        desk: The site and its data.
        first_day: The first local market day, as a date or as text such as ``2024-06-30``.
        last_day: The last local market day, inclusive.
        folder: The daemon's folder. It may be running.
        strategy: The one that stands for Voltbid, as a name or a class. By default, the site's.
        forecaster: A name. By default, the site's, or else the strategy's choice.
        on_day: Called for each day that is bid, which happens twice where the site has limits.
    """
    check_order(first_day := as_day(first_day), last_day := as_day(last_day))
    with closing(Store(open_for_command(Path(folder), False))) as store:
        record = recorded(store, desk.market, first_day, last_day)
    return review_recorded(desk, record, strategy, forecaster, on_day)


def recorded(store: Store, market: Market, first_day: date, last_day: date) -> Recorded:
    name, clock = market.site.name, market.clock
    if (records := SiteRecords(store, name)).get() is None:
        cure = suggest(name, [row["name"] for row in store.sites()])
        raise InputError(f"The daemon has no site {name!r}. {cure}")
    accounts, rows, awards = records.accounts, [], list[Award]()
    # A row from before an upgrade may lack a column that was added since.
    blank: dict[str, Any] = dict.fromkeys(LedgerRow._fields, 0.0) | {"details": {}}
    for day in days_between(first_day, last_day):
        if not accounts.settlement(day):
            raise InputError(f"The daemon has not settled {day} for {name}. Choose other days.")
        intervals = clock.real_time_intervals(day)
        own = [LedgerRow(**blank | row) for row in accounts.ledger(*intervals.bounds)]
        if {row[:2] for row in own} != {
            *product(intervals.starts.tolist(), market.site.resource_names)
        }:
            raise InputError(
                f"The daemon's ledger of {day} is not whole, or is of other intervals or resources "
                f"than {market.site.path} now has. Choose other days."
            )
        rows += own
        awards += won.entries if (won := accounts.awards(day)) else ()
    return Recorded(first_day, last_day, rows, awards, [*records.orders.outages().values()])


def review_recorded(desk: Desk, record: Recorded, *choices: Any) -> Review:
    """``choices`` are the last parameters of ``review_of``."""
    hours = desk.market.rules.real_time_minutes / 60
    firsts = {row.resource: row for row in record.rows[::-1]}
    opening_mwh = {
        s.name: round(firsts[s.name].soc_mwh + drawn_mwh(s, firsts[s.name].dispatch_mw, hours), 6)
        for s in desk.site.storage
    }
    outages = dict.fromkeys((*desk.history.outages, *record.outages))
    desk = opening_with(desk.varied(desk.history.with_outages(outages)), opening_mwh)
    won = priced(desk.market.exchange(desk.history), record.awards)
    actual = StrategyRun("", ledger_frame(record.rows), won=won)
    return review_of(desk, record.first_day, record.last_day, actual, *choices)
