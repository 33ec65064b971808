"""What a site's storages and plants can be counted on for, beside all that it has sold."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from voltbid.arrays import Flags, Floats
from voltbid.bidding.stress.book import Book
from voltbid.data.history import REAL_TIME_RESERVE, History
from voltbid.data.outages import UNLIMITED
from voltbid.intervals import DAY_S
from voltbid.market.clock import ONE_DAY
from voltbid.market.rules import MarketRules
from voltbid.physics.headroom import Backing, Headroom
from voltbid.physics.storage import drawn_mwh, tapered_range_mw
from voltbid.site.plant import Renewable
from voltbid.site.storage import Storage

_LOAD_DAYS = 7
# A plant counts for what it gave on nine days in ten, over four weeks, or a week at least.
_PLANT_QUANTILE, _PLANT_DAYS, _LEAST_PLANT_DAYS = 0.1, 28, 7
# Of its rating. A smaller forecast says nothing about the error's size.
_LEAST_SHARE = 0.01


class Means:
    """For a spike from any interval of a book. They rest on its held reserves, and on no sale."""

    def __init__(self, book: Book, financial: Flags) -> None:
        self.book, self.intervals, self.hours = book, book.intervals, book.intervals.step_hours
        site, history = book.market.site, book.history
        self.size = math.ceil(site.limits.stress_hours / self.hours - 1e-9)
        """How many intervals a spike lasts."""
        self.financial = financial
        """The intervals whose reserve awards are bought back, and not held."""
        self.plants_mw = {
            plant.name: book.laid(
                np.concatenate([_cautious_day_mw(history, plant, day) for day in book.days])
            ).clip(0, history.availability(plant, book.intervals).discharge_mw)
            for plant in site.renewable
        }
        """The output that each plant seldom falls short of, within its known outages."""
        made_mw = sum(self.plants_mw.values(), np.zeros(book.intervals.size))
        self.made_mw = np.minimum(made_mw, site.connection.site_range_mw[1])
        """What the plants can be counted on to send down the line."""
        loads_mw = {each.name: _highest_mw(book, f"output:{each.name}") for each in site.load}
        self.load_mw = sum(loads_mw.values())
        """What the loads may take of the line, whether or not the limit counts their cost."""
        load_mw = sum(mw for name, mw in loads_mw.items() if name in book.energy_mw)
        self.drawn_mw = load_mw / site.connection.line_efficiency + sum(
            storage.auxiliary_mw + _highest_mw(book, f"auxiliary:{storage.name}")
            for storage in site.storage
        )
        self.covers = list(self._covers(made_mw))

    @classmethod
    def of(cls, book: Book) -> "Means":
        if "financial" not in book.known:
            book.known["financial"] = financial = np.zeros(book.intervals.size, dtype=bool)
            for day in book.days:
                financial[book.span_of(day)] = book.market.reserves_are_financial(day)
        financial = book.known["financial"]
        held = ((key, mw[~financial]) for key, mw in book.reserve_mw.items())
        if (key := frozenset((k, mw.tobytes()) for k, mw in held if mw.any())) not in book.known:
            book.known[key] = cls(book._replace(known={}), financial)
        means: Means = book.known[key]
        return means

    def windows(self, values: Floats, beyond: float = 0.0) -> Floats:
        """A row for each start, and a column for each interval of a spike from there."""
        padded = np.concatenate((values, np.full(self.size - 1, beyond)))
        return np.ndarray((len(values), self.size), float, padded, strides=padded.strides * 2)

    def _covers(self, plants_mw: Floats) -> Iterator["Cover"]:
        """The storages share what the loads and the plants leave of the connection."""
        book, site, headrooms = self.book, self.book.market.site, []
        for storage in site.storage:
            # A taper is at its tightest at the ends of the store.
            low_mw, _ = tapered_range_mw(storage, storage.max_soc_mwh, self.hours)
            _, high_mw = tapered_range_mw(storage, storage.min_soc_mwh, self.hours)
            there = book.history.availability(storage, book.intervals).on_grid(storage)
            backing = _backing(book, storage, self.financial)
            headrooms.append(Headroom(there.within(-low_mw, high_mw), backing))
        line = Backing(*(sum(each.backing[side] for each in headrooms) for side in (0, 1)))
        least_mw, most_mw = site.connection.site_range_mw
        in_mw, out_mw = line.free_range_mw(
            max(least_mw + self.load_mw, -UNLIMITED) - plants_mw,
            min(most_mw, UNLIMITED) - plants_mw,
        )
        ranges_mw = [each.output_range_mw for each in headrooms]
        # A purchase that the owner's price limit may refuse cannot be counted on.
        may_buy = site.limits.price_range[1] >= site.limits.cover_price
        in_share = _share(in_mw, sum(low for low, _ in ranges_mw)) * may_buy
        out_share = _share(out_mw, sum(high for _, high in ranges_mw))
        tick_mw = 10.0**-book.market.rules.mw_decimals
        for storage, own, (low_mw, high_mw) in zip(site.storage, headrooms, ranges_mw, strict=True):
            # Bids are rounded towards zero.
            low_mw = np.trunc(low_mw * in_share / tick_mw - 1e-6) * tick_mw
            high_mw = np.trunc(high_mw * out_share / tick_mw + 1e-6) * tick_mw
            yield Cover(self, storage, own, low_mw, high_mw)


class Cover:
    """One storage's part. Each array has a value for each interval, or for each start."""

    def __init__(
        self, means: Means, storage: Storage, headroom: Headroom, low_mw: Floats, high_mw: Floats
    ) -> None:
        self.storage, self.backing, self._means = storage, headroom.backing, means
        hours, rules, raised_mw = means.hours, means.book.market.rules, self.backing.raised_mw
        self.low_mw = low_mw
        """The hardest that it can be made to charge. It is zero or less."""
        self.high_mw = high_mw
        """What it can sell beside its reserves and the plants."""
        self.leak_mwh = (1 - storage.retention(hours)) * storage.usable_mwh
        self.gain_mwh = -drawn_mwh(storage, low_mw + raised_mw, hours) - self.leak_mwh
        """The most that its charge is sure to rise in the interval. It may be negative."""
        # A full storage can make up for deployment only with a later bid.
        called_mwh = drawn_mwh(storage, raised_mw, blind_minutes(rules) / 60)
        self.top_mwh = headroom.soc_range_mwh[1] - called_mwh
        """The most charge that it may hold."""
        self.yield_share = storage.discharge_efficiency * storage.retention(means.size * hours)
        """What the charge gives at the grid, after the self-discharge of a whole spike."""

    def stock_mwh(self, soc_mwh: Any) -> Any:
        return (soc_mwh - self.storage.min_soc_mwh) * self.yield_share

    @cached_property
    def reach_mwh(self) -> Floats:
        """By start, and by interval of the spike: the most that its power has sold by then."""
        return self._means.windows(self.high_mw * self._means.hours).cumsum(axis=1)

    @cached_property
    def held_mwh(self) -> Floats:
        """The energy at the grid that reserves keep it from selling."""
        held_mwh = self._throughout(np.max, self.backing.held_mwh, 0.0)
        return held_mwh * self.storage.discharge_efficiency

    @cached_property
    def full_mwh(self) -> Floats:
        """The most that it can have to sell."""
        stock_mwh: Floats = self.stock_mwh(self._throughout(np.min, self.top_mwh, math.inf))
        return np.maximum(
            np.minimum(stock_mwh, self.storage.daily_discharge_mwh) - self.held_mwh, 0
        )

    @cached_property
    def saleable_mwh(self) -> Floats:
        """The most of its charge that could be of use in the spike."""
        return np.minimum(self.full_mwh, self.reach_mwh[:, -1])

    @cached_property
    def hedge_mw(self) -> dict[str, Floats]:
        """The upward reserves that can take its power in real time, the least thirsty first."""
        book, free_mw, hedge_mw = self._means.book, self.high_mw, {}
        market, day = book.market, book.days[-1]
        available = book.history.availability(self.storage, book.intervals)
        by_interval = available.by_interval(book.intervals.size)
        products = market.products.values() if self._means.financial.any() else ()
        for product in sorted(products, key=lambda each: each.hold_hours_on(day)):
            is_plain = product.direction == "up" and product.power_per_mw == 1
            if is_plain and REAL_TIME_RESERVE + product.name in book.history:
                qualified_mw = cache(partial(market.qualified_mw, self.storage, product.name, day))
                mw = np.minimum(free_mw, [*map(qualified_mw, by_interval)]).round(9)
                if mw.any():
                    hedge_mw[product.name], free_mw = mw, free_mw - mw
        return hedge_mw

    @cached_property
    def hedge(self) -> tuple[Floats, Floats]:
        """By start: the energy that ``hedge_mw`` must hold, and how far the rest stretches.

        While it has more than that, reserves take their MW ahead of energy. All its power is then
        paid for, but only the other MW and the calls draw on the charge.
        """
        market, day = self._means.book.market, self._means.book.days[-1]
        drain_mw = (self.high_mw - sum(self.hedge_mw.values())).clip(0) + self.backing.raised_mw
        kept_mwh = drain_mw * market.rules.real_time_minutes / 60 + sum(
            mw * market.products[p].hold_hours_on(day) for p, mw in self.hedge_mw.items()
        )
        stretch = (self.high_mw / np.maximum(drain_mw, 1e-3) - 1).clip(0)
        # While it is out, it earns nothing and draws nothing.
        stretch[self.high_mw <= 0] = UNLIMITED
        stretch[~self._means.financial] = 0.0
        return self._throughout(np.max, kept_mwh, 0.0), self._throughout(np.min, stretch, math.inf)

    def _throughout(self, pick: Callable[..., Floats], values: Floats, beyond: float) -> Floats:
        """By start, the least or the most that the values are in a spike. They seldom vary."""
        is_steady = (values == values[0]).all()
        return values if is_steady else pick(self._means.windows(values, beyond), axis=1)


