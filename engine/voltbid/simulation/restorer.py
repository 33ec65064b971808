"""Restoring trades in a simulation. They stand in for an operator on the continuous market."""

from collections.abc import Mapping
from datetime import date

from voltbid.bidding.position import Position
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.clock import ONE_DAY
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.physics.restoring import RestoringBand
from voltbid.physics.storage import power_range_mw


class Restorer:
    """For one day, and the awards that ``position`` holds for it and for the next."""

    def __init__(self, market: Market, exchange: Exchange, position: Position, day: date) -> None:
        self._market, self._exchange, self._position = market, exchange, position
        self._bands: list[RestoringBand] = []
        if market.rules.restoring_cost is None:
            return
        clock, stated = market.clock, market.site.reserves.deployment
        days = [
            position.awards_on(each, clock).with_step(clock.real_time_step_s)
            for each in (day, day + ONE_DAY)
        ]
        self._awards = days[0]
        products = [
            product.model_copy(update={"deployment": stated.get(name, product.deployment)})
            for name, product in market.products.items()
        ]
        # At the nameplate, so that no trade foresees an outage.
        self._bands = [
            RestoringBand.of(storage, days, products, Availability.nameplate(storage))
            for storage in market.site.storage
            if any(each.mw_of(storage.name, p.name).any() for each in days for p in products)
        ]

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
                interval = Intervals(
                    start, start + awards.intervals.step_s, awards.intervals.step_s
                )
                there = self._exchange.history.availability(band.storage, interval).throughout()
                low_mw = min(-there.charge_mw - traded_mw[name], 0.0)
                high_mw = max(there.discharge_mw - traded_mw[name], 0.0)
                if there.ceiling_mwh < band.storage.max_soc_mwh:
                    # The band knows only the nameplate, and asks for charge that has no room.
                    room_mw, _ = power_range_mw(
                        band.storage, soc_mwh, interval.step_hours, available=there
                    )
                    low_mw = max(low_mw, min(room_mw - traded_mw[name] - called_mw, 0.0))
                trades[name] = min(max(mw, low_mw), high_mw)
        return trades
