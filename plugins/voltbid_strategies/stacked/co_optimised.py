"""Reserves where real time buys them back: day-ahead positions, and real-time offers.

A position earns the day-ahead price less the real-time one. An offer is priced at the value of the
charge that deployment would move.

The power and the charge that an award sets aside need no price here. The energy curve already
prices them, and each dispatch run weighs the two against each other.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from voltbid import ENERGY, Bid, Context, Curve, Floats, Market, ReserveProduct, Storage
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.reserve_history import expected_deployment
from voltbid_strategies.stacked.paying import Sale

_HISTORY_DAYS, _HALF_LIFE_DAYS, _USUAL_DAYS = 120, 30, 7
# An assumption for a market with no past: real time pays this share of the day-ahead price. It
# weighs as much as so many days.
_PRIOR_SHARE, _PRIOR_DAYS = 0.7, 3.0
# A product whose buy-back has lately taken more than this share is not worth its risk.
_MOST_SHARE = 0.9
_LEAST_PRICE = 0.05


class Spread(NamedTuple):
    """What the past says of one product."""

    product: ReserveProduct
    share: float
    """Of the day-ahead price, that the buy-back takes."""
    usual: Floats
    """The day-ahead price, for each interval of the day being bid."""

    @property
    def buy_back(self) -> Floats:
        return np.maximum(self.share * self.usual, _LEAST_PRICE)

    @property
    def gain(self) -> Floats:
        return (1 - self.share) * self.usual


def spread_of(context: Context, product: ReserveProduct) -> Spread | None:
    """None without recent day-ahead prices, or without a series of real-time ones."""
    history, names = (
        context.history,
        (f"reserve:{product.name}", f"real_time_reserve:{product.name}"),
    )
    if not all(name in history for name in names):
        return None
    days = context.day - timedelta(_HISTORY_DAYS), context.day - timedelta(1)
    ahead, later = (history.by_day(name, *days) for name in names)
    recent = ahead[-2 * _USUAL_DAYS :]
    if not len(recent := recent[~np.isnan(recent).any(axis=1)][-_USUAL_DAYS:]):
        context.note(
            f"There are no recent prices of {product.name}, so it is not offered", "fallback"
        )
        return None
    # Prices fall back quickly after a storm, and the buy-back falls with them.
    usual = np.minimum(np.median(recent, axis=0), recent[-1])[history.clock.slots(context.day)]
    return Spread(product, buy_back_share(ahead, later), usual)


def buy_back_share(ahead: Floats, later: Floats) -> float:
    """Real-time over day-ahead prices, from a row a day of each, the latest last.

    A dear day-ahead day counts as one ordinary day. A real-time spike counts in full.
    """
    known = ~np.isnan(ahead + later)
    paid, repaid = (np.where(known, each, 0.0).mean(axis=1) for each in (ahead, later))
    if not (paid > 0).any():
        return _PRIOR_SHARE
    ages = np.arange(len(paid))[::-1]
    weights = 0.5 ** (ages / _HALF_LIFE_DAYS) / np.maximum(paid, np.median(paid[paid > 0]))
    return float((weights @ repaid + _PRIOR_DAYS * _PRIOR_SHARE) / (weights @ paid + _PRIOR_DAYS))


def reserve_positions(
    context: Context, market: Market, energy_bids: Sequence[Bid], risk: float = 0.0
) -> Iterator[Sale]:
    """Offers at the expected buy-back price, of the power that the site's ``energy_bids`` leave.

    Each MW goes to the likeliest gain that has room under its cap. A ``risk`` of 1 sells no more
    than a full store could win again in real time.
    """
    site, intervals = market.site, context.intervals
    sold = market.clock.auctions[context.gate.stage].products
    spreads = [spread_of(context, p) for name, p in market.products.items() if name in sold]
    paying = [each for each in spreads if each and each.share < _MOST_SHARE]
    reach_mw = {name: np.zeros((2, intervals.size)) for name in site.resource_names}
    for bid in (bid for bid in energy_bids if bid.product == ENERGY):
        ends_mw = [[-bid.curve.mw[0]], [bid.curve.mw[-1]]]
        reach_mw[bid.resource][:, intervals.span(bid.start, bid.end)] += np.maximum(ends_mw, 0)
    ends_mw = [[site.connection.max_import_mw], [site.connection.max_export_mw]]
    line_mw = np.array(ends_mw) - sum(reach_mw.values())
    for storage in site.storage:
        rated_mw = np.abs(np.broadcast_arrays(*context.headroom(storage).tradable_range_mw))
        own_mw = rated_mw.reshape(2, -1) - reach_mw[storage.name]
        for period in context.periods:
            span = intervals.span(*period)
            for spread in sorted(paying, key=lambda each: -each.gain[span].mean()):
                product = spread.product
                sides = [("down", "up").index(each) for each in product.directions]
                # In a spike, only its upward power earns what a buy-back costs.
                own_sides = sorted({*sides, 1}) if market.max_stress_loss < math.inf else sides
                free_mw = min(own_mw[own_sides, span].min(), line_mw[sides, span].min())
                top_mw = _top_mw(context, market, storage, product, span, risk)
                if (
                    mw := min(free_mw / product.power_per_mw, top_mw)
                ) >= 10.0**-market.rules.mw_decimals:
                    own_mw[own_sides, span] -= mw * product.power_per_mw
                    line_mw[sides, span] -= mw * product.power_per_mw
                    curve = Curve.from_blocks(sell=[(spread.buy_back[span].mean(), mw)])
                    gain = mw * intervals.step_hours * spread.gain[span].sum()
                    yield Sale(Bid(storage.name, product.name, *period, curve), float(gain))


def _top_mw(
    context: Context,
    market: Market,
    storage: Storage,
    product: ReserveProduct,
    span: slice,
    risk: float,
) -> float:
    there = context.availability(storage).at(span).throughout()
    top_mw = market.qualified_mw(storage, product.name, context.day, there)
    if hold_hours := product.hold_hours_on(context.day):
        backed_mw = storage.usable_mwh * storage.discharge_efficiency / hold_hours
        top_mw -= risk * max(top_mw - backed_mw, 0.0)
    return top_mw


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
