"""From a plan to day-ahead bids."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from voltbid import (
    ENERGY,
    Bid,
    Curve,
    Fees,
    Floats,
    MarketRules,
    ReserveProduct,
    Site,
    Storage,
    round_mw,
)
from voltbid_strategies.hybrid_storage.plan import HybridPlan


def price_maker_bids(plan: HybridPlan, rules: MarketRules) -> Iterator[Bid]:
    """A tick better than the planned price, for a tick less than the planned quantity.

    The first wins against the marginal generator, and the second leaves it setting the price.
    """
    tick, mw_tick = price_tick(rules), 10.0**-rules.mw_decimals
    prices = {ENERGY: plan.prices.day_ahead, **plan.prices.reserves}
    for name, own in plan.units.items():
        for product, mw in {ENERGY: own.day_ahead_mw, **own.reserve_mw}.items():
            shaded_mw = np.sign(mw) * np.maximum(np.abs(mw) - mw_tick, 0.0)
            limits = prices[product] - np.sign(mw) * tick
            yield from _bids(plan, rules, name, product, shaded_mw, limits)


def price_taker_bids(
    plan: HybridPlan, rules: MarketRules, products: Sequence[ReserveProduct]
) -> Iterator[Bid]:
    """Each quantity at the price below which it would lose money."""
    prices, tick, fees = plan.prices.day_ahead, price_tick(rules), plan.bank.fees
    for unit in plan.bank.units:
        storage, own = unit.storage, plan.units[unit.storage.name]
        # A trade that the plan needs for its reserves is still bid at its forecast price.
        limits = np.where(
            own.day_ahead_mw > 0,
            np.minimum(refill_cost(storage, prices.min(), fees), prices - tick),
            np.maximum(resale_value(storage, prices.max(), fees), prices + tick),
        )
        if not trades_in_real_time(rules):
            limits = np.where(own.day_ahead_mw > 0, -np.inf, np.inf)
        yield from _bids(plan, rules, storage.name, ENERGY, own.day_ahead_mw, limits)
        cycle_cost = refill_cost(storage, prices.mean(), fees) - prices.mean()
        for product in products:
            expected = plan.prices.reserves[product.name]
            limits = np.minimum(product.deployment * cycle_cost, expected - tick).clip(min=0)
            mw = own.reserve_mw[product.name]
            yield from _bids(plan, rules, storage.name, product.name, mw, limits)


def neighbours_bids(
    plan: HybridPlan, site: Site, output_mw: Mapping[str, Floats], rules: MarketRules
) -> Iterator[Bid]:
    """What the storages trade beyond the line's limits, the plants sell or the loads buy."""
    day_ahead_mw = np.array([own.day_ahead_mw for own in plan.units.values()])
    low_mw, high_mw = plan.bank.range_mw
    for resources, sign, limit_mw in ((site.renewable, 1, -low_mw), (site.load, -1, high_mw)):
        needed_mw = ((-sign * day_ahead_mw).clip(0).sum(axis=0) - limit_mw).clip(0)
        for each in resources if needed_mw.any() else ():
            mw = np.minimum(needed_mw, output_mw[each.name])
            needed_mw = needed_mw - mw
            at_any_price = np.full(len(mw), -sign * np.inf)
            yield from _bids(plan, rules, each.name, ENERGY, sign * mw, at_any_price)


def trades_in_real_time(rules: MarketRules) -> bool:
    """If not, a purchase that fails day-ahead cannot be made good, so it is priced to clear."""
    return rules.real_time_curves and rules.imbalance == "single"


def price_tick(rules: MarketRules) -> float:
    return 10.0**-rules.price_decimals


def refill_cost(storage: Storage, price: float, fees: Fees) -> Any:
    """What a MWh sold costs, if it is bought back at ``price``."""
    round_trip = storage.charge_efficiency * storage.discharge_efficiency
    return (
        (price + fees.on_import + storage.charge_cost) / round_trip
        + storage.wear_cost
        + fees.on_export
    )


def resale_value(storage: Storage, price: float, fees: Fees) -> Any:
    """What a MWh bought is worth, if it is sold again at ``price``."""
    round_trip = storage.charge_efficiency * storage.discharge_efficiency
    return (
        (price - fees.on_export - storage.wear_cost) * round_trip
        - storage.charge_cost
        - fees.on_import
    )


def _bids(
    plan: HybridPlan, rules: MarketRules, resource: str, product: str, mw: Floats, limits: Floats
) -> Iterator[Bid]:
    intervals = plan.bank.intervals
    for start, each_mw, limit in zip(
        intervals.starts.tolist(), mw.tolist(), limits.tolist(), strict=True
    ):
        size_mw = abs(round_mw(each_mw, rules.mw_decimals))
        if size_mw or product == ENERGY:
            side = "sell" if each_mw > 0 else "buy"
            curve = Curve.from_blocks(**{side: [(limit, size_mw)]})
            yield Bid(resource, product, start, start + intervals.step_s, curve)
