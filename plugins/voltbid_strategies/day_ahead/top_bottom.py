"""The baseline that traders quote as TB2 or TB4."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from voltbid import Bid, Context, Floats, Market, Settings, Storage, Strategy, follow
from voltbid_strategies.shared.connection import on_line, require_trading_both_ways
from voltbid_strategies.shared.terms import Terms, require_day_ahead_prices


class TopBottomOptions(Settings):
    days: int = Field(default=7, ge=1, le=365)
    """How many past days of day-ahead prices are averaged."""


class TopBottom(Strategy):
    """Buy the cheapest and sell the dearest hours of the last week's mean, one cycle a day."""

    Options = TopBottomOptions
    options: TopBottomOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        require_day_ahead_prices(market)
        require_trading_both_ways(self.site)

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        week = context.history.recent_days("day_ahead", context.day, self.options.days)
        slots = self.market.clock.slots(context.day)
        prices = week.mean(axis=0)[slots]
        hours, decimals = context.intervals.step_hours, self.market.rules.mw_decimals
        for storage, available in on_line(context.history, self.site, context.intervals):
            terms = Terms(available, context.fees()).at_prices(self.site, week[:, slots])
            terms = terms.beside_plants(context, self.site, storage)
            wanted_mw = _one_cycle(storage, prices, hours, terms)
            if storage.budget and wanted_mw @ prices <= storage.wear_cost * wanted_mw.clip(0).sum():
                # The wear cost holds the budget's price, and a better day needs this cycle.
                wanted_mw = np.zeros_like(wanted_mw)
            planned = follow(
                storage, context.soc_mwh(storage), wanted_mw, hours, decimals, terms.available
            )
            yield from context.bids(storage.name, planned.mw)


def _one_cycle(storage: Storage, prices: Floats, hours: float, terms: Terms) -> Floats:
    buy_mwh = storage.usable_mwh / storage.charge_efficiency
    sell_mwh = storage.usable_mwh * storage.discharge_efficiency
    # A storage too slow to cycle in a day splits the day between its two directions.
    cycle_hours = buy_mwh / storage.max_charge_mw + sell_mwh / storage.max_discharge_mw
    depth = min(len(prices) * hours / cycle_hours, 1)
    spilled = np.minimum(terms.spill_mw / storage.max_charge_mw, 1) * terms.spill_gains(prices)
    cheapest_first = np.argsort(prices + terms.fees.on_import - spilled, kind="stable")
    dearest_first = np.argsort(prices - terms.fees.on_export, kind="stable")[::-1]
    mw, tradable = np.zeros(len(prices)), terms.tradable(storage)
    for order, energy_mwh, power_mw, sign in (
        (cheapest_first, buy_mwh, tradable.charge_mw, -1),
        (dearest_first, sell_mwh, tradable.discharge_mw, 1),
    ):
        most_mw = np.broadcast_to(power_mw, len(prices))[order]
        left_mw = depth * energy_mwh / hours - (most_mw.cumsum() - most_mw)
        mw[order] += sign * np.clip(left_mw, 0, most_mw)
    return mw
