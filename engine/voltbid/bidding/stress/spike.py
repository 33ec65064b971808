"""What a spike costs from each start, and what charge keeps that within a limit.

In a spike the site buys back all that it has sold. Plants make a cautious quantile of their
forecast, and loads take their highest of the last week.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from voltbid.arrays import Floats
from voltbid.bidding.stress.book import Book
from voltbid.bidding.stress.cover import (
    Cover,
    cautious_mw,
    covers_of,
    financial_intervals,
    highest_mw,
)
from voltbid.data.fees import Fees
from voltbid.physics.storage import Trajectory, drawn_mwh, follow
from voltbid.site.storage import Storage

_HALVINGS = 18
_ALL = slice(None)


class Spike:
    """The spike of ``site.limits``, starting in any interval of ``book``."""

    def __init__(self, book: Book) -> None:
        self.book, self.intervals, self.hours = book, book.intervals, book.intervals.step_hours
        self.site = site = book.market.site
        self.size = math.ceil(site.limits.stress_hours / self.hours - 1e-9)
        self.financial = financial_intervals(book)
        self.plants_mw = {plant.name: cautious_mw(book, plant) for plant in site.renewable}
        made_mw = sum(self.plants_mw.values(), np.zeros(book.intervals.size))
        loads_mw = {each.name: highest_mw(book, f"output:{each.name}") for each in site.load}
        self.load_mw = sum(loads_mw.values())
        """What the loads may take of the line, whether or not the limit counts their cost."""
        load_mw = sum(mw for name, mw in loads_mw.items() if name in book.energy_mw)
        self.covers = covers_of(book, self.load_mw, made_mw, self.financial)
        self.made_mw = made_mw.clip(max=site.connection.site_range_mw[1])
        """What the plants can be counted on to send down the line."""
        self.drawn_mw = load_mw / site.connection.line_efficiency + sum(
            storage.auxiliary_mw + highest_mw(book, f"auxiliary:{storage.name}")
            for storage in site.storage
        )
        self.sold_mw = sum(book.energy_mw.values(), 0 * made_mw)

    def windows(self, values: Floats, beyond: float = 0.0) -> Floats:
        """A row for each start, and a column for each interval of a spike from there."""
        return sliding_window_view(np.append(values, [beyond] * (self.size - 1)), self.size)

    def loss(self, paths: Mapping[str, Trajectory]) -> Floats:
        """For each start, the deepest loss while the spike lasts.

        ``paths`` has each storage's output in every interval, and its charge at the start.
        """
        raise NotImplementedError

    def floors_mwh(self, most_loss: float) -> list[Floats]:
        """By storage, at each interval's edge: the usable charge that it must have."""
        raise NotImplementedError


