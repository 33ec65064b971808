"""One day's awards with their prices, as dispatch and settlement read them."""

import math
from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.errors import InputError
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S, Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.market.stages import ENERGY
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.simulation.ledger import award_flow
from voltbid.simulation.reserves import Obligation, stranded_penalty


class Stranded(NamedTuple):
    """What an outage leaves a resource unable to serve."""

    energy_mw: float = 0.0
    """Positive for a sale."""
    penalty_per_hour: float = 0.0
    """For its reserves."""


class DeliveryDay:
    """A simulation awards nothing that lacks a price. A real market can, which is an error."""

    def __init__(self, market: Market, exchange: Exchange, awards: Awards) -> None:
        self.awards = awards
        self._market, self._exchange = market, exchange
        self.reserves_are_financial = market.reserves_are_financial(awards.day)
        self.real_time_reserves = market.rules.real_time_on(awards.day).reserves
        intervals, site = awards.intervals, market.site
        fine = self._fine = intervals.with_step(market.clock.real_time_step_s)
        resources = site.storages_and_plants
        known = {each.name: exchange.history.availability(each, fine) for each in resources}
        self._available = {name: each.by_interval(fine.size) for name, each in known.items()}
        self._derated = {
            r.name: Availability.nameplate(r) for r in resources if known[r.name].varies
        }
        self._day_ahead_prices = awards.prices_of(ENERGY, self._published).tolist()
        published = cache(partial(exchange.period_prices, day=awards.day))
        # Money per hour in each interval: by resource and cash flow, and by resource and product.
        self._earned: list[dict[str, dict[str, float]]] = [{} for _ in range(intervals.size)]
        self._paid: list[dict[tuple[str, str], float]] = [{} for _ in range(intervals.size)]
        for auction, resource, product, start, end, mw, own_price in awards.entries:
            if not mw:
                continue
            price = published(auction, product)[start] if own_price is None else own_price
            if math.isnan(price):
                key = "intraday_prices" if product == ENERGY else "reserve_prices"
                raise InputError(
                    f"{resource}'s {product} award at {format_utc(start)} has no price. Add it to "
                    f"the awards, or to data.{key} in {market.site.path}."
                )
            if self.reserves_are_financial and product != ENERGY:
                _check_buy_back(market, exchange, resource, product, start)
            span, flow = intervals.span(start, end), award_flow(auction, product)
            for earned, paid in zip(self._earned[span], self._paid[span], strict=True):
                own = earned.setdefault(resource, {})
                own[flow] = own.get(flow, 0.0) + mw * price
                if product != ENERGY and not self.reserves_are_financial:
                    paid[resource, product] = paid.get((resource, product), 0.0) + mw * price

    def _published(self, product: str, intervals: Intervals) -> Floats:
        if not self._market.has_day_ahead_prices:
            return np.full(intervals.size, np.nan)
        return self._exchange.history["day_ahead"].for_settlement(intervals)

    def day_ahead_price(self, start: int) -> float:
        """NaN in a market without that auction."""
        return float(self._day_ahead_prices[self.awards.intervals.position_of(start)])

    def awarded_mw(self, start: int) -> dict[str, float]:
        """Each resource's energy position, summed over the auctions."""
        return {name: self.awards.mw_at(start, name) for name in self._market.site.resource_names}

    def earned_per_hour(self, start: int) -> Mapping[str, Mapping[str, float]]:
        """What the awards pay, by resource and cash flow."""
        return self._earned[self.awards.intervals.position_of(start)]

    def available(self, start: int) -> dict[str, Availability]:
        """For each storage and plant, in the real-time interval from ``start``."""
        position = self._fine.position_of(start)
        return {name: each[position] for name, each in self._available.items()}

    def stranded(self, start: int) -> dict[str, Stranded]:
        """For each resource that is derated then, the part of its awards that it cannot serve."""
        stranded = {}
        for name, whole in self._derated.items():
            if (left := self.available(start)[name]) == whole:
                continue
            awarded_mw = self.awards.mw_at(start, name)
            before_mw, after_mw = (
                min(max(awarded_mw, -each.charge_mw), each.discharge_mw) for each in (whole, left)
            )
            held, multiple = self.obligations(start).get(name), self._market.site.reserves.penalty
            penalty = stranded_penalty(left, held, multiple) if held else 0.0
            stranded[name] = Stranded(before_mw - after_mw, penalty)
        return stranded

    def obligations(self, start: int) -> dict[str, Obligation]:
        """For each storage that must hold an auction's reserves in the interval from ``start``."""
        market, awards, obligations = self._market, self.awards, {}
        paid, hours = (
            self._paid[awards.intervals.position_of(start)],
            market.clock.real_time_step_s / HOUR_S,
        )
        for storage in market.site.storage if paid else ():
            name, payments, reserves = storage.name, {"up": 0.0, "down": 0.0}, []
            for product in (market.products[p] for resource, p in paid if resource == name):
                called = self._exchange.deployment(start, name, product.name)
                reserves.append((product, awards.mw_at(start, name, product.name), called))
                for side in product.directions:
                    payments[side] += max(paid[name, product.name], 0.0) / len(product.directions)
            if reserves:
                backing = partial(Backing.of, storage, awards.day, reserves)
                obligations[name] = Obligation(backing(), backing(hours), *payments.values())
        return obligations


def _check_buy_back(
    market: Market, exchange: Exchange, resource: str, product: str, start: int
) -> None:
    if REAL_TIME_RESERVE + product not in exchange.history:
        raise InputError(
            f"{resource}'s {product} award at {format_utc(start)} has no price to be bought back "
            f"at. Add that column to data.real_time_reserve_prices in {market.site.path}."
        )
