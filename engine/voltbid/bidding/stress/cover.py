"""What a site's storages and plants can be counted on for, beside all that it has sold."""

import math
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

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


class Cover(NamedTuple):
    """One storage's part. Each array has a value for each interval."""

    storage: Storage
    backing: Backing
    low_mw: Floats
    """The hardest that it can be made to charge. It is zero or less."""
    high_mw: Floats
    """What it can sell beside its reserves and the plants."""
    top_mwh: Floats
    """The most charge that it may hold."""
    gain_mwh: Floats
    """The most that its charge is sure to rise in the interval. It may be negative."""
    hedge_mw: dict[str, float]
    """The upward reserves that can take its power in real time, the least thirsty first."""


def blind_minutes(rules: MarketRules) -> int:
    """From a real-time gate to the end of the period that it decides."""
    return rules.real_time_gate_minutes + rules.real_time_bid_minutes


def financial_intervals(book: Book) -> Flags:
    """Those whose reserve awards are bought back, and not held."""
    financial = np.zeros(book.intervals.size, dtype=bool)
    for day in book.days:
        financial[book.span_of(day)] = book.market.reserves_are_financial(day)
    return financial


def highest_mw(book: Book, name: str) -> float:
    """Of a load, in the week that ends a day before the book, so that every gate finds the same."""
    if name not in book.history:
        return 0.0
    end = book.intervals.start - DAY_S
    week = book.history[name].on(replace(book.intervals, start=end - _LOAD_DAYS * DAY_S, end=end))
    return float(np.nan_to_num(week).max())


def cautious_mw(book: Book, plant: Renewable) -> Floats:
    """The output that a plant seldom falls short of, within its known outages."""
    mw = book.laid(np.concatenate([_cautious_day_mw(book.history, plant, d) for d in book.days]))
    available = book.history.availability(plant, book.intervals)
    return np.asarray(mw.clip(0, available.discharge_mw))


def covers_of(book: Book, load_mw: float, plants_mw: Floats, financial: Flags) -> list[Cover]:
    """The storages share what the loads and the plants leave of the connection."""
    site, intervals, hours = book.market.site, book.intervals, book.intervals.step_hours
    headrooms = []
    for storage in site.storage:
        # A taper is at its tightest at the ends of the store.
        low_mw = max(
            tapered_range_mw(storage, storage.max_soc_mwh, hours)[0], storage.grid_range_mw[0]
        )
        high_mw = min(
            tapered_range_mw(storage, storage.min_soc_mwh, hours)[1], storage.grid_range_mw[1]
        )
        available = book.history.availability(storage, intervals).within(-low_mw, high_mw)
        headrooms.append(Headroom(available, _backing(book, storage, financial)))
    line = Backing(*(sum(each.backing[side] for each in headrooms) for side in (0, 1)))
    least_mw, most_mw = site.connection.site_range_mw
    in_mw, out_mw = line.free_range_mw(
        max(least_mw + load_mw, -UNLIMITED) - plants_mw, min(most_mw, UNLIMITED) - plants_mw
    )
    lows_mw, highs_mw = ([each.output_range_mw[side] for each in headrooms] for side in (0, 1))
    # A purchase that the owner's price limit may refuse cannot be counted on.
    in_share = _share(in_mw, sum(lows_mw)) * (site.limits.price_range[1] >= site.limits.cover_price)
    out_share = _share(out_mw, sum(highs_mw))
    rules, covers = book.market.rules, []
    tick_mw, blind_hours = 10.0**-rules.mw_decimals, blind_minutes(rules) / 60
    for storage, headroom in zip(site.storage, headrooms, strict=True):
        # Bids are rounded towards zero.
        low_mw, high_mw = (
            np.trunc(mw * share / tick_mw + 1e-6 * np.sign(mw)) * tick_mw
            for mw, share in zip(headroom.output_range_mw, (in_share, out_share), strict=True)
        )
        backing, leak_mwh = headroom.backing, (1 - storage.retention(hours)) * storage.usable_mwh
        gain_mwh = -drawn_mwh(storage, low_mw + backing.raised_mw, hours) - leak_mwh
        # A full storage can make up for deployment only with a later bid.
        top_mwh = headroom.soc_range_mwh[1] - drawn_mwh(storage, backing.raised_mw, blind_hours)
        hedge_mw = _hedge_mw(book, storage, high_mw.max()) if financial.any() else {}
        covers.append(Cover(storage, backing, low_mw, high_mw, top_mwh, gain_mwh, hedge_mw))
    return covers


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
    products = market.products.values()
    reserves = [
        (product, book.reserve_mw[key] * ~financial, market.deployment(product.name))
        for product in products
        if (key := (storage.name, product.name)) in book.reserve_mw
    ]
    held = Backing.of(storage, book.days[0], reserves, intervals.step_hours)
    free_mw, raised_mw = storage.max_charge_mw + storage.max_discharge_mw, 0.0
    for product in sorted(products, key=lambda each: -market.deployment(each.name)):
        if financial.any() and "up" in product.directions:
            mw = min(free_mw, market.qualified_mw(storage, product.name, day))
            free_mw, raised_mw = free_mw - mw, raised_mw + mw * market.deployment(product.name)
    backing = held._replace(raised_mw=held.raised_mw + raised_mw * financial)
    return Backing(*(np.zeros(intervals.size) + each for each in backing))


def _hedge_mw(book: Book, storage: Storage, free_mw: float) -> dict[str, float]:
    market, day, hedge_mw = book.market, book.days[-1], {}
    there = book.history.availability(storage, book.intervals).throughout()
    for product in sorted(market.products.values(), key=lambda each: each.hold_hours_on(day)):
        is_plain = product.direction == "up" and product.power_per_mw == 1
        if is_plain and REAL_TIME_RESERVE + product.name in book.history:
            mw = min(free_mw, market.qualified_mw(storage, product.name, day, there))
            if not math.isclose(mw, 0, abs_tol=1e-9):
                hedge_mw[product.name], free_mw = mw, free_mw - mw
    return hedge_mw


def _share(limit_mw: Any, total_mw: Any) -> Any:
    return np.minimum(np.abs(limit_mw) / np.maximum(np.abs(total_mw), 1e-9), 1.0)
