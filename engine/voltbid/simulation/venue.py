"""The simulated world that a bidder trades in."""

from datetime import date
from typing import NamedTuple

from voltbid.bidding.cycle import Cycle
from voltbid.bidding.position import Position
from voltbid.data.history import History
from voltbid.intervals import HOUR_S
from voltbid.market.awards import Awards
from voltbid.market.base import Market
from voltbid.market.bids import ENERGY
from voltbid.market.curve import Curve
from voltbid.simulation.dispatch import dispatch_site
from voltbid.simulation.reserves import Obligation
from voltbid.simulation.settlement import LedgerRow, deviations_mw, settle_interval


class _DeliveryDay(NamedTuple):
    awards: Awards
    prices: dict[str, list[float]]


class Venue:
    """Clears, dispatches and settles as time passes. All its state is in ``position``."""

    def __init__(self, market: Market, history: History, position: Position) -> None:
        self.position = position
        self._market = market
        self._history = history
        self._exchange = market.exchange(history)
        self._day: _DeliveryDay | None = None

    def submit(self, cycle: Cycle) -> None:
        self.position.submit(cycle.gate, cycle.bids, self._market.clock.real_time_step_s)

    def advance(self, now: int) -> list[LedgerRow]:
        """Publish the results that are due, and settle each interval that has ended by ``now``."""
        position, clock = self.position, self._market.clock
        for day in [day for day in position.uncleared if clock.results_time(day) <= now]:
            position.awards[day] = self._exchange.clear_day_ahead(day, position.uncleared[day])
            del position.uncleared[day]
        rows = []
        while position.at + clock.real_time_step_s <= now:
            if self._day is None:
                self._day = self._open_day(clock.day_of(position.at))
            rows += self._run_interval(position.at, self._day)
            position.standing.pop(position.at, None)
            position.at += clock.real_time_step_s
            if position.at == self._day.awards.intervals.end:
                position.awards.pop(self._day.awards.day, None)
                position.discharged_mwh.clear()
                self._day = None
        return rows

    def _open_day(self, day: date) -> _DeliveryDay:
        intervals = self._market.clock.day_ahead_intervals(day)
        awards = self.position.awards.get(day) or Awards(day, intervals)
        prices = {
            product: awards.prices_of(product, self._exchange.published_prices)
            for product in (ENERGY, *(product for _, product in awards.mw))
        }
        return _DeliveryDay(awards, {product: each.tolist() for product, each in prices.items()})

    def _run_interval(self, start: int, day: _DeliveryDay) -> list[LedgerRow]:
        market, site, awards = self._market, self._market.site, day.awards
        index = awards.intervals.position_of(start)
        awarded_mw = {name: awards.mw_at(start, name) for name in site.resource_names}
        curves = dict(self.position.standing.get(start, ()))
        for storage in site.storage:
            if storage.name not in curves:
                curves[storage.name] = Curve.fixed(awarded_mw[storage.name])
        for plant in site.renewable:
            curves.setdefault(plant.name, Curve.fixed(plant.power_mw))
        clearing = self._exchange.clear_real_time(start, curves, awards)
        done = dispatch_site(
            site,
            self.position,
            clearing.mw,
            self._exchange.measured_mw(start),
            self._obligations(start, index, day),
            market.clock.real_time_step_s / HOUR_S,
        )
        price = clearing.price
        if site.impact:
            deviation_mw = sum(deviations_mw(site, awarded_mw, done).values())
            price = self._exchange.settlement_price(start, price, deviation_mw)
        day_ahead_price = day.prices[ENERGY][index]
        return settle_interval(site, market.rules, start, day_ahead_price, price, awarded_mw, done)

    def _obligations(
        self, start: int, index: int, day: _DeliveryDay
    ) -> dict[str, list[Obligation]]:
        obligations: dict[str, list[Obligation]] = {}
        for (resource, name), mw in day.awards.mw.items():
            if name != ENERGY and mw[index] > 0:
                product = self._market.products[name]
                obligations.setdefault(resource, []).append(
                    Obligation(
                        product.direction == "up",
                        mw.item(index),
                        product.hold_hours_on(day.awards.day),
                        day.prices[name][index],
                        self._exchange.deployment(start, resource, name),
                    )
                )
        return obligations
