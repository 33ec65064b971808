"""What awards ask of a storage: a table with a row for each interval, and these columns."""

from datetime import date, timedelta

import numpy as np

from voltbid import Context, Floats, Market, ReserveProduct, Storage

COLUMNS = 7
UP_MW, DOWN_MW, CALLED_MW, HELD_MWH, ROOM_MWH, SOLD_MW, SOLD_PRICE = range(COLUMNS)
_DEPLOYMENT_DAYS = 28


def duty_per_mw(
    context: Context, market: Market, storage: Storage, product: ReserveProduct, day: date
) -> Floats:
    """The row for one MW of a reserve. Rows add up."""
    called = _deployment(context, market, product, day)
    hours = max(product.hold_hours_on(day), called * market.rules.real_time_minutes / 60)
    row = np.zeros(COLUMNS)
    if product.direction == "up":
        row[[UP_MW, CALLED_MW, HELD_MWH]] = 1, called, hours / storage.discharge_efficiency
    else:
        row[[DOWN_MW, CALLED_MW, ROOM_MWH]] = 1, -called, hours * storage.charge_efficiency
    return row


def awarded_duties(context: Context, market: Market, storage: Storage, day: date) -> Floats:
    """A row for each real-time interval of ``day``."""
    awards = context.awards(day)
    rows = np.zeros((awards.intervals.size, COLUMNS))
    for name, product in market.products.items():
        if (mw := awards.mw_of(storage.name, name)).any():
            rows += np.outer(mw, duty_per_mw(context, market, storage, product, day))
    prices = context.history["day_ahead"].on(awards.intervals)
    rows[:, SOLD_MW] = awards.mw_of(storage.name).clip(0) * ~np.isnan(prices)
    rows[:, SOLD_PRICE] = np.nan_to_num(prices)
    return rows.repeat(awards.intervals.step_s // market.clock.real_time_step_s, axis=0)


def _deployment(context: Context, market: Market, product: ReserveProduct, day: date) -> float:
    """The share of an award that is expected to be called."""
    if (name := f"deployment:{product.name}") in context.history:
        history = context.history.as_of(market.clock.day_ahead_gate(day).at)
        shares = history.by_day(name, day - timedelta(_DEPLOYMENT_DAYS), day)
        if not np.isnan(shares).all():
            return float(np.nanmean(shares))
    return market.site.reserves.deployment.get(product.name, product.deployment)
