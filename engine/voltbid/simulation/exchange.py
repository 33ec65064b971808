"""Clearing bids in a simulation."""

from collections.abc import Iterable, Mapping
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import History
from voltbid.intervals import Intervals
from voltbid.market.awards import Awards
from voltbid.market.bids import ENERGY, Bid
from voltbid.market.curve import Curve
from voltbid.market.rules import MarketRules
from voltbid.simulation.crossing import cross
from voltbid.site.impact import Impact
from voltbid.site.model import Site


class RealTimeClearing(NamedTuple):
    price: float
    mw: dict[str, float]
    """What each resource with a curve is asked to give."""


class Exchange:
    """Clears at the published prices, which the site moves only if it has an ``[impact]``."""

    def __init__(self, site: Site, rules: MarketRules, history: History) -> None:
        self.site = site
        self.rules = rules
        self.history = history
        self._real_time = history["real_time"]
        self._day_ahead_impact = site.impact and site.impact.within("day-ahead")
        self._real_time_impact = site.impact and site.impact.within("real-time")

    def clear_day_ahead(self, day: date, bids: Iterable[Bid]) -> Awards:
        intervals = self.history.clock.day_ahead_intervals(day)
        prices: dict[str, Floats] = {}
        mw: dict[tuple[str, str], Floats] = {}
        bids = list(bids)
        for bid in bids:
            if bid.product not in prices:
                prices[bid.product] = self.published_prices(bid.product, intervals)
            position = intervals.position_of(bid.start)
            price = prices[bid.product].item(position)
            awarded = mw.setdefault((bid.resource, bid.product), np.zeros(intervals.size))
            awarded[position] = 0.0 if np.isnan(price) else bid.curve.mw_at(price)
        if not (self._day_ahead_impact and ENERGY in prices):
            return Awards(day, intervals, mw)
        moved = prices[ENERGY].copy()
        for position, start in enumerate(intervals.starts.tolist()):
            curves = {b.resource: b.curve for b in bids if b.product == ENERGY and b.start == start}
            price_after = partial(self._day_ahead_impact.price, moved.item(position))
            moved[position], cleared_mw = cross(curves, price_after, {})
            for name, each_mw in cleared_mw.items():
                mw[name, ENERGY][position] = each_mw
        return Awards(day, intervals, mw, {ENERGY: moved})

    def clear_real_time(
        self, start: int, curves: Mapping[str, Curve], awards: Awards
    ) -> RealTimeClearing:
        if self._real_time_impact:
            return self._clear_with_impact(self._real_time_impact, start, curves, awards)
        price = self._real_time.settled_at(start)
        return RealTimeClearing(price, {name: curve.mw_at(price) for name, curve in curves.items()})

    def settlement_price(self, start: int, cleared_price: float, deviation_mw: float) -> float:
        """The real-time price once the site is metered ``deviation_mw`` above its awards."""
        if not self._real_time_impact:
            return cleared_price
        return float(self._real_time_impact.price(self._real_time.settled_at(start), deviation_mw))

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

    def measured_mw(self, start: int) -> dict[str, float]:
        """What each plant could make, and each load took."""
        return {
            metered.name: self.history[f"output:{metered.name}"].settled_at(start)
            for metered in (*self.site.renewable, *self.site.load)
        }

    def _clear_with_impact(
        self, impact: Impact, start: int, curves: Mapping[str, Curve], awards: Awards
    ) -> RealTimeClearing:
        site, published = self.site, self._real_time.settled_at(start)
        measured_mw = self.measured_mw(start)
        load_mw = sum(measured_mw.pop(load.name) for load in site.load)
        awarded_mw = sum(awards.mw_at(start, name) for name in site.resource_names)
        low_mw, high_mw = site.connection.site_range_mw

        def price_after(given_mw: float) -> float:
            net_mw = min(max(given_mw - load_mw, low_mw), high_mw)
            return float(impact.price(published, site.connection.metered_mw(net_mw) - awarded_mw))

        names = [each.name for each in site.storage] + list(measured_mw)
        return RealTimeClearing(*cross({n: curves[n] for n in names}, price_after, measured_mw))
