"""What a spike costs from each start, and what charge keeps that within a limit.

In a spike the site buys back all that it has sold. Plants make a cautious quantile of their
forecast, and loads take their highest of the last week.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from voltbid.arrays import Floats
from voltbid.bidding.stress.book import Book
from voltbid.bidding.stress.cover import Cover, Means
from voltbid.data.fees import Fees
from voltbid.physics.storage import Trajectory, drawn_mwh, follow

_HALVINGS = 18
_ALL = slice(None)


class Spike:
    """The spike of ``site.limits``, starting in any interval of ``book``."""

    def __init__(self, book: Book) -> None:
        self.book, self.means, self.site = book, Means.of(book), book.market.site
        self.intervals, self.hours, self.size = book.intervals, self.means.hours, self.means.size
        self.covers = self.means.covers
        self.sold_mw = sum(book.energy_mw.values(), np.zeros(book.intervals.size))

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
        site, means, hours, rules = self.site, self.means, self.hours, book.market.rules
        price, efficiency = site.limits.stress_price, site.connection.line_efficiency
        fees = Fees.of(site, book.history, book.intervals)
        most_on_import, most_on_export = (float(np.asarray(each).max()) for each in fees)
        worth = (price - most_on_export) * efficiency
        self.margin = max(worth - max((each.wear_cost for each in site.storage), default=0), 0)
        """What a MWh from a storage earns in the spike."""
        self.purchase_price = (price + most_on_import) / efficiency
        running_cost = max((plant.operating_cost for plant in site.renewable), default=0.0)
        drawn_mw = means.drawn_mw + sum(c.backing.lowered_mw for c in self.covers) / efficiency
        self.costs = hours * (price * self.sold_mw - book.income)
        """By interval: what a spike in energy alone costs if the storages stand still."""
        self.costs += hours * (price + fees.on_import) * drawn_mw
        self.costs -= hours * max(worth - running_cost, 0) * means.made_mw
        self.buy_backs = hours * price * means.financial * book.most_reserve_mw
        """By interval: what it adds if reserve prices spike too."""
        self._uncovered = means.windows(self.costs).cumsum(axis=1)
        self._bought_back = None
        if self.buy_backs.any():
            self._bought_back = means.windows(self.buy_backs).cumsum(axis=1)
        # A spike may start within a settlement period, whose sales then earn only its mean price.
        runs = max((rules.real_times[0].settlement_minutes or 0) // rules.real_time_minutes, 1)
        self._diluted_share = 1 - 1 / runs
        self._diluted_hours = rules.real_time_minutes / 60 * (runs**2 // 4) / runs

    def loss(self, paths: Mapping[str, Trajectory]) -> Floats:
        stocks_mwh = (c.stock_mwh(paths[c.storage.name].soc_mwh) - c.held_mwh for c in self.covers)
        return self.loss_from()([np.maximum(mwh, 0.0) for mwh in stocks_mwh])

    def loss_from(self, starts: Any = _ALL) -> Callable[[Sequence[Any]], Floats]:
        """The deepest loss from each of ``starts``, for what each storage has to sell then."""
        uncovered, margin, price = (
            self._uncovered[starts],
            self.margin,
            self.site.limits.stress_price,
        )
        bought_back = None if self._bought_back is None else self._bought_back[starts]
        limits = [(c.full_mwh[starts], c.reach_mwh[starts]) for c in self.covers]

        def loss(stocks_mwh: Sequence[Any]) -> Floats:
            losses, beyond = uncovered, bought_back
            for cover, stock_mwh, (full_mwh, reach_mwh) in zip(
                self.covers, stocks_mwh, limits, strict=True
            ):
                stock_mwh = np.minimum(stock_mwh, full_mwh)
                given_mwh = np.minimum(stock_mwh[:, None], reach_mwh)
                losses = losses - margin * given_mwh
                if self._diluted_hours:
                    most_mwh = cover.high_mw.max() * self._diluted_hours
                    losses += price * np.minimum(self._diluted_share * given_mwh, most_mwh)
                if beyond is not None:
                    kept_mwh, stretch = cover.hedge
                    stock_mwh += stretch[starts] * np.maximum(stock_mwh - kept_mwh[starts], 0.0)
                    beyond = beyond - margin * (
                        np.minimum(stock_mwh[:, None], reach_mwh) - given_mwh
                    )
            losses = losses if beyond is None else losses + np.maximum(beyond, 0.0)
            deepest: Floats = np.maximum.reduce(losses, axis=1, initial=0.0)
            return deepest

        return loss

    def needs_mwh(self, most_loss: float) -> list[Floats]:
        """By storage, at each interval's edge: the usable charge that caps the loss as given.

        Each storage holds the same share of what it could sell. Where no charge would do, that is
        all of it. Where none is needed, the result is zero.
        """
        shares = np.zeros(self.intervals.size)
        bare = self._uncovered if self._bought_back is None else self._uncovered + self._bought_back
        if len(starts := np.flatnonzero(bare.max(axis=1) > most_loss)):
            loss, high = self.loss_from(starts), np.ones(len(starts))
            saleable_mwh = [cover.saleable_mwh[starts] for cover in self.covers]
            for step in 0.5 ** np.arange(1, _HALVINGS + 1):
                share = high - step
                np.copyto(high, share, where=loss([share * x for x in saleable_mwh]) <= most_loss)
            shares[starts] = high
        needs_mwh = ((shares * c.saleable_mwh, c) for c in self.covers)
        return [
            np.append((mwh > 0) * (mwh + c.held_mwh) / c.yield_share, 0) for mwh, c in needs_mwh
        ]

    def floors_mwh(self, most_loss: float) -> list[Floats]:
        """The needs, and before them the charge from which they can still be reached."""
        return list(map(run_up, self.needs_mwh(most_loss), (c.gain_mwh for c in self.covers)))


class UnansweredSpike(Spike):
    """The site cannot trade out of it, so it buys back whatever its own plan does not deliver."""

    def loss(self, paths: Mapping[str, Trajectory]) -> Floats:
        efficiency = self.site.connection.line_efficiency
        parts_mw = *self.means.plants_mw.values(), *(path.mw for path in paths.values())
        net_mw = np.minimum(
            sum(parts_mw), self.site.connection.site_range_mw[1] + self.means.load_mw
        )
        given_mw = np.minimum(net_mw * efficiency, net_mw / efficiency)
        short_mw = (self.sold_mw + self.means.drawn_mw - given_mw).clip(0)
        loss: Floats = self.means.windows(short_mw).sum(axis=1) * self.hours
        return loss * self.site.limits.stress_price

    def owed_mw(self, paths: Mapping[str, Trajectory]) -> dict[str, Floats]:
        """Each resource's awards. A plant also owes what ``loss`` counts on it to make up."""
        plants_mw, efficiency = self.means.plants_mw, self.site.connection.line_efficiency
        due_mw = self.sold_mw + self.means.drawn_mw
        due_mw = np.maximum(due_mw / efficiency, due_mw * efficiency)
        due_mw = due_mw - sum(path.mw for path in paths.values())
        spare_mw = {n: (mw - self.book.energy_mw[n]).clip(0) for n, mw in plants_mw.items()}
        short_mw = due_mw - sum(plants_mw[name] - mw for name, mw in spare_mw.items())
        share = (short_mw / np.maximum(sum(spare_mw.values()), 1e-9)).clip(0, 1)
        return {n: mw + share * spare_mw.get(n, 0.0) for n, mw in self.book.energy_mw.items()}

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
    floor_mwh, gains_mwh = needs_mwh.tolist(), gain_mwh.tolist()
    for t in reversed(range(len(gains_mwh))):
        if (later_mwh := floor_mwh[t + 1]) > 0:
            floor_mwh[t] = max(floor_mwh[t], later_mwh - gains_mwh[t])
    return np.array(floor_mwh)