def blind_minutes(rules: MarketRules) -> int:
    """From a real-time gate to the end of the period that it decides."""
    return rules.real_time_gate_minutes + rules.real_time_bid_minutes


def _highest_mw(book: Book, name: str) -> float:
    """Of a load, in the week that ends a day before the book, so that every gate finds the same."""
    if name not in book.history:
        return 0.0
    end = book.intervals.start - DAY_S
    week = book.history[name].on(replace(book.intervals, start=end - _LOAD_DAYS * DAY_S, end=end))
    return float(np.nan_to_num(week).max())


def _cautious_day_mw(history: History, plant: Renewable, day: date) -> Floats:
    """Its forecast times a low quantile of output over forecast, as known at the day-ahead gate.

    With no forecast, that is a low quantile of its output at that time of day.
    """
    clock = history.clock
    history, slots = history.as_of(clock.day_ahead_gate(day).at), clock.slots(day)
    first_day = day - (_PLANT_DAYS + 1) * ONE_DAY
    measured = history.by_day(f"output:{plant.name}", first_day, day)[:-2]
    expected = np.full((len(measured) + 2, measured.shape[1]), plant.power_mw, dtype=float)
    if (name := f"output_forecast:{plant.name}") in history:
        forecast = history.by_day(name, first_day, day).clip(_LEAST_SHARE * plant.power_mw)
        expected = expected if np.isnan(forecast[-1]).any() else forecast
    shares = measured / expected[:-2]
    if len(shares := shares[~np.isnan(shares).any(axis=1)]) < _LEAST_PLANT_DAYS:
        return np.zeros(len(slots))
    cautious_mw: Floats = np.quantile(shares, _PLANT_QUANTILE, axis=0).clip(0, 1) * expected[-1]
    return cautious_mw[slots]


def _backing(book: Book, storage: Storage, financial: Flags) -> Backing:
    """Where real time awards reserves, all that is known is the most that they could call."""
    market, intervals, day = book.market, book.intervals, book.days[-1]
    products = list(market.products.values())
    reserves = [
        (product, book.reserve_mw[key] * ~financial, market.deployment(product.name))
        for product in products
        if (key := (storage.name, product.name)) in book.reserve_mw
    ]
    held = Backing.of(storage, book.days[0], reserves, intervals.step_hours)
    free_mw, raised_mw = storage.max_charge_mw + storage.max_discharge_mw, 0.0
    products = products if financial.any() else []
    for product in sorted(products, key=lambda each: -market.deployment(each.name)):
        if "up" in product.directions:
            mw = min(free_mw, market.qualified_mw(storage, product.name, day))
            free_mw, raised_mw = free_mw - mw, raised_mw + mw * market.deployment(product.name)
    backing = held._replace(raised_mw=held.raised_mw + raised_mw * financial)
    return backing.by_interval(intervals.size)


def _share(limit_mw: Any, total_mw: Any) -> Any:
    return np.minimum(np.abs(limit_mw) / np.maximum(np.abs(total_mw), 1e-9), 1.0)
