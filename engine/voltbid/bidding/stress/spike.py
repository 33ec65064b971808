"""What a spike costs from each start, and how much of that the storages' charge can cover.

In a spike the site buys back all that it has sold, and each storage sells what it can at once.
Plants are taken to make nothing, and loads to take their highest of the last week. Where real time
awards reserves again, their prices spike too, and every reserve award is bought back.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from voltbid.arrays import Flags, Floats
from voltbid.bidding.stress.book import Book
from voltbid.data.fees import Fees
from voltbid.data.history import History
from voltbid.data.outages import UNLIMITED
from voltbid.intervals import DAY_S, Intervals
from voltbid.market.clock import MarketClock, days_between
from voltbid.market.offers import reserves_are_financial
from voltbid.market.rules import MarketRules, ReserveProduct
from voltbid.physics.headroom import Backing, Headroom
from voltbid.physics.qualification import qualified_mw
from voltbid.physics.storage import drawn_mwh, tapered_range_mw
from voltbid.site.model import Site
from voltbid.site.storage import Storage

_LOAD_DAYS = 7
_HALVINGS = 20


class Cover(NamedTuple):
    """One storage's part. Each array has a value for each interval."""

    storage: Storage
    backing: Backing
    low_mw: Floats
    """The hardest that it can be made to charge. It is zero or less."""
    high_mw: Floats
    """What it can sell beside its reserves."""
    top_mwh: Floats
    """The most charge that it may hold."""
    gain_mwh: Floats
    """The most that its charge is sure to rise in the interval. It may be negative."""


