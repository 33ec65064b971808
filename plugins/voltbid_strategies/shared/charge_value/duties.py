"""What awards ask of a storage: a table with a row for each interval, and these columns."""

from datetime import date

import numpy as np

from voltbid import Backing, Context, Floats, Market, ReserveProduct, Storage
from voltbid_strategies.shared.reserve_history import expected_deployment

COLUMNS = 7
UP_MW, DOWN_MW, CALLED_MW, HELD_MWH, ROOM_MWH, SOLD_MW, SOLD_PRICE = range(COLUMNS)


def duty_per_mw(
    context: Context, market: Market, storage: Storage, product: ReserveProduct, day: date
) -> Floats:
    """The row for one MW of a reserve. Rows add up."""
    called = expected_deployment(market, context.history, day, product.name)
    due = Backing.of(storage, day, [(product, 1.0, called)], market.rules.real_time_minutes / 60)
    return np.array([due.up_mw, due.down_mw, due.called_mw, due.held_mwh, due.room_mwh, 0.0, 0.0])


def backing_in(duties: Floats) -> Backing:
    """Calls both ways have cancelled in the table, so what is left counts as raising."""
    up_mw, down_mw, called_mw, held_mwh, room_mwh = duties[:, :SOLD_MW].T
    return Backing(up_mw, down_mw, called_mw, 0.0, held_mwh, room_mwh)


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