class AnsweredSpike(Spike):
    """Each storage sells what it can at once.

    Where real time awards reserves again, their prices may spike too. Every reserve award is then
    bought back, but reserves earn as much as energy does, and use far less of the charge.
    """

    def __init__(self, book: Book) -> None:
        super().__init__(book)
        site, hours, rules = self.site, self.hours, book.market.rules
        price, efficiency = site.limits.stress_price, site.connection.line_efficiency
        fees = Fees.of(site, book.history, book.intervals)
        worth = (price - np.max(fees.on_export)) * efficiency
        self.margin = max(worth - max((each.wear_cost for each in site.storage), default=0), 0)
        """What a MWh from a storage earns in the spike."""
        self.purchase_price = (price + np.max(fees.on_import)) / efficiency
        running_cost = max((plant.operating_cost for plant in site.renewable), default=0.0)
        drawn_mw = self.drawn_mw + sum(c.backing.lowered_mw for c in self.covers) / efficiency
        self.costs = hours * (price * self.sold_mw - book.income)
        """By interval: what a spike in energy alone costs if the storages stand still."""
        self.costs += hours * (price + fees.on_import) * drawn_mw
        self.costs -= hours * max(worth - running_cost, 0) * self.made_mw
        self.buy_backs = hours * price * self.financial * book.most_reserve_mw
        """By interval: what it adds if reserve prices spike too."""
        self._uncovered = self.windows(self.costs).cumsum(axis=1)
        self._bought_back = self.windows(self.buy_backs).cumsum(axis=1)
        self._reach_mwh = [self.windows(c.high_mw * hours).cumsum(axis=1) for c in self.covers]
        # A spike may start within a settlement period, whose sales then earn only its mean price.
        runs = max((rules.real_times[0].settlement_minutes or 0) // rules.real_time_minutes, 1)
        self._diluted_share, run_hours = 1 - 1 / runs, rules.real_time_minutes / 60
        self._diluted_mwh = [
            c.high_mw.max() * run_hours * (runs**2 // 4) / runs for c in self.covers
        ]
        self.held_mwh = [
            self.windows(c.backing.held_mwh).max(axis=1) * c.storage.discharge_efficiency
            for c in self.covers
        ]
        """By storage and start: the energy at the grid that reserves keep it from selling."""

    def loss(self, paths: Mapping[str, Trajectory]) -> Floats:
        return self.loss_selling(
            [
                np.maximum(self.stock_mwh(c, paths[c.storage.name].soc_mwh) - held_mwh, 0.0)
                for c, held_mwh in zip(self.covers, self.held_mwh, strict=True)
            ]
        )

    def loss_selling(self, stocks_mwh: Sequence[Floats], starts: Any = _ALL) -> Floats:
        """The deepest loss from each of ``starts``, if each storage has so much to sell then."""
        losses, has_reserves = self._uncovered[starts].copy(), self.buy_backs.any()
        beyond = self._bought_back[starts].copy()
        for n, stock_mwh in enumerate(stocks_mwh):
            reach_mwh = self._reach_mwh[n][starts]
            stock_mwh = np.minimum(stock_mwh, self._full_mwh[n][starts])
            given_mwh = np.minimum(stock_mwh[:, None], reach_mwh)
            losses -= self.margin * given_mwh
            if self._diluted_mwh[n]:
                unpaid_mwh = np.minimum(self._diluted_share * given_mwh, self._diluted_mwh[n])
                losses += self.site.limits.stress_price * unpaid_mwh
            if has_reserves:
                kept_mwh, stretch = self._hedges[n]
                earning_mwh = stock_mwh + stretch[starts] * np.maximum(stock_mwh - kept_mwh, 0.0)
                beyond -= self.margin * (np.minimum(earning_mwh[:, None], reach_mwh) - given_mwh)
        deepest: Floats = (losses + beyond.clip(0) if has_reserves else losses).max(axis=1)
        return np.maximum(deepest, 0.0)

    def loss_at_share(self, share: Floats, starts: Any = _ALL) -> Floats:
        """The same, if each storage has this share of its ``saleable_mwh``."""
        return self.loss_selling([share * mwh[starts] for mwh in self.saleable_mwh], starts)

    def stock_mwh(self, cover: Cover, soc_mwh: Any) -> Any:
        """What this charge gives at the grid, after the self-discharge of a whole spike."""
        return (soc_mwh - cover.storage.min_soc_mwh) * self._yield(cover.storage)

    def needs_mwh(self, most_loss: float) -> list[Floats]:
        """By storage, at each interval's edge: the usable charge that caps the loss as given.

        Each storage holds the same share of what it could sell. Where no charge would do, that is
        all of it. Where none is needed, the result is zero.
        """
        shares = np.zeros(self.intervals.size)
        starts = np.flatnonzero((self._uncovered + self._bought_back).max(axis=1) > most_loss)
        low, high = np.zeros(len(starts)), np.ones(len(starts))
        for _ in range(_HALVINGS if len(starts) else 0):
            share = (low + high) / 2
            is_enough = self.loss_at_share(share, starts) <= most_loss
            low, high = np.where(is_enough, low, share), np.where(is_enough, share, high)
        shares[starts] = high
        return [
            np.append((shares * mwh > 0) * (shares * mwh + held) / self._yield(cover.storage), 0.0)
            for cover, mwh, held in zip(self.covers, self.saleable_mwh, self.held_mwh, strict=True)
        ]

    def floors_mwh(self, most_loss: float) -> list[Floats]:
        """The needs, and before them the charge from which they can still be reached."""
        pairs = zip(self.needs_mwh(most_loss), self.covers, strict=True)
        return [run_up(needs_mwh, cover.gain_mwh) for needs_mwh, cover in pairs]

    @cached_property
    def saleable_mwh(self) -> list[Floats]:
        """By storage and start: the most of its charge that could be of use in the spike."""
        pairs = zip(self._full_mwh, self._reach_mwh, strict=True)
        return [np.minimum(full_mwh, reach_mwh[:, -1]) for full_mwh, reach_mwh in pairs]

    @cached_property
    def _full_mwh(self) -> list[Floats]:
        full_mwh = []
        for cover, held_mwh in zip(self.covers, self.held_mwh, strict=True):
            top_mwh = self.windows(cover.top_mwh, math.inf).min(axis=1)
            stock_mwh = self.stock_mwh(cover, top_mwh).clip(max=cover.storage.daily_discharge_mwh)
            full_mwh.append((stock_mwh - held_mwh).clip(0))
        return full_mwh

    @cached_property
    def _hedges(self) -> list[tuple[float, Floats]]:
        """By storage: the energy that its ``hedge_mw`` must hold, and how far the rest stretches.

        While it has more than that, reserves take their MW ahead of energy. All its power is then
        paid for, but only the other MW and the calls draw on the charge.
        """
        products, day, hedges = self.book.market.products, self.book.days[-1], []
        run_hours = self.book.market.rules.real_time_minutes / 60
        for cover in self.covers:
            high_mw, hedge_mw = cover.high_mw, cover.hedge_mw
            kept_mwh = sum(mw * products[name].hold_hours_on(day) for name, mw in hedge_mw.items())
            drain_mw = (high_mw - sum(hedge_mw.values())).clip(0) + cover.backing.raised_mw
            stretch = self.financial * (high_mw / np.maximum(drain_mw, 1e-3) - 1).clip(0)
            kept_mwh += drain_mw.max() * run_hours
            hedges.append((kept_mwh, self.windows(stretch, math.inf).min(axis=1)))
        return hedges

    def _yield(self, storage: Storage) -> float:
        return storage.discharge_efficiency * storage.retention(self.size * self.hours)


class UnansweredSpike(Spike):
    """The site cannot trade out of it, so it buys back whatever its own plan does not deliver."""

    def loss(self, paths: Mapping[str, Trajectory]) -> Floats:
        efficiency = self.site.connection.line_efficiency
        parts_mw = *self.plants_mw.values(), *(path.mw for path in paths.values())
        net_mw = np.minimum(sum(parts_mw), self.site.connection.site_range_mw[1] + self.load_mw)
        given_mw = np.minimum(net_mw * efficiency, net_mw / efficiency)
        short_mw = (self.sold_mw + self.drawn_mw - given_mw).clip(0)
        loss: Floats = self.windows(short_mw).sum(axis=1) * self.hours
        return loss * self.site.limits.stress_price

    def floors_mwh(self, most_loss: float) -> list[Floats]:
        """The charge from which all later sales can be delivered."""
        floors_mwh = []
        for cover in self.covers:
            planned_mw = self.book.energy_mw[cover.storage.name] + cover.backing.called_mw
            drawn = drawn_mwh(cover.storage, planned_mw, self.hours)
            is_sale = self.book.energy_mw[cover.storage.name] > 0
            floors_mwh.append(run_up(np.append(drawn.clip(0) * is_sale, 0.0), -drawn))
        return floors_mwh

    def delivering(self, at: int, soc_mwh: Mapping[str, float]) -> dict[str, Trajectory]:
        """Each storage follows the book from a reading. Until then it counts as having done so."""
        first = max(self.intervals.position_of(at), 0)
        return {
            cover.storage.name: self._delivered(cover, first, soc_mwh[cover.storage.name])
            for cover in self.covers
        }

    def _delivered(self, cover: Cover, first: int, soc_mwh: float) -> Trajectory:
        book, storage = self.book, cover.storage
        planned_mw, called_mw = book.energy_mw[storage.name], cover.backing.called_mw
        available = book.history.availability(storage, book.intervals)
        available = available._replace(floor_mwh=available.floor_mwh + cover.backing.held_mwh)
        mw, opening_mwh = planned_mw.copy(), np.full(len(planned_mw), soc_mwh)
        for whole in map(book.span_of, book.days):
            if (span := slice(max(whole.start, first), whole.stop)).start < span.stop:
                wanted_mw = (planned_mw + called_mw)[span]
                path = follow(storage, soc_mwh, wanted_mw, self.hours, None, available.at(span))
                mw[span] -= (wanted_mw - path.mw).clip(0, planned_mw[span].clip(0))
                opening_mwh[span] = np.append(soc_mwh, path.soc_mwh[:-1])
                soc_mwh = path.soc_mwh.item(-1)
        return Trajectory(mw, opening_mwh)


def spike_of(book: Book) -> AnsweredSpike | UnansweredSpike:
    """The kind that suits the book's market."""
    return AnsweredSpike(book) if book.market.trades_in_real_time else UnansweredSpike(book)


def run_up(needs_mwh: Floats, gain_mwh: Floats) -> Floats:
    """``needs_mwh``, and before them the charge from which such gains reach them."""
    floor_mwh = needs_mwh.tolist()
    for t in reversed(range(len(gain_mwh))):
        if floor_mwh[t + 1] > 0:
            floor_mwh[t] = max(floor_mwh[t], floor_mwh[t + 1] - gain_mwh.item(t))
    return np.array(floor_mwh)
