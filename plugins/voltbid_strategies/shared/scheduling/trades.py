"""What a storage has already sold for a day, and what it may trade beside that in one auction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    Backing,
    Bid,
    Context,
    Floats,
    Headroom,
    Intervals,
    Market,
    ReserveProduct,
    Storage,
    days_between,
    drawn_mwh,
    follow,
)
from voltbid_strategies.shared.reserve_history import expected_products
from voltbid_strategies.shared.terms import Terms

BROKEN_RESERVE_COST = 1e4
"""Per MWh by which a plan leaves the range of charge that its reserves need."""
# Rounding keeps the charge within this share of what one tick moves in a period.
_ROUNDING_SHARE = 0.55
_NOISE = 1e-6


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


class ClosingRange(NamedTuple):
    """Where the day's last charge should lie, and the cost of each MWh outside."""

    low_mwh: float = -math.inf
    high_mwh: float = math.inf
    cost: float = BROKEN_RESERVE_COST


def rounding_margin_mwh(storage: Storage, mw_decimals: int, period_hours: float) -> float:
    """How far rounding the trades to the market's ticks can move the charge."""
    return float(_ROUNDING_SHARE * drawn_mwh(storage, 10.0**-mw_decimals, period_hours))


@dataclass(frozen=True)
class TradeProblem:
    """One storage at one energy gate. Arrays have a value for each of ``held.intervals``."""

    market: Market
    storage: Storage
    held: Holdings
    opening: Opening
    closing: ClosingRange
    periods: Sequence[slice]
    """The intervals of each contract."""
    prices: Floats
    terms: Terms
    mw_decimals: int
    hurdle: float
    """The gain per MWh that a trade must promise."""

    @cached_property
    def hours(self) -> float:
        return self.held.intervals.step_hours

    @cached_property
    def margin_mwh(self) -> float:
        longest = max(period.stop - period.start for period in self.periods)
        return rounding_margin_mwh(self.storage, self.mw_decimals, longest * self.hours)

    @cached_property
    def headroom(self) -> Headroom:
        available = self.terms.available or Availability.nameplate(self.storage)
        up_mw, down_mw, raised_mw, lowered_mw, *energy = self.held.backing(self.storage)
        # A reserve that an outage strands is not called.
        backing = Backing(
            up_mw,
            down_mw,
            raised_mw * np.minimum(available.discharge_mw / up_mw.clip(_NOISE), 1),
            lowered_mw * np.minimum(available.charge_mw / down_mw.clip(_NOISE), 1),
            *energy,
        )
        return Headroom(available, backing, self.held.energy_mw, self.held.energy_mw)

    @cached_property
    def soc_range_mwh(self) -> tuple[Floats, Floats]:
        """For the end of each interval, which is also the start of the next."""
        backing = self.headroom.backing
        low_mwh, high_mwh = self.headroom.soc_range_mwh
        # A trade must be possible even if the call that offsets it never comes.
        called_mwh = backing.called_mw * self.dispatch_hours / self.storage.discharge_efficiency
        leak_mwh = self.storage.usable_mwh * (1 - self.storage.retention(self.dispatch_hours))
        low_mwh = low_mwh + leak_mwh * (backing.held_mwh > 0) - called_mwh.clip(max=0)
        high_mwh = high_mwh - called_mwh.clip(0)
        return (
            np.maximum(low_mwh, np.append(low_mwh[1:], -np.inf)),
            np.minimum(high_mwh, np.append(high_mwh[1:], np.inf)),
        )

    @cached_property
    def trade_range_mw(self) -> list[tuple[float, float]]:
        """For each period, on the market's ticks."""
        size, ticks = len(self.prices), 10**self.mw_decimals
        low_mw, high_mw = self.headroom.tradable_range_mw
        low_mw = np.broadcast_to(low_mw * self.terms.may_buy, size)
        high_mw = np.broadcast_to(high_mw * self.terms.may_sell, size)
        return [
            (
                math.ceil(low_mw[period].max() * ticks - _NOISE) / ticks,
                math.floor(high_mw[period].min() * ticks + _NOISE) / ticks,
            )
            for period in self.periods
        ]

    def discharge_spare_mwh(self, output_mw: Floats) -> Floats:
        """What the cycle limit has left at the end of each interval, beyond the reserves' needs."""
        spare_mwh: Floats = self.discharge_allowed_mwh - output_mw.clip(0).cumsum() * self.hours
        return spare_mwh

    @property
    def dispatch_hours(self) -> float:
        return self.market.rules.real_time_minutes / 60

    @cached_property
    def discharge_allowed_mwh(self) -> Floats:
        backing, storage = self.headroom.backing, self.storage
        offset_mwh = (-backing.called_mw).clip(0) * self.dispatch_hours
        promised_mwh = backing.held_mwh * storage.discharge_efficiency + offset_mwh
        left_mwh = storage.daily_discharge_mwh - self.opening.discharged_mwh
        allowed_mwh: Floats = np.maximum(left_mwh - promised_mwh, 0.0)
        return allowed_mwh
