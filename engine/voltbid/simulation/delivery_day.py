"""One day's awards with their prices, as dispatch and settlement read them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.errors import InputError
from voltbid.exchange.clearing import Exchange
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals, format_utc
from voltbid.market.awards import Awards
from voltbid.market.stages import ENERGY
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.simulation.ledger import award_flow
from voltbid.simulation.reserves import Obligation, stranded_penalty
from voltbid.simulation.takings import priced


class Stranded(NamedTuple):
    """What an outage leaves a resource unable to serve."""

    energy_mw: float = 0.0
    """Positive for a sale."""
    penalty_per_hour: float = 0.0
    """For its reserves."""


class Sold(NamedTuple):
    """What the auctions left for one of their intervals."""

    day_ahead_price: float
    """NaN in a market without that auction."""
    mw: dict[str, float]
    """Each resource's energy position, summed over the auctions."""
    earned: dict[tuple[str, str], float]
    """What the awards pay per hour, by resource and cash flow."""
    held: dict[tuple[str, str], float]
    """What the reserves that must be held pay per hour, by storage and product."""


class DeliveryDay:
    """A simulation awards nothing that lacks a price. A real market can, which is an error."""

    def __init__(self, market: Market, exchange: Exchange, awards: Awards) -> None:
        self.awards, self._market, self._exchange = awards, market, exchange
        self.real_time_reserves = market.rules.real_time_on(awards.day).reserves
        intervals, site, history = awards.intervals, market.site, exchange.history
        fine = self._fine = intervals.with_step(market.clock.real_time_step_s)
        known = {each.name: history.availability(each, fine) for each in site.storages_and_plants}
        self._available = {name: each.by_interval(fine.size) for name, each in known.items()}
        self._derated = {
            each.name: Availability.nameplate(each)
            for each in site.storages_and_plants
            if known[each.name].varies
        }
        prices = awards.prices_of(ENERGY, self._published).tolist()
        names = site.resource_names
        positions_mw = zip(*(awards.mw_of(name).tolist() for name in names), strict=True)
        self._sold = [
            Sold(price, dict(zip(names, mw, strict=True)), {}, {})
            for price, mw in zip(prices, positions_mw, strict=True)
        ]
        are_financial = market.reserves_are_financial(awards.day)
        for auction, resource, product, start, end, mw, price in priced(exchange, awards.entries):
            if price is None or math.isnan(price):
                key = "intraday_prices" if product == ENERGY else "reserve_prices"
                raise InputError(
                    f"{resource}'s {product} award at {format_utc(start)} has no price. Add it to "
                    f"the awards, or to data.{key} in {site.path}."
                )
            if are_financial and product != ENERGY and REAL_TIME_RESERVE + product not in history:
                raise InputError(
                    f"{resource}'s {product} award at {format_utc(start)} has no price to be "
                    "bought back at. Add that column to data.real_time_reserve_prices in "
                    f"{site.path}."
                )
            flow = resource, award_flow(auction, product)
            for _, _, earned, held in self._sold[intervals.span(start, end)]:
                earned[flow] = earned.get(flow, 0.0) + mw * price
                if product != ENERGY and not are_financial:
                    held[resource, product] = held.get((resource, product), 0.0) + mw * price

    def _published(self, product: str, intervals: Intervals) -> Floats:
        if not self._market.has_day_ahead_prices:
            return np.full(intervals.size, np.nan)
        return self._exchange.history["day_ahead"].for_settlement(intervals)

    def sold(self, start: int) -> Sold:
        return self._sold[self.awards.intervals.position_of(start)]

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
        market, awards, paid, obligations = self._market, self.awards, self.sold(start).held, {}
        for storage in market.site.storage if paid else ():
            name, payments, reserves = storage.name, {"up": 0.0, "down": 0.0}, []
            for product in (market.products[p] for resource, p in paid if resource == name):
                called = self._exchange.deployment(start, name, product.name)
                reserves.append((product, awards.mw_at(start, name, product.name), called))
                for side in product.directions:
                    payments[side] += max(paid[name, product.name], 0.0) / len(product.directions)
            if reserves:
                backing = partial(Backing.of, storage, awards.day, reserves)
                kept = backing(), backing(self._fine.step_hours)
                obligations[name] = Obligation(*kept, *payments.values())
        return obligations
