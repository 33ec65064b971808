"""Clearing bids in a simulation."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from functools import cache, partial
from statistics import fmean
from typing import NamedTuple

import numpy as np

from voltbid.data.history import DISPATCH, REAL_TIME_RESERVE, History
from voltbid.data.series import Series
from voltbid.intervals import MINUTE_S, Intervals
from voltbid.market.awards import Award, Awards
from voltbid.market.bids import Bid
from voltbid.market.curve import Curve
from voltbid.market.offers import OfferBlock, offer_blocks
from voltbid.market.rules import MarketRules
from voltbid.market.stages import ENERGY, REAL_TIME, Auction, RealTime
from voltbid.site.model import Site
from voltbid.site.storage import Storage
from voltbid.site.terms import Impact

_TOLERANCE_MW = 1e-7


class RealTimeClearing(NamedTuple):
    """The outcome of one real-time dispatch run."""

    price: float
    """The price at which the curves cleared, per MWh."""
    mw: dict[str, float]
    """The MW that each resource with a curve is asked to give."""


class Exchange:
    """Clears at the published prices, which the site moves only if it has an ``[impact]``.

    Args:
        site: The site whose bids are cleared.
        rules: The rules of its market.
        history: All the data, with nothing hidden.
    """

    def __init__(self, site: Site, rules: MarketRules, history: History) -> None:
        self.site = site
        self.rules = rules
        self.history = history
        self._real_time = history["real_time"]
        self._runs = history[DISPATCH if DISPATCH in history else "real_time"]
        self._reserves = {
            name.removeprefix(REAL_TIME_RESERVE): history[name]
            for name in history.names(REAL_TIME_RESERVE)
        }
        self._real_time_impact = site.impact and site.impact.within(REAL_TIME)
        self._day_span, self._stage = range(0), rules.real_times[0]

    def clear(self, auction: Auction, day: date, bids: Iterable[Bid]) -> Sequence[Award]:
        """The awards that ``bids`` win in an auction. A bid without a price wins nothing."""
        prices = cache(lambda product: self.period_prices(auction.name, product, day))
        impact = self.site.impact and self.site.impact.within(auction.name)
        awards, linked = [], defaultdict(list)
        moving: dict[tuple[int, int], dict[str, Curve]] = defaultdict(dict)
        for bid in bids:
            if bid.is_linked:
                linked[bid.resource, bid.start].append(bid)
            elif math.isnan(price := prices(bid.product)[bid.start]):
                awards.append(Award(auction.name, *bid[:4], 0.0))
            elif impact and bid.product == ENERGY:
                moving[bid.start, bid.end][bid.resource] = bid.curve
            elif auction.pricing == "as-bid":
                awards.append(Award(auction.name, *bid[:4], *paid_as_bid(bid.curve, price)))
            else:
                awards.append(Award(auction.name, *bid[:4], bid.curve.mw_at(price)))
        for group in linked.values():
            awards += self._clear_linked(auction, group, prices)
        for (start, end), curves in moving.items():
            assert impact
            price, cleared_mw = cross(curves, partial(impact.price, prices(ENERGY)[start]), {})
            for name, mw in cleared_mw.items():
                awards.append(Award(auction.name, name, ENERGY, start, end, mw, float(price)))
        return awards

    def whole_curves(self, curves: Mapping[str, Curve], day: date) -> Mapping[str, Curve]:
        """The real-time curves by resource as the operator takes them. It may fill them out."""
        return curves

    def whole_offers(
        self, blocks: Sequence[OfferBlock], storage: Storage, day: date
    ) -> Sequence[OfferBlock]:
        """A storage's real-time reserve ``blocks``, with any that the operator adds for it."""
        return blocks

    def clear_real_time(
        self, start: int, curves: Mapping[str, Curve], awards: Awards
    ) -> RealTimeClearing:
        """Clear one real-time dispatch run.

        Args:
            start: When the run starts, in UTC seconds.
            curves: The standing curve of each resource that has one, by name.
            awards: The day's awards, from which an ``[impact]`` measures the site's deviation.
        """
        if self._real_time_impact:
            return self._clear_with_impact(self._real_time_impact, start, curves, awards)
        price = self._dispatch_price(start)
        return RealTimeClearing(price, {name: curve.mw_at(price) for name, curve in curves.items()})

    def settlement_price(self, start: int, cleared_price: float, deviation_mw: float) -> float:
        """The real-time price once the site is metered ``deviation_mw`` above its awards."""
        price = self.mean_price(start)
        if not self._real_time_impact:
            return cleared_price if price is None else price
        published = self._real_time.settled_at(start) if price is None else price
        return float(self._real_time_impact.price(published, deviation_mw))

    def mean_price(self, start: int) -> float | None:
        """The published price that energy is paid, where that is a mean over several runs."""
        step_s = (self._stage_at(start).settlement_minutes or 0) * MINUTE_S
        if step_s <= self._runs.step_s:
            return None
        return _mean(self._runs, start - (start - self._runs.start) % step_s, step_s)

    def dispatch_runs(self, start: int) -> Intervals:
        """The runs that dispatch the real-time interval from ``start``."""
        step_s = self.history.clock.real_time_step_s
        run_s = self._runs.step_s if self._stage_at(start).dispatch_minutes else step_s
        return Intervals(start, start + step_s, run_s)

    def real_time_reserve_prices(self, start: int, step_s: int) -> dict[str, float]:
        """By product that has any, the mean price over ``step_s`` seconds from ``start``."""
        return {name: _mean(series, start, step_s) for name, series in self._reserves.items()}

    def deployment(self, start: int, resource: str, product: str) -> float:
        """The share of a reserve award that is called in the interval from ``start``."""
        if (name := f"deployment:{product}") in self.history:
            return self.history[name].settled_at(start)
        stated = next(p.deployment for p in self.rules.reserve_products if p.name == product)
        return self.site.reserves.deployment.get(product, stated)

    def period_prices(self, auction: str, product: str, day: date) -> dict[int, float]:
        """An auction's published price for each of its periods, by start. NaN where it has none.

        The ledger rests on day-ahead prices, so there a gap is an error.
        """
        clock = self.history.clock
        gate, name = clock.auction_gate(auction, day), clock.auctions[auction].price_series(product)
        prices = [math.nan] * gate.intervals.size
        if name in self.history:
            series = self.history[name]
            read = series.for_settlement if name == "day_ahead" else series.published_on
            prices = read(gate.intervals).tolist()
        if len(periods := clock.periods(gate)) != len(prices):
            prices = [fmean(prices[gate.intervals.span(*period)]) for period in periods]
        return {start: price for (start, _), price in zip(periods, prices, strict=True)}

    def measured_mw(self, start: int) -> dict[str, float]:
        """What each plant could make, and each load took."""
        mw = {
            metered.name: self.history[f"output:{metered.name}"].settled_at(start)
            for metered in (*self.site.renewable, *self.site.load)
        }
        step_s = self.history.clock.real_time_step_s
        for plant in self.site.renewable:
            available = self.history.availability(plant, Intervals(start, start + step_s, step_s))
            mw[plant.name] = min(mw[plant.name], available.throughout().discharge_mw)
        return mw

    def _stage_at(self, start: int) -> RealTime:
        if start not in self._day_span:
            day = self.history.clock.day_of(start)
            intervals = self.history.clock.real_time_intervals(day)
            self._day_span = range(intervals.start, intervals.end)
            self._stage = self.rules.real_time_on(day)
        return self._stage

    def _dispatch_price(self, start: int) -> float:
        has_runs = self._stage_at(start).dispatch_minutes
        return (self._runs if has_runs else self._real_time).settled_at(start)

    def _clear_linked(
        self, auction: Auction, bids: Sequence[Bid], prices: Callable[[str], Mapping[int, float]]
    ) -> Iterator[Award]:
        """Each block goes to the product whose price is furthest above the block's own."""
        resource, _, start, end, _ = bids[0]
        cleared = {bid.sells: prices(bid.sells)[start] for bid in bids}
        mw, asked = dict.fromkeys(cleared, 0.0), dict.fromkeys(cleared, 0.0)
        for block in offer_blocks(bids, {each.name: each for each in self.rules.reserve_products}):
            if gains := block.surpluses(cleared):
                best = max(gains, key=gains.__getitem__)
                mw[best] += block.mw
                asked[best] += block.mw * block.prices[best]
        for product, won_mw in mw.items():
            own = asked[product] / won_mw if won_mw and auction.pricing == "as-bid" else None
            yield Award(auction.name, resource, product, start, end, round(won_mw, 9), own)

    def _clear_with_impact(
        self, impact: Impact, start: int, curves: Mapping[str, Curve], awards: Awards
    ) -> RealTimeClearing:
        site, published = self.site, self._dispatch_price(start)
        measured_mw = self.measured_mw(start)
        load_mw = sum(measured_mw.pop(load.name) for load in site.load)
        awarded_mw = sum(awards.mw_at(start, name) for name in site.resource_names)
        low_mw, high_mw = site.connection.site_range_mw

        def price_after(given_mw: float) -> float:
            net_mw = min(max(given_mw - load_mw, low_mw), high_mw)
            return float(impact.price(published, site.connection.metered_mw(net_mw) - awarded_mw))

        names = [each.name for each in site.storage] + list(measured_mw)
        return RealTimeClearing(*cross({n: curves[n] for n in names}, price_after, measured_mw))


