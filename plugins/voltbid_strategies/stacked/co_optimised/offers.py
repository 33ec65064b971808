"""Real-time reserve offers, each at the value of the charge that being called would move.

The power and the charge that an award sets aside need no price here. The energy curve already
prices them, and each dispatch run weighs the two against each other.
"""

from collections.abc import Iterator
from datetime import date

import numpy as np

from voltbid import Bid, Context, Curve, Market, Storage
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.reserve_history import expected_deployment


class ReserveOfferer:
    """For one storage."""

    def __init__(self, market: Market, storage: Storage) -> None:
        self._market, self._storage = market, storage
        self._day: date | None = None
        self._called: dict[str, float] = {}

    def offers(self, context: Context, worth: ChargeValues, start: int, end: int) -> Iterator[Bid]:
        """For the period from ``start`` to ``end``, in which charge is ``worth`` so much."""
        market, storage = self._market, self._storage
        if context.day != self._day:
            self._day = context.day
            self._called = {
                name: expected_deployment(market, context.history, context.day, name)
                for name in market.products
                if f"real_time_reserve:{name}" in context.history
            }
        position = context.intervals.position_of(start)
        there = context.availability(storage).at(position)
        costs, tick = self._costs(context, worth, position), 10.0**-market.rules.price_decimals
        for name, called in self._called.items():
            # A tick at least, since an award at no price can only get in the way of a trade.
            price = max(
                called * sum(costs[side] for side in market.products[name].directions), tick
            )
            # Not linked: each run shares out the power itself, and their caps then add up.
            mw = market.qualified_mw(storage, name, context.day, there)
            yield Bid(storage.name, name, start, end, Curve.from_blocks(sell=[(price, mw)]))

    def _costs(self, context: Context, worth: ChargeValues, position: int) -> dict[str, float]:
        """By direction, what a called MWh loses, after the energy price that it settles at."""
        storage, segments = self._storage, worth.values.shape[1]
        filled = (context.measured_soc(storage)[1] - storage.min_soc_mwh) / storage.usable_mwh
        segment = min(max(int(filled * segments), 0), segments - 1)
        given_up = worth.values if worth.sale_values is None else worth.sale_values
        sale = given_up[:, segment] / storage.discharge_efficiency + storage.wear_cost
        purchase = worth.values[:, segment] * storage.charge_efficiency - storage.charge_cost
        if self._market.site.fee:
            fees = context.fees().at(position)
            sale, purchase = sale + fees.on_export, purchase - fees.on_import
        losses = {"up": sale - worth.prices, "down": worth.prices - purchase}
        return {side: float(worth.probabilities @ np.maximum(x, 0)) for side, x in losses.items()}
