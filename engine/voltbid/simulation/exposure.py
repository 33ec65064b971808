"""What a spike would have cost a backtest, had it come at the worst moment."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date

import numpy as np
import pandas as pd

from voltbid.bidding.cycle import Cycle
from voltbid.bidding.stress.book import Book
from voltbid.bidding.stress.spike import Spike
from voltbid.desk import Desk
from voltbid.market.awards import Award
from voltbid.market.clock import ONE_DAY


def daily_exposure(desk: Desk, cycles: Iterable[Cycle], ledger: pd.DataFrame) -> "pd.Series[float]":
    """By market day: the deepest loss in a spike that starts then, from the actual charge."""
    site, clock, exchange = desk.site, desk.market.clock, desk.market.exchange(desk.history)
    awards: dict[date, list[Award]] = defaultdict(list)
    for gate, bids, *_ in cycles:
        awards[gate.day] += (
            exchange.clear(clock.auctions[gate.stage], gate.day, bids) if bids else ()
        )
    opening_mwh = {
        s.name: np.append(s.initial_soc_mwh, ledger.loc[ledger["resource"] == s.name, "soc_mwh"])
        for s in site.storage
    }
    losses, first = {}, 0
    for day in sorted(awards):
        intervals, size = (
            clock.real_time_intervals(day, day + ONE_DAY),
            clock.real_time_intervals(day).size,
        )
        book = Book.of(desk.history, intervals, [*awards[day], *awards.get(day + ONE_DAY, ())])
        soc_mwh = {
            name: np.resize(mwh[first : first + size], intervals.size)
            for name, mwh in opening_mwh.items()
        }
        losses[day], first = (
            Spike(site, desk.history, book).loss(soc_mwh)[:size].max(),
            first + size,
        )
    return pd.Series(losses)
