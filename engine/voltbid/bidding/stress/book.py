"""All that a site has sold or may yet win, laid on the real-time grid."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.intervals import Intervals
from voltbid.market.auctions import ENERGY
from voltbid.market.awards import Award
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, MarketClock


class Book(NamedTuple):
    """Each array has a value for each of ``intervals``."""

    intervals: Intervals
    sold_mw: Floats
    """The site's net energy awards."""
    income: Floats
    """What they pay, per hour."""
    offered_mw: Floats
    """The net energy that open bids sell if they all clear as high as they can."""
    reserve_mw: Mapping[tuple[str, str], Floats]
    """Awarded or offered, by storage and product. Linked offers count in full, each of them."""

    @classmethod
    def of(cls, history: History, intervals: Intervals, awards: Iterable[Award]) -> Self:
        """An award whose price is not known counts as paying nothing."""
        sold_mw, income, offered_mw = np.zeros((3, intervals.size))
        reserve_mw: dict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(intervals.size))

        @cache
        def published(auction: str) -> Floats:
            name = history.clock.auctions[auction].price_series(ENERGY)
            return history[name].on(intervals) if name in history else offered_mw + math.nan

        for auction, resource, product, start, end, mw, price in awards:
            span = intervals.span(start, min(end, intervals.end))
            if not mw or span.start >= span.stop:
                continue
            if product != ENERGY:
                reserve_mw[resource, product][span] += mw
                continue
            price = published(auction)[span].mean() if price is None else price
            sold_mw[span] += mw
            income[span] += 0.0 if math.isnan(price) else mw * price
        return cls(intervals, sold_mw, income, offered_mw, dict(reserve_mw))

    @classmethod
    def at(cls, history: History, position: Position, now: int) -> Self:
        """A position's awards and open bids, over its ``horizon``."""
        awards = (award for day in position.awards.values() for award in day.entries)
        book = cls.of(history, horizon(history.clock, position, now), awards)
        return book.with_bids(bid for bids in position.open_bids.values() for bid in bids)

    def with_bids(self, bids: Iterable[Bid]) -> Self:
        offered_mw = self.offered_mw.copy()
        reserve_mw = defaultdict(
            lambda: np.zeros(self.intervals.size),
            {k: mw.copy() for k, mw in self.reserve_mw.items()},
        )
        for bid in bids:
            totals_mw = offered_mw if bid.product == ENERGY else reserve_mw[bid.resource, bid.sells]
            totals_mw[self.intervals.span(bid.start, bid.end)] += bid.curve.mw[-1]
        return self._replace(offered_mw=offered_mw, reserve_mw=dict(reserve_mw))


def horizon(clock: MarketClock, position: Position, now: int) -> Intervals:
    """From the day of the last reading to the last day that an auction can have sold."""
    today = clock.day_of(now)
    return clock.real_time_intervals(min(clock.day_of(position.at), today), today + ONE_DAY)
