"""Restoring trades on the continuous market: made in a simulation, and asked for in live use."""

from collections.abc import Iterator, Mapping
from datetime import date

import numpy as np

from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.awards import Awards
from voltbid.market.clock import ONE_DAY
from voltbid.market.rules import ReserveProduct
from voltbid.market.stages import ENERGY
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.physics.restoring import RestoringBand
from voltbid.physics.storage import power_range_mw, soc_after_mwh
from voltbid.site.storage import Storage

_TRADES_NAMED = 8


class Restorer:
    """For one day, and the awards that ``position`` holds for it and for the next."""

    def __init__(self, market: Market, exchange: Exchange, position: Position, day: date) -> None:
        self._market, self._exchange, self._position = market, exchange, position
        self._bands: list[RestoringBand] = []
        if market.rules.restoring_cost is not None:
            days = _two_days(market, position, day)
            self._awards = days[0]
            self._bands = [_band(market, storage, days) for storage in market.site.storage]

    def trades_mw(self, start: int, traded_mw: Mapping[str, float]) -> dict[str, float]:
        """What each storage must trade in the interval from ``start``, beyond ``traded_mw``."""
        trades = {}
        for band in self._bands:
            name, awards = band.storage.name, self._awards
            reserves = [
                (product, mw, self._exchange.deployment(start, name, product.name))
                for product in self._market.products.values()
                if (mw := awards.mw_at(start, name, product.name))
            ]
            called_mw = Backing.of(band.storage, awards.day, reserves).called_mw
            t, soc_mwh = awards.intervals.position_of(start), self._position.soc_mwh[name]
            if mw := band.trade_mw(t, soc_mwh, traded_mw[name], called_mw):
                step_s = awards.intervals.step_s
                interval = Intervals(start, start + step_s, step_s)
                low_mw, high_mw = _trade_range_mw(
                    band.storage,
                    self._exchange.history,
                    interval,
                    soc_mwh,
                    traded_mw[name],
                    called_mw,
                )
                trades[name] = min(max(mw, low_mw), high_mw)
        return trades


def trades_needed(market: Market, history: History, position: Position) -> dict[str, str]:
    """By storage, a sentence with the trades that it needs before an auction can make them.

    They keep its reserves backed and its awards deliverable, if it is called as expected.
    """
    if market.rules.restoring_cost is None:
        return {}
    clock, sentences = market.clock, {}
    days = _two_days(market, position, clock.day_of(position.at))
    step_s, tick_mw = clock.real_time_step_s, 10.0**-market.rules.mw_decimals
    ahead = Intervals(position.at, _next_auctioned(market, history, position.at), step_s)
    for storage in market.site.storage:
        mw = np.fromiter(_expected_trades(market, history, position, storage, days, ahead), float)
        trades = [
            f"{'sell' if each > 0 else 'buy'} {abs(each):.{market.rules.mw_decimals}f} MW at "
            f"{clock.local(start):%a %R %Z}"
            for start, each in zip(ahead.starts.tolist(), mw.tolist(), strict=True)
            if abs(each) >= tick_mw / 2
        ]
        if trades:
            sentences[storage.name] = (
                f"{storage.name} holds {position.soc_mwh[storage.name]:.1f} MWh, from which it "
                "cannot back its reserves and deliver its awards until the next auction's trades "
                f"begin. On the continuous market, {', '.join(trades[:_TRADES_NAMED])}, each for "
                f"{market.rules.real_time_minutes} minutes."
                + " Later ones follow."
                * (len(trades) > _TRADES_NAMED)
            )
    return sentences


def _expected_trades(
    market: Market,
    history: History,
    position: Position,
    storage: Storage,
    days: list[Awards],
    ahead: Intervals,
) -> Iterator[float]:
    band, soc_mwh = _band(market, storage, days), position.soc_mwh[storage.name]
    sold_mw = np.hstack([day.mw_of(storage.name) for day in days])
    calls_mw = np.hstack([Backing.of_awards(storage, d, _products(market)).called_mw for d in days])
    for start in ahead.starts.tolist():
        t = (start - days[0].intervals.start) // ahead.step_s
        interval = Intervals(start, start + ahead.step_s, ahead.step_s)
        state = soc_mwh, sold_mw.item(t), calls_mw.item(t)
        mw = np.clip(band.trade_mw(t, *state), *_trade_range_mw(storage, history, interval, *state))
        there = history.availability(storage, interval).throughout()
        range_mw = power_range_mw(storage, soc_mwh, band.hours, available=there)
        output_mw = float(np.clip(sold_mw[t] + calls_mw[t] + mw, *range_mw))
        soc_mwh = soc_after_mwh(storage, soc_mwh, output_mw, band.hours)
        yield float(mw)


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


def _two_days(market: Market, position: Position, day: date) -> list[Awards]:
    clock = market.clock
    days = (position.awards_on(each, clock) for each in (day, day + ONE_DAY))
    return [each.with_step(clock.real_time_step_s) for each in days]


def _products(market: Market) -> list[ReserveProduct]:
    stated = market.site.reserves.deployment
    return [
        product.model_copy(update={"deployment": stated.get(name, product.deployment)})
        for name, product in market.products.items()
    ]


def _band(market: Market, storage: Storage, days: list[Awards]) -> RestoringBand:
    """At the nameplate, so that no trade foresees an outage."""
    return RestoringBand.of(storage, days, _products(market), Availability.nameplate(storage))


def _trade_range_mw(
    storage: Storage,
    history: History,
    interval: Intervals,
    soc_mwh: float,
    traded_mw: float,
    called_mw: float,
) -> tuple[float, float]:
    """What an outage leaves for a further trade."""
    there = history.availability(storage, interval).throughout()
    low_mw = min(-there.charge_mw - traded_mw, 0.0)
    if there.ceiling_mwh < storage.max_soc_mwh:
        # The band knows only the nameplate, and asks for charge that has no room.
        room_mw, _ = power_range_mw(storage, soc_mwh, interval.step_hours, available=there)
        low_mw = max(low_mw, min(room_mw - traded_mw - called_mw, 0.0))
    return low_mw, max(there.discharge_mw - traded_mw, 0.0)
