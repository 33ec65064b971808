"""What a storage has already sold for a day, and what it may trade beside that in one auction."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    Backing,
    Bid,
    Context,
    Floats,
    Headroom,
    InputError,
    Intervals,
    Market,
    ReserveProduct,
    Site,
    Storage,
    days_between,
    drawn_mwh,
    follow,
)
from voltbid_strategies.shared.colocated.expected_output import metered_of
from voltbid_strategies.shared.connection import rated_for, with_tradable_ratings
from voltbid_strategies.shared.reserve_history import expected_products
from voltbid_strategies.shared.terms import Terms

BROKEN_RESERVE_COST = 1e4
"""Per MWh by which a plan leaves the range of charge that its reserves need."""
# Rounding keeps the charge within this share of what one tick moves in a period.
_ROUNDING_SHARE = 0.55
_NOISE = 1e-6


class Holdings(NamedTuple):
    """A storage's awards in some intervals of one day. An open bid counts as if it had won.

    A reserve that real time buys back asks nothing of the storage, and is left out there.
    """

    day: date
    intervals: Intervals
    energy_mw: Floats
    reserves: list[tuple[ReserveProduct, Floats]]
    """Each product, with the deployment that is expected, and its MW."""

    @classmethod
    def of(cls, context: Context, market: Market, storage: Storage, intervals: Intervals) -> Self:
        day = market.clock.day_of(intervals.start)
        awards = context.awards(day, intervals.step_s)
        is_auction = not context.gate.is_real_time
        span = awards.intervals.span(intervals.start, intervals.end)
        mw = {p: awards.mw_of(storage.name, p)[span].copy() for p in (ENERGY, *market.products)}
        for bid in context.open_bids() if day == context.day and is_auction else ():
            if bid.resource == storage.name:
                won_mw = _likely_mw(context, bid) if bid.product == ENERGY else bid.curve.mw[-1]
                mw[bid.sells][intervals.span(bid.start, bid.end)] += won_mw
        products = expected_products(market, context.history, day)
        if market.reserves_are_financial(day):
            products = [as_position(market, each) for each in products if is_auction]
        return cls(day, intervals, mw[ENERGY], [(each, mw[each.name]) for each in products])

    def backing(
        self, storage: Storage, available: Availability | None = None, hours: float = 0.0
    ) -> Backing:
        """With an array in every field. What an outage strands is neither held nor called."""
        reserves = [(p, mw, p.deployment) for p, mw in self.reserves if mw.any()]
        backing, zeros = (
            Backing.of(storage, self.day, reserves, hours),
            np.zeros(self.intervals.size),
        )
        if reserves and available and available.varies:
            kept = {
                "up": available.discharge_mw / np.maximum(backing.up_mw, _NOISE),
                "down": available.charge_mw / np.maximum(backing.down_mw, _NOISE),
            }
            reserves = [
                (p, mw * np.min([kept[side] for side in p.directions], axis=0).clip(max=1), called)
                for p, mw, called in reserves
            ]
            backing = Backing.of(storage, self.day, reserves, hours)
        return Backing(*(zeros + each for each in backing))


def as_position(market: Market, product: ReserveProduct) -> ReserveProduct:
    """A reserve that real time buys back, as a plan must back it. It is never called.

    In a spike, only winning upward reserves again earns what the buy-back costs. So under a stress
    limit each MW needs a MW of upward power, and the charge that the least thirsty product holds.
    """
    plain: dict[str, Any] = {"deployment": 0.0, "hold_hours": 0.0, "hold_hours_before": {}}
    if market.max_stress_loss < math.inf:
        ups = (each.hold_hours for each in market.products.values() if each.direction == "up")
        plain["hold_hours"] = min(ups, default=0.0)
        plain["direction"] = "up" if product.direction == "up" else "both"
    return product.model_copy(update=plain)


def _likely_mw(context: Context, bid: Bid) -> float:
    """At the day-ahead price or, until that is published, at the median of the last ones."""
    series = context.history[context.history.first_prices]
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


def tradable_storages(site: Site) -> list[Storage]:
    """Each at what it could trade with the line to itself. A plant or a load may add to that."""
    storages = list(with_tradable_ratings(site).storage)
    if metered_of(site):
        return storages
    line = Availability(-site.connection.site_range_mw[0], site.connection.max_export_mw, 0, 0)
    if not all(line[:2]):
        raise InputError(
            f"{site.path}: an import or export limit is zero, and no plant or load is there for "
            "the storage to trade with. Raise the limit, or add one."
        )
    return [
        rated_for(each, line.within(each.max_charge_mw, each.max_discharge_mw)) for each in storages
    ]


def needs_mwh(storage: Storage, backing: Backing, hours: float) -> tuple[Any, Any]:
    """The charge and the room for reserves, and for a trade that offsets ``hours`` of calls."""
    sold_mwh = backing.lowered_mw * hours / storage.discharge_efficiency
    bought_mwh = backing.raised_mw * hours * storage.charge_efficiency
    return backing.held_mwh / storage.retention(hours) + sold_mwh, backing.room_mwh + bought_mwh


def rounding_margin_mwh(storage: Storage, mw_decimals: int, period_hours: float) -> float:
    """How far rounding the trades to the market's ticks can move the charge."""
    return float(_ROUNDING_SHARE * drawn_mwh(storage, 10.0**-mw_decimals, period_hours))


