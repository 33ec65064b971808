"""All that a site has sold or may yet win, laid on one grid of intervals."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import date
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.plan.intent import intent_for
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.awards import Award
from voltbid.market.bids import Bid
from voltbid.market.clock import ONE_DAY, MarketClock, days_between
from voltbid.market.stages import ENERGY


class Book(NamedTuple):
    """Each array has a value for each of ``intervals``."""

    market: Market
    history: History
    intervals: Intervals
    energy_mw: Mapping[str, Floats]
    """By resource: its net awards, and what its open bids may add."""
    income: Floats
    """What the awards pay, per hour."""
    reserve_mw: Mapping[tuple[str, str], Floats]
    """Awarded or offered, by storage and product. Linked offers count in full, each of them."""
    most_reserve_mw: Floats
    """The most of all that which can be won. A linked group counts as its largest member."""
    dear_prices: Floats
    """An open purchase is counted on only if it clears at this price."""
    known: dict[object, Any]
    """What has been worked out for it that its sales do not change."""

    @classmethod
    def of(
        cls, market: Market, history: History, intervals: Intervals, awards: Iterable[Award]
    ) -> Self:
        """An award whose price is not known counts as paying nothing."""
        zeros = np.zeros(intervals.size)
        energy_mw, income = {name: zeros.copy() for name in _counted(market)}, zeros.copy()
        reserve_mw: dict[tuple[str, str], Floats] = defaultdict(zeros.copy)

        @cache
        def published(auction: str) -> Floats:
            name = history.clock.auctions[auction].price_series(ENERGY)
            return history[name].on(intervals) if name in history else zeros + math.nan

        for auction, resource, product, start, end, mw, price in awards:
            if not mw or resource not in energy_mw or not intervals.start < end <= intervals.end:
                continue
            span = intervals.span(start, end)
            if product != ENERGY:
                reserve_mw[resource, product][span] += mw
                continue
            price = published(auction)[span].mean() if price is None else price
            energy_mw[resource][span] += mw
            income[span] += 0.0 if math.isnan(price) else mw * price
        reserves = dict(reserve_mw), sum(reserve_mw.values(), zeros)
        return cls(market, history, intervals, energy_mw, income, *reserves, zeros + math.inf, {})

    @classmethod
    def at(cls, market: Market, history: History, position: Position, intervals: Intervals) -> Self:
        """A position's awards and open bids."""
        awards = (award for day in position.awards.values() for award in day.entries)
        book = cls.of(market, history, intervals, awards)
        if not market.trades_in_real_time:
            # Nothing could be planned there, were every purchase with a limit price in doubt.
            dear = [intent_for(position, history, day).dear_prices for day in book.days]
            book = book._replace(dear_prices=book.laid(np.concatenate(dear)))
        return book.with_bids(bid for bids in position.open_bids.values() for bid in bids)

    @property
    def days(self) -> list[date]:
        """The market days, which ``intervals`` covers whole."""
        day_of = self.market.clock.day_of
        return days_between(day_of(self.intervals.start), day_of(self.intervals.end - 1))

    def span_of(self, day: date) -> slice:
        """Where one of ``days`` lies in ``intervals``."""
        return self.intervals.span(*self.market.clock.day_ahead_intervals(day).bounds)

    def laid(self, values: Floats) -> Floats:
        """Values by day-ahead interval, for each of ``intervals``."""
        return values.repeat(self.intervals.size // len(values))

    def with_bids(self, bids: Iterable[Bid]) -> Self:
        """As if they sold all that they can."""
        energy_mw = {name: mw.copy() for name, mw in self.energy_mw.items()}
        intervals, copies = self.intervals, {k: mw.copy() for k, mw in self.reserve_mw.items()}
        reserve_mw = defaultdict(lambda: np.zeros(intervals.size), copies)
        most_mw, linked_mw = self.most_reserve_mw.copy(), dict[object, float]()
        for bid in bids:
            is_within = intervals.start < bid.end <= intervals.end
            if not (any(bid.curve.mw) and is_within and bid.resource in energy_mw):
                continue
            span, mw = intervals.span(bid.start, bid.end), bid.curve.mw[-1]
            if bid.product == ENERGY:
                least_mw = bid.curve.mw_at(max(self.dear_prices[span].tolist()))
                energy_mw[bid.resource][span] += least_mw if least_mw < 0 else mw
                continue
            reserve_mw[bid.resource, bid.sells][span] += mw
            if bid.is_linked:
                group = bid.resource, self.market.products[bid.sells].direction, bid.start
                counted_mw = linked_mw.get(group, 0.0)
                linked_mw[group], mw = max(mw, counted_mw), max(mw - counted_mw, 0.0)
            most_mw[span] += mw
        return self._replace(
            energy_mw=energy_mw, reserve_mw=dict(reserve_mw), most_reserve_mw=most_mw
        )


def horizon(clock: MarketClock, position: Position, now: int) -> Intervals:
    """From the day of the last reading to the last day that an auction can have sold."""
    today = clock.day_of(now)
    return clock.real_time_intervals(min(clock.day_of(position.at), today), today + ONE_DAY)


def _counted(market: Market) -> list[str]:
    """A load is no trade, and a limit that was not sized for it could keep the storages full."""
    site = market.site
    if site.limits.max_stress_loss is None:
        return [each.name for each in site.storages_and_plants]
    return list(site.resource_names)