def _mean(series: Series, start: int, step_s: int) -> float:
    if step_s <= series.step_s:
        return series.settled_at(start)
    return fmean(map(series.settled_at, range(start, start + step_s, series.step_s)))


def paid_as_bid(curve: Curve, marginal_price: float) -> tuple[float, float | None]:
    """The MW that win when each is paid its own price, and their mean price.

    An offer wins at or below the marginal price, and a purchase at or above it.
    """
    for sign, side in ((1, curve), (-1, curve.mirrored())):
        price = sign * marginal_price
        won_mw = max([side.mw_at(price), *(mw for p, mw in zip(*side, strict=True) if p == price)])
        if won_mw > 0 and side.prices[0] <= price:
            prices, mw = side.within(0.0, won_mw)
            paid = prices[0] * mw[0] + float(np.trapezoid(prices, mw))
            return sign * won_mw, sign * paid / won_mw
    return 0.0, None


def cross(
    curves: Mapping[str, Curve],
    price_after: Callable[[float], float],
    caps_mw: Mapping[str, float],
) -> tuple[float, dict[str, float]]:
    """The price, and each curve's MW, at which the curves give the total that sets that price.

    ``price_after`` a total must not rise with it. A step that sets the price clears in part.
    ``caps_mw`` is the most that some of the resources can give.
    """

    def given(price: float) -> dict[str, float]:
        mw = {name: curve.mw_at(price) for name, curve in curves.items()}
        return mw | {name: min(mw[name], cap_mw) for name, cap_mw in caps_mw.items()}

    # Curves give less as the total rises, so a guess and its answer lie either side of the truth.
    guess_mw = sum(given(price_after(0.0)).values())
    low_mw, high_mw = sorted((guess_mw, sum(given(price_after(guess_mw)).values())))
    while high_mw - low_mw > _TOLERANCE_MW:
        middle_mw = (low_mw + high_mw) / 2
        if sum(given(price_after(middle_mw)).values()) > middle_mw:
            low_mw = middle_mw
        else:
            high_mw = middle_mw
    least, most = given(price_after(high_mw)), given(price_after(low_mw))
    step_mw = sum(most.values()) - sum(least.values())
    share = min(max((low_mw - sum(least.values())) / step_mw, 0.0), 1.0) if step_mw > 0 else 0.0
    mw = {name: least[name] + share * (most[name] - least[name]) for name in curves}
    return price_after(sum(mw.values())), mw
