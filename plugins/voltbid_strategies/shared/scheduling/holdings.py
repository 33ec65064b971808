"""What a storage has already sold for a day, and the charge that delivering it leads to."""

from datetime import date
from typing import NamedTuple, Self

import numpy as np

from voltbid import (
    ENERGY,
    Backing,
    Bid,
    Context,
    Floats,
    Intervals,
    Market,
    ReserveProduct,
    Storage,
    days_between,
    follow,
)
from voltbid_strategies.shared.reserve_history import expected_products


class Holdings(NamedTuple):
    """A storage's awards in some intervals of one day. An open bid counts as if it had won."""

    day: date
    intervals: Intervals
    energy_mw: Floats
    reserves: list[tuple[ReserveProduct, Floats]]
    """Each product, with the deployment that is expected, and its MW."""

    @classmethod
    def of(cls, context: Context, market: Market, storage: Storage, intervals: Intervals) -> Self:
        day = market.clock.day_of(intervals.start)
        awards = context.awards(day, intervals.step_s)
        span = awards.intervals.span(intervals.start, intervals.end)
        mw = {p: awards.mw_of(storage.name, p)[span].copy() for p in (ENERGY, *market.products)}
        for bid in context.open_bids() if day == context.day else ():
            if bid.resource == storage.name:
                won_mw = _likely_mw(context, bid) if bid.product == ENERGY else bid.curve.mw[-1]
                mw[bid.product][intervals.span(bid.start, bid.end)] += won_mw
        products = expected_products(market, context.history, day)
        return cls(day, intervals, mw[ENERGY], [(each, mw[each.name]) for each in products])

    def backing(self, storage: Storage) -> Backing:
        """With an array in every field."""
        reserves = [(product, mw, product.deployment) for product, mw in self.reserves]
        zeros = np.zeros(self.intervals.size)
        return Backing(*(zeros + each for each in Backing.of(storage, self.day, reserves)))


def _likely_mw(context: Context, bid: Bid) -> float:
    """At the day-ahead price or, until that is published, at the median of the last ones."""
    series = context.history["day_ahead"]
    price = series.published_on(Intervals(bid.start, bid.end, bid.end - bid.start)).item()
    return bid.curve.mw_at(np.nanmedian(series.values[-96:]) if np.isnan(price) else price)


class Opening(NamedTuple):
    """A storage's state at some instant."""

    soc_mwh: float
    discharged_mwh: float
    """So far in that market day."""


def expected_opening(context: Context, market: Market, storage: Storage, instant: int) -> Opening:
    """From the last reading, with the awards delivered and the reserves called as expected."""
    clock = market.clock
    read_at, soc_mwh = context.measured_soc(storage)
    discharged_mwh = context.discharged_mwh(storage)
    days = days_between(clock.day_of(read_at), clock.day_of(instant - 1))
    for day in days if read_at < instant else ():
        whole = clock.real_time_intervals(day)
        rest = Intervals(max(whole.start, read_at), min(whole.end, instant), whole.step_s)
        held = Holdings.of(context, market, storage, rest)
        output_mw = held.energy_mw + held.backing(storage).called_mw
        available = context.history.availability(storage, rest)
        path = follow(storage, soc_mwh, output_mw, rest.step_hours, available=available)
        soc_mwh = path.soc_mwh.item(-1)
        if day == context.day:
            discharged_mwh += float(path.mw.clip(0).sum()) * rest.step_hours
    return Opening(soc_mwh, discharged_mwh)
