"""All that a site has sold or may yet win, laid on the real-time grid."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache, reduce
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
    most_reserve_mw: Floats
    """The most of all that which can be won. A linked group counts as its largest member."""
    directions: Mapping[str, str]
    """By reserve product."""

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
        total_mw = sum(reserve_mw.values(), np.zeros(intervals.size))
        directions = {each.name: each.direction for each in history.clock.rules.reserve_products}
        return cls(intervals, sold_mw, income, offered_mw, dict(reserve_mw), total_mw, directions)

    @classmethod
    def at(cls, history: History, position: Position, now: int) -> Self:
        """A position's awards and open bids, over its ``horizon``."""
        awards = (award for day in position.awards.values() for award in day.entries)
        book = cls.of(history, horizon(history.clock, position, now), awards)
        return reduce(cls.with_bids, position.open_bids.values(), book)

    def with_bids(self, bids: Iterable[Bid]) -> Self:
        offered_mw = self.offered_mw.copy()
        reserve_mw = defaultdict(
            lambda: np.zeros(self.intervals.size),
            {k: mw.copy() for k, mw in self.reserve_mw.items()},
        )
        most_mw, linked_mw = self.most_reserve_mw.copy(), dict[object, float]()
        for bid in bids:
            span, mw = self.intervals.span(bid.start, bid.end), bid.curve.mw[-1]
            if bid.product == ENERGY:
                offered_mw[span] += mw
                continue
            reserve_mw[bid.resource, bid.sells][span] += mw
            if bid.is_linked:
                group = bid.resource, self.directions[bid.sells], bid.start, bid.end
                counted_mw = linked_mw.get(group, 0.0)
                linked_mw[group], mw = max(mw, counted_mw), max(mw - counted_mw, 0.0)
            most_mw[span] += mw
        return self._replace(
            offered_mw=offered_mw, reserve_mw=dict(reserve_mw), most_reserve_mw=most_mw
        )


def horizon(clock: MarketClock, position: Position, now: int) -> Intervals:
    """From the day of the last reading to the last day that an auction can have sold."""
    today = clock.day_of(now)
    return clock.real_time_intervals(min(clock.day_of(position.at), today), today + ONE_DAY)