@dataclass(frozen=True)
class Stake:
    """One storage at one auction's gate. Arrays have a value for each of ``held.intervals``."""

    market: Market
    storage: Storage
    held: Holdings
    opening: Opening
    closing: ClosingRange
    periods: Sequence[slice]
    """The intervals of each energy contract. There are none if the gate trades no energy."""
    terms: Terms
    mw_decimals: int
    margin_mwh: float
    """To keep from each limit of the charge."""

    @property
    def shape(self) -> tuple[object, ...]:
        """Equal on two days that ask the same of the storage."""
        market, day = self.market, self.held.day
        rules = [each.hold_hours_on(day) for each in market.products.values()]
        rules += [market.reserves_are_financial(day), self.hours, self.mw_decimals, self.margin_mwh]
        return rules, self.headroom, self.opening, self.closing, self.periods, self.terms

    @cached_property
    def hours(self) -> float:
        return self.held.intervals.step_hours

    @cached_property
    def headroom(self) -> Headroom:
        available = self.terms.available or Availability.nameplate(self.storage)
        backing = self.held.backing(self.storage, available)
        return Headroom(available, backing, self.held.energy_mw, self.held.energy_mw)

    @cached_property
    def soc_range_mwh(self) -> tuple[Floats, Floats]:
        """For the end of each interval, which is also the start of the next."""
        backing = self.headroom.backing
        low_mwh, high_mwh = self.headroom.soc_range_mwh
        # A trade must be possible even if the call that offsets it never comes.
        offset_mwh = drawn_mwh(self.storage, -backing.called_mw, self.dispatch_hours)
        leak_mwh = self.storage.usable_mwh * (1 - self.storage.retention(self.dispatch_hours))
        low_mwh = low_mwh + leak_mwh * (backing.held_mwh > 0) + offset_mwh.clip(0)
        high_mwh = high_mwh + offset_mwh.clip(max=0)
        return (
            np.maximum(low_mwh, np.append(low_mwh[1:], -np.inf)),
            np.minimum(high_mwh, np.append(high_mwh[1:], np.inf)),
        )

    @cached_property
    def trade_range_mw(self) -> list[tuple[float, float]]:
        """For each period, on the market's ticks."""
        size, ticks = self.held.intervals.size, 10**self.mw_decimals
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
        # A real-time bid is counted before the calls that offset it are known.
        rules = self.market.rules
        blind_hours = (rules.real_time_bid_minutes + rules.real_time_gate_minutes) / 60
        offset_mwh = (-backing.called_mw).clip(0) * blind_hours
        promised_mwh = backing.held_mwh * storage.discharge_efficiency + offset_mwh
        left_mwh = storage.daily_discharge_mwh - self.opening.discharged_mwh
        allowed_mwh: Floats = np.maximum(left_mwh - promised_mwh, 0.0)
        return allowed_mwh
