"""Restoring trades on the continuous market: made in a simulation, and asked for in live use."""

from collections.abc import Iterator

import numpy as np

from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.awards import Awards
from voltbid.market.clock import ONE_DAY
from voltbid.market.stages import ENERGY
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing, Headroom
from voltbid.physics.storage import output_drawing_mw, power_range_mw, retained_mwh, soc_after_mwh
from voltbid.site.storage import Storage

_TRADES_NAMED = 8
# Solver noise, in MW, that is not worth a trade.
_TOLERANCE_MW = 1e-6


class Restorer:
    """Keeps one storage's charge where it can back the reserves of the awards of two ``days``.

    That band is drawn at the nameplate, so that no trade foresees an outage.
    """

    def __init__(
        self, market: Market, history: History, storage: Storage, days: list[Awards]
    ) -> None:
        self._market, self._history, self._storage, self._days = market, history, storage, days
        self._hours = hours = days[0].intervals.step_hours
        products = [
            product.model_copy(update={"deployment": market.deployment(name)})
            for name, product in market.products.items()
        ]
        by_day = [Backing.of_awards(storage, day, products) for day in days]
        self._backing = backing = Backing(*np.hstack(by_day))
        headroom = Headroom(Availability.nameplate(storage).on_grid(storage), backing)
        leak_mwh = storage.usable_mwh * (1 - storage.retention(hours))
        held_mwh, room_mwh = headroom.needs_ahead_mwh(storage, hours, leak_mwh)
        # By interval: the band at its end, the charge that its own reserves need, and their power.
        band_mwh = storage.min_soc_mwh + held_mwh[1:], storage.max_soc_mwh - room_mwh[1:]
        columns = *band_mwh, *headroom.soc_range_mwh, *headroom.output_range_mw
        self._limits: list[list[float]] = np.column_stack(columns).tolist()

    def called_mw(self, start: int, exchange: Exchange) -> float:
        """What the reserves are called to give in the first day's interval from ``start``."""
        name, awards = self._storage.name, self._days[0]
        reserves = [
            (product, mw, exchange.deployment(start, name, product.name))
            for product in self._market.products.values()
            if (mw := awards.mw_at(start, name, product.name))
        ]
        return float(Backing.of(self._storage, awards.day, reserves).called_mw) if reserves else 0.0

    def trade_mw(self, start: int, soc_mwh: float, traded_mw: float, called_mw: float) -> float:
        """The least trade that ends the interval within the band. Positive MW is sold.

        The storage starts with ``soc_mwh``, has already traded ``traded_mw``, and is called to
        give ``called_mw``. Only power that the reserves and any outage leave free is used.
        """
        storage, hours = self._storage, self._hours
        *edges_mwh, least_mw, most_mw = self._limits[self._days[0].intervals.position_of(start)]
        kept_mwh = retained_mwh(storage, soc_mwh, hours)
        high_mw, low_mw, sale_mw, purchase_mw = (
            output_drawing_mw(storage, kept_mwh - edge_mwh, hours) for edge_mwh in edges_mwh
        )
        # Dispatch lets a trade run only as far as it could without the call that offsets it.
        high_mw = min(high_mw - called_mw, max(sale_mw, 0.0))
        low_mw = max(low_mw - called_mw, min(purchase_mw, 0.0))
        if low_mw - _TOLERANCE_MW <= traded_mw <= high_mw + _TOLERANCE_MW:
            return 0.0
        there = self._available(start)
        if traded_mw <= high_mw + _TOLERANCE_MW:
            return float(max(min(low_mw, most_mw, there.discharge_mw) - traded_mw, 0.0))
        least_mw = max(least_mw, -there.charge_mw)
        if there.ceiling_mwh < storage.max_soc_mwh:
            # The band asks for charge that has no room.
            room_mw, _ = power_range_mw(storage, soc_mwh, hours, available=there)
            least_mw = max(least_mw, room_mw - called_mw)
        return float(min(max(high_mw, least_mw) - traded_mw, 0.0))

    def expected_trades(self, soc_mwh: float, ahead: Intervals) -> Iterator[tuple[int, float]]:
        """The start and the MW of each, if the awards are delivered and called as usual."""
        storage, hours = self._storage, self._hours
        sold_mw = np.hstack([day.mw_of(storage.name) for day in self._days])
        for start in ahead.starts.tolist():
            t = self._days[0].intervals.position_of(start)
            traded_mw, called_mw = sold_mw.item(t), self._backing.called_mw.item(t)
            yield start, (mw := self.trade_mw(start, soc_mwh, traded_mw, called_mw))
            low_mw, high_mw = power_range_mw(storage, soc_mwh, hours, 0.0, self._available(start))
            output_mw = min(max(traded_mw + called_mw + mw, low_mw), high_mw)
            soc_mwh = soc_after_mwh(storage, soc_mwh, output_mw, hours)

    def _available(self, start: int) -> Availability:
        step_s = self._market.clock.real_time_step_s
        interval = Intervals(start, start + step_s, step_s)
        return self._history.availability(self._storage, interval).throughout()


def restorers(market: Market, history: History, position: Position) -> dict[str, Restorer]:
    """By storage, for the position's day and the next, in a market that restores the charge."""
    if market.rules.restoring_cost is None:
        return {}
    clock, today = market.clock, market.clock.day_of(position.at)
    days = [
        position.awards_on(day, clock).with_step(clock.real_time_step_s)
        for day in (today, today + ONE_DAY)
    ]
    return {each.name: Restorer(market, history, each, days) for each in market.site.storage}


def trades_needed(market: Market, history: History, position: Position) -> dict[str, str]:
    """By storage, a sentence with the trades that it needs before an auction can make them.

    They keep its reserves backed and its awards deliverable, if it is called as expected.
    """
    clock, decimals, sentences = market.clock, market.rules.mw_decimals, {}
    for name, restorer in restorers(market, history, position).items():
        end = _next_auctioned(market, history, position.at)
        soc_mwh, ahead = position.soc_mwh[name], Intervals(position.at, end, clock.real_time_step_s)
        trades = [
            f"{'sell' if mw > 0 else 'buy'} {abs(mw):.{decimals}f} MW at {clock.local(at):%a %R %Z}"
            for at, mw in restorer.expected_trades(soc_mwh, ahead)
            if abs(mw) >= 10.0**-decimals / 2
        ]
        if trades:
            sentences[name] = (
                f"{name} holds {soc_mwh:.1f} MWh, from which it cannot back its reserves and "
                "deliver its awards until the next auction's trades begin. On the continuous "
                f"market, {', '.join(trades[:_TRADES_NAMED])}, each for "
                f"{market.rules.real_time_minutes} minutes."
            ) + " Later ones follow." * (len(trades) > _TRADES_NAMED)
    return sentences


def _next_auctioned(market: Market, history: History, now: int) -> int:
    """The first instant that an energy auction still open, in which the site bids, will sell."""
    clock, today = market.clock, market.clock.day_of(now)
    gates = (
        clock.auction_gate(auction.name, day)
        for auction in clock.auctions.values()
        if ENERGY in auction.products and auction.price_series(ENERGY) in history
        for day in (today, today + ONE_DAY)
    )
    starts = (gate.intervals.start for gate in gates if gate.at > now)
    return min(starts, default=clock.day_start(today + 2 * ONE_DAY))
