"""Checking a site's reserve and auction data against its market."""

import numpy as np

from voltbid.data.history import REAL_TIME_RESERVE, History
from voltbid.errors import InputError
from voltbid.intervals import format_utc
from voltbid.market.rules import MarketRules
from voltbid.market.stages import DAY_AHEAD, ENERGY
from voltbid.settings import suggest
from voltbid.site.model import Site


def check_reserve_names(site: Site, rules: MarketRules, history: History) -> None:
    """Refuse reserve settings and data that name no product or auction, or that are not shares."""
    products = [product.name for product in rules.reserve_products]
    named = dict.fromkeys(site.reserves.deployment, f"{site.path} [reserves] deployment")
    named |= dict.fromkeys(site.reserves.max_mw, f"{site.path} [reserves] max_mw")
    if site.data.real_time_reserve_prices and not any(s.reserves for s in rules.real_times):
        raise InputError(
            f"{site.path}: market {site.market.name!r} awards no reserves in real time. Remove "
            "data.real_time_reserve_prices, or set co_optimised_from under [market]."
        )
    kinds = ("reserve:", REAL_TIME_RESERVE, "deployment:")
    for name in (name for kind in kinds for name in history.names(kind)):
        named[name.partition(":")[2]] = history[name].origin
    for name, place in named.items():
        if name not in products:
            raise InputError(
                f"{place}: market {site.market.name!r} has no reserve product {name!r}. "
                f"{suggest(name, products)} To add one, set reserve_products under [market]."
            )
    energy = [auction.name for auction in rules.all_auctions if ENERGY in auction.products]
    energy = [name for name in energy if name != DAY_AHEAD]
    for stage in rules.interims:
        energy.append(stage.name)
        if stage.price_series not in history or site.impact:
            raise InputError(
                f"{site.path}: stage {stage.name} needs a column of its name in "
                "data.intraday_prices, and cannot be simulated with an [impact]."
            )
    for name in (each.partition(":")[2] for each in history.names("intraday:")):
        if name not in energy:
            raise InputError(
                f"{history[f'intraday:{name}'].origin}: market {site.market.name!r} has no energy "
                f"auction {name!r}. {suggest(name, energy)}"
            )
    for name in history.names("deployment:"):
        series = history[name]
        outside = (series.values < -1e-6) | (series.values > 1 + 1e-6)
        for index in np.flatnonzero(outside & ~series.filled)[:1].tolist():
            raise InputError(
                f"{series.origin}: {series.values[index]:g} at "
                f"{format_utc(series.start + index * series.step_s)} is not a share of the award. "
                "Give values from 0 to 1, not percentages or MW."
            )
