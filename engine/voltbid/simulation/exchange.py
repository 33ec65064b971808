"""Clearing bids in a simulation."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import History
from voltbid.intervals import Intervals
from voltbid.market.awards import Awards
from voltbid.market.bids import ENERGY, Bid
from voltbid.market.curve import Curve
from voltbid.market.rules import MarketRules
from voltbid.site.model import Site


class RealTimeClearing(NamedTuple):
    price: float
    mw: dict[str, float]
    """What each resource with a curve is asked to give."""


class Exchange:
    """Clears at the published prices, which the site's bids do not move."""

    def __init__(self, site: Site, rules: MarketRules, history: History) -> None:
        self.site = site
        self.rules = rules
        self.history = history
        self._real_time = history["real_time"]

    def clear_day_ahead(self, day: date, bids: Iterable[Bid]) -> Awards:
        intervals = self.history.clock.day_ahead_intervals(day)
        prices: dict[str, Floats] = {}
        mw: dict[tuple[str, str], Floats] = {}
        for bid in bids:
            if bid.product not in prices:
                prices[bid.product] = self.published_prices(bid.product, intervals)
            position = intervals.position_of(bid.start)
            price = prices[bid.product].item(position)
            awarded = mw.setdefault((bid.resource, bid.product), np.zeros(intervals.size))
            awarded[position] = 0.0 if np.isnan(price) else bid.curve.mw_at(price)
        return Awards(day, intervals, mw)

    def clear_real_time(
        self, start: int, curves: Mapping[str, Curve], awards: Awards
    ) -> RealTimeClearing:
        price = self._real_time.settled_at(start)
        return RealTimeClearing(price, {name: curve.mw_at(price) for name, curve in curves.items()})

    def deployment(self, start: int, resource: str, product: str) -> float:
        """The share of a reserve award that is called in the interval from ``start``."""
        if (name := f"deployment:{product}") in self.history:
            return self.history[name].settled_at(start)
        stated = next(p.deployment for p in self.rules.reserve_products if p.name == product)
        return self.site.reserves.deployment.get(product, stated)

    def published_prices(self, product: str, intervals: Intervals) -> Floats:
        """Day-ahead prices. Those of a reserve are NaN where none was published."""
        if product == ENERGY:
            return self.history["day_ahead"].for_settlement(intervals)
        if (name := f"reserve:{product}") in self.history:
            return self.history[name].published_on(intervals)
        return np.full(intervals.size, np.nan)
