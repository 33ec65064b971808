"""Regulation up and down, called by an uncertain share within each interval (Gu 2024, IV-B 2)."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from voltbid import Floats, History, Market, Storage
from voltbid.modelling import add_reserves
from voltbid_strategies.joint_renewable.scenarios import Regulation, Scenarios
from voltbid_strategies.shared.reserve_history import expected_deployment

_PRODUCTS = ("regulation_up", "regulation_down")


def priced_products(history: History) -> list[str]:
    return [name for name in _PRODUCTS if f"reserve:{name}" in history]


def with_regulation(
    scenarios: Scenarios,
    market: Market,
    history: History,
    day: date,
    prices_of: Callable[[str], Floats],
    steps: int,
    random: np.random.Generator,
) -> Scenarios:
    """Add each regulation product whose prices the site has. ``prices_of`` takes a series' name."""
    products, intervals = [], market.clock.day_ahead_intervals(day)
    available = [
        (each, history.availability(each, intervals).by_interval(intervals.size))
        for each in market.site.storage
    ]
    for name in priced_products(history):
        product, shape = market.products[name], (*scenarios.real_time.shape, steps)
        calls = draw_calls(expected_deployment(market, history, day, name), shape, random)
        prices, is_up = prices_of(f"reserve:{name}"), product.direction == "up"
        most_mw = {
            storage.name: np.array([market.qualified_mw(storage, name, day, t) for t in there])
            for storage, there in available
        }
        hold_hours, is_held = product.hold_hours_on(day), not market.reserves_are_financial(day)
        products.append(Regulation(name, is_up, prices, hold_hours, calls, most_mw, is_held))
    return replace(scenarios, regulation=tuple(products))


def draw_calls(mean: float, shape: tuple[int, ...], random: np.random.Generator) -> Floats:
    """Gu's mixture (V-C 3): no call, or one of uniform size. Its mean is ``mean``."""
    if mean > 0.5:
        return 1 - draw_calls(1 - mean, shape, random)
    return random.random(shape) * (random.random(shape) < 2 * mean)


def hold_regulation(
    block: Any,
    storage: Storage,
    offered: list[tuple[Regulation, Any]],
    base_mw: list[Any],
    hours: float,
) -> None:
    """Leave the power and the charge that offers need (eq. 12). Each has its MW by interval."""
    if offered:
        products, mw = [each.product for each, _ in offered], {e.name: mw for e, mw in offered}
        # The products state the one day's requirements, so any date will do.
        add_reserves(block, storage, products, date.max, hours, base_mw, mw)
