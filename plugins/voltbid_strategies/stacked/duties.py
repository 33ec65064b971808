"""What awards ask of a storage: a table with a row for each interval, and these columns."""

from datetime import date

import numpy as np

from voltbid import Context, Floats, Market, ReserveProduct, Storage
from voltbid_strategies.reserve_history import expected_deployment

COLUMNS = 7
UP_MW, DOWN_MW, CALLED_MW, HELD_MWH, ROOM_MWH, SOLD_MW, SOLD_PRICE = range(COLUMNS)


def duty_per_mw(
    context: Context, market: Market, storage: Storage, product: ReserveProduct, day: date
) -> Floats:
    """The row for one MW of a reserve. Rows add up."""
    called = expected_deployment(market, context.history, day, product.name)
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
