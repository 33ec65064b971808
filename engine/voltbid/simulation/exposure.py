"""What a spike would have cost a backtest, had it come at the worst moment."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date

import numpy as np
import pandas as pd

from voltbid.bidding.stress.book import Book
from voltbid.bidding.stress.spike import spike_of
from voltbid.desk import Desk
from voltbid.market.awards import Award
from voltbid.market.clock import ONE_DAY, days_between
from voltbid.physics.storage import Trajectory


def exposures(desk: Desk, won: Iterable[Award], ledger: pd.DataFrame) -> "pd.Series[float]":
    """By start, in UTC seconds: the deepest loss in a spike from then, as the site really stood."""
    market, clock = desk.market, desk.market.clock
    awards: dict[date, list[Award]] = defaultdict(list)
    for award in won:
        awards[clock.day_of(award.start)].append(award)
    paths = {}
    for storage in desk.site.storage:
        own = ledger[ledger["resource"] == storage.name]
        traded_mw = own["dispatch_mw"] - own["deployed_mw"] - own["restoring_mw"]
        opening_mwh = np.append(storage.initial_soc_mwh, own["soc_mwh"])
        paths[storage.name] = np.append(traded_mw, 0.0), opening_mwh
    first_day, last_day = clock.days_of(ledger["interval_start_utc"].iloc[[0, -1]])
    period, losses = clock.real_time_intervals(first_day, last_day), []
    for day in days_between(first_day, last_day):
        intervals = clock.real_time_intervals(day, day + ONE_DAY)
        entries = [*awards[day], *awards.get(day + ONE_DAY, ())]
        spike = spike_of(Book.of(market, desk.history, intervals, entries))
        rows = period.position_of(intervals.start) + np.arange(intervals.size)
        ahead = {
            name: Trajectory(*(values.take(rows, mode="clip") for values in path))
            for name, path in paths.items()
        }
        losses.append(spike.loss(ahead)[spike.book.span_of(day)])
    return pd.Series(np.concatenate(losses), period.starts)