class Spike:
    """The spike of ``site.limits``, starting in any interval of ``book``.

    Its tables have a row for each start, and a column for each length.
    """

    def __init__(self, site: Site, history: History, book: Book) -> None:
        self.site, self.intervals, limits = site, book.intervals, site.limits
        self._hours = hours = book.intervals.step_hours
        self.size = math.ceil(limits.stress_hours / hours - 1e-9)
        fees, efficiency = Fees.of(site, history, book.intervals), site.connection.line_efficiency
        wear_cost = max((storage.wear_cost for storage in site.storage), default=0.0)
        self._margin = max(
            (limits.stress_price - np.max(fees.on_export)) * efficiency - wear_cost, 0
        )
        load_mw = sum(
            _highest_mw(history, f"output:{each.name}", book.intervals) for each in site.load
        )
        financial = _financial(site, history.clock, book.intervals)
        self.covers = _covers(site, history, book, load_mw, financial)
        drawn_mw = load_mw / efficiency + sum(
            cover.backing.lowered_mw / efficiency
            + cover.storage.auxiliary_mw
            + _highest_mw(history, f"auxiliary:{cover.storage.name}", book.intervals)
            for cover in self.covers
        )
        short_mw = book.sold_mw + np.maximum(book.offered_mw + drawn_mw, 0.0)
        short_mw += financial * book.most_reserve_mw
        per_hour = limits.stress_price * short_mw - book.income + fees.on_import * drawn_mw
        self.uncovered = self._windows(per_hour * hours).cumsum(axis=1)
        """What the spike costs if every storage is empty."""
        self._reach_mwh = [self._windows(c.high_mw * hours).cumsum(axis=1) for c in self.covers]
        # A spike may start within a settlement period, whose sales then earn only its mean price.
        rules = history.clock.rules
        runs = max((rules.settlement_minutes or 0) // rules.real_time_minutes, 1)
        self._diluted_share = 1 - 1 / runs
        self._diluted_mwh = [c.high_mw.max() * hours * (runs**2 // 4) / runs for c in self.covers]
        self.held_mwh = [
            self._windows(c.backing.held_mwh).max(axis=1) * c.storage.discharge_efficiency
            for c in self.covers
        ]
        """By storage and start: the energy at the grid that reserves keep it from selling."""

    def loss(self, soc_mwh: Mapping[str, Any]) -> Floats:
        """For each start, the deepest loss while the spike lasts, from this charge."""
        pairs = zip(self.covers, self.held_mwh, strict=True)
        return self._loss_selling(
            [
                np.maximum(self.stock_mwh(c, soc_mwh[c.storage.name]) - held, 0.0)
                for c, held in pairs
            ]
        )

    def loss_at_share(self, share: Floats) -> Floats:
        """The same, if each storage has this share of its ``saleable_mwh``."""
        return self._loss_selling([share * mwh for mwh in self.saleable_mwh])

    def stock_mwh(self, cover: Cover, soc_mwh: Any) -> Any:
        """What this charge gives at the grid, after the self-discharge of a whole spike."""
        return (soc_mwh - cover.storage.min_soc_mwh) * self._yield(cover.storage)

    def needs_mwh(self, most_loss: float) -> list[Floats]:
        """By storage, at each interval's edge: the usable charge that caps the loss as given.

        Each storage holds the same share of what it could sell. Where no charge would do, that is
        all of it. Where none is needed, the result is zero.
        """
        low, high = np.zeros(self.intervals.size), np.ones(self.intervals.size)
        for _ in range(_HALVINGS):
            share = (low + high) / 2
            is_enough = self.loss_at_share(share) <= most_loss
            low, high = np.where(is_enough, low, share), np.where(is_enough, share, high)
        is_needed = self.uncovered.max(axis=1) > most_loss
        return [
            np.append(
                (is_needed & (mwh > 0)) * (high * mwh + held_mwh) / self._yield(cover.storage), 0.0
            )
            for cover, mwh, held_mwh in zip(
                self.covers, self.saleable_mwh, self.held_mwh, strict=True
            )
        ]

    def floors_mwh(self, needs_mwh: list[Floats]) -> list[Floats]:
        """The needs, and before them the charge from which they can still be reached."""
        return [_run_up(each, c.gain_mwh) for each, c in zip(needs_mwh, self.covers, strict=True)]

    @cached_property
    def saleable_mwh(self) -> list[Floats]:
        """By storage and start: the most that it could sell in the spike, if it were full."""
        saleable_mwh = []
        for cover, held_mwh, reach_mwh in zip(
            self.covers, self.held_mwh, self._reach_mwh, strict=True
        ):
            storage = cover.storage
            top_mwh = self._windows(cover.top_mwh, math.inf).min(axis=1)
            stock_mwh = np.minimum(self.stock_mwh(cover, top_mwh), storage.daily_discharge_mwh)
            saleable_mwh.append(np.clip(stock_mwh - held_mwh, 0.0, reach_mwh[:, -1]))
        return saleable_mwh

    def _loss_selling(self, sold_mwh: list[Floats]) -> Floats:
        losses = self.uncovered.copy()
        for mwh, most_mwh, reach_mwh, diluted_mwh in zip(
            sold_mwh, self.saleable_mwh, self._reach_mwh, self._diluted_mwh, strict=True
        ):
            given_mwh = np.minimum(np.minimum(mwh, most_mwh)[:, None], reach_mwh)
            losses -= self._margin * given_mwh
            if diluted_mwh:
                unpaid_mwh = np.minimum(self._diluted_share * given_mwh, diluted_mwh)
                losses += self.site.limits.stress_price * unpaid_mwh
        deepest: Floats = losses.max(axis=1)
        return np.maximum(deepest, 0.0)

    def _yield(self, storage: Storage) -> float:
        return storage.discharge_efficiency * storage.retention(self.size * self._hours)

    def _windows(self, values: Floats, beyond: float = 0.0) -> Floats:
        return sliding_window_view(np.append(values, [beyond] * (self.size - 1)), self.size)


def blind_minutes(rules: MarketRules) -> int:
    """From a real-time gate to the end of the period that it decides."""
    return rules.real_time_gate_minutes + rules.real_time_bid_minutes


def deployment(site: Site, product: ReserveProduct) -> float:
    """The share of an award that is taken to be called."""
    return site.reserves.deployment.get(product.name, product.deployment)


def _financial(site: Site, clock: MarketClock, intervals: Intervals) -> Flags:
    """The intervals whose reserve awards are bought back, and not held."""
    financial = np.zeros(intervals.size, dtype=bool)
    for day in days_between(clock.day_of(intervals.start), clock.day_of(intervals.end - 1)):
        span = intervals.span(*clock.real_time_intervals(day)[:2])
        financial[span] = reserves_are_financial(site, clock.rules, day)
    return financial


def _covers(
    site: Site, history: History, book: Book, load_mw: float, financial: Flags
) -> list[Cover]:
    intervals, hours, covers = book.intervals, book.intervals.step_hours, []
    for storage in site.storage:
        backing, available = (
            _backing(site, storage, history, book, financial),
            history.availability(storage, intervals),
        )
        # A taper is at its tightest at the ends of the store.
        low_mw = max(
            tapered_range_mw(storage, storage.max_soc_mwh, hours)[0], storage.grid_range_mw[0]
        )
        high_mw = min(
            tapered_range_mw(storage, storage.min_soc_mwh, hours)[1], storage.grid_range_mw[1]
        )
        headroom = Headroom(available.within(-low_mw, high_mw), backing)
        covers.append(
            Cover(
                storage,
                backing,
                *headroom.output_range_mw,
                headroom.soc_range_mwh[1],
                0 * backing.up_mw,
            )
        )
    line = Backing(sum(c.backing.up_mw for c in covers), sum(c.backing.down_mw for c in covers))
    least_mw, most_mw = site.connection.site_range_mw
    in_mw, out_mw = line.free_range_mw(max(least_mw + load_mw, -UNLIMITED), min(most_mw, UNLIMITED))
    # A purchase that the owner's price limit may refuse cannot be counted on.
    in_share = _share(in_mw, sum(c.low_mw for c in covers)) * (site.limits.max_buy_price is None)
    out_share = _share(out_mw, sum(c.high_mw for c in covers))
    rules, shared = history.clock.rules, []
    tick_mw, blind_hours = 10.0**-rules.mw_decimals, blind_minutes(rules) / 60
    for cover in covers:
        storage = cover.storage
        # Bids are rounded towards zero.
        low_mw, high_mw = (
            np.trunc(mw / tick_mw + 1e-6 * np.sign(mw)) * tick_mw
            for mw in (cover.low_mw * in_share, cover.high_mw * out_share)
        )
        leak_mwh = (1 - storage.retention(hours)) * storage.usable_mwh
        gain_mwh = -drawn_mwh(storage, low_mw + cover.backing.raised_mw, hours) - leak_mwh
        # A full storage can make up for deployment only with a later bid.
        top_mwh = cover.top_mwh - drawn_mwh(storage, cover.backing.raised_mw, blind_hours)
        shared.append(Cover(storage, cover.backing, low_mw, high_mw, top_mwh, gain_mwh))
    return shared


def _backing(
    site: Site, storage: Storage, history: History, book: Book, financial: Flags
) -> Backing:
    """Where real time awards reserves, all that is known is the most that they could call."""
    intervals, products = book.intervals, history.clock.rules.reserve_products
    reserves = [
        (product, book.reserve_mw[key] * ~financial, deployment(site, product))
        for product in products
        if (key := (storage.name, product.name)) in book.reserve_mw
    ]
    day = history.clock.day_of(intervals.start)
    held = Backing.of(storage, day, reserves, intervals.step_hours)
    free_mw, raised_mw = storage.max_charge_mw + storage.max_discharge_mw, 0.0
    for product in sorted(products, key=lambda each: -deployment(site, each)):
        if "up" in product.directions:
            mw = min(free_mw, qualified_mw(site, storage, product, day))
            free_mw, raised_mw = free_mw - mw, raised_mw + mw * deployment(site, product)
    backing = held._replace(raised_mw=held.raised_mw + raised_mw * financial)
    return Backing(*(np.zeros(intervals.size) + each for each in backing))


def _share(limit_mw: Any, total_mw: Any) -> Any:
    return np.minimum(np.abs(limit_mw) / np.maximum(np.abs(total_mw), 1e-9), 1.0)


def _highest_mw(history: History, name: str, intervals: Intervals) -> float:
    """In the week that ends a day before ``intervals``, so that every gate finds the same."""
    if name not in history:
        return 0.0
    end = intervals.start - DAY_S
    week = history[name].on(Intervals(end - _LOAD_DAYS * DAY_S, end, intervals.step_s))
    return float(np.nan_to_num(week).max())


def _run_up(needs_mwh: Floats, gain_mwh: Floats) -> Floats:
    floor_mwh = needs_mwh.tolist()
    for t in reversed(range(len(gain_mwh))):
        if floor_mwh[t + 1] > 0:
            floor_mwh[t] = max(floor_mwh[t], floor_mwh[t + 1] - gain_mwh.item(t))
    return np.array(floor_mwh)
