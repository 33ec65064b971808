"""What recent weeks say about a reserve product: how much is called, and what it is paid."""

from datetime import date, timedelta

import numpy as np

from voltbid import Context, Floats, History, Market, ReserveProduct

_DEPLOYMENT_DAYS = 28
_PRICE_DAYS = 14


def expected_deployment(market: Market, history: History, day: date, product: str) -> float:
    """The share of an award that will be called. It stays as it was at the day-ahead gate."""
    if (series := f"deployment:{product}") in history:
        known = history.as_of(market.clock.day_ahead_gate(day).at)
        shares = known.by_day(series, day - timedelta(_DEPLOYMENT_DAYS), day)
        if not np.isnan(shares).all():
            return float(np.nanmean(shares))
    return market.deployment(product)


def recent_prices(context: Context, series: str) -> Floats:
    """The last complete days, a row each, for a series too short to forecast. There may be none.

    Reserve prices often start late or have long gaps, which should not stop the energy bids.
    """
    history, day = context.history, context.day
    rows = history.by_day(series, day - timedelta(_PRICE_DAYS), day - timedelta(1))
    rows = rows[~np.isnan(rows).any(axis=1)]
    cure = "recent days stand in" if len(rows) else "it is not offered"
    context.note(f"Too little history to forecast {series}, so {cure}", "fallback")
    return rows[:, history.clock.slots(day)]


def expected_products(market: Market, history: History, day: date) -> list[ReserveProduct]:
    """The market's products, each with the deployment that the site should plan on."""
    return [
        product.model_copy(update={"deployment": expected_deployment(market, history, day, name)})
        for name, product in market.products.items()
    ]
