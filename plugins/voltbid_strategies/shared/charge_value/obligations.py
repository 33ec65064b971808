"""What awards ask of a storage: a table with a row for each interval, and these columns."""

from datetime import date

import numpy as np

from voltbid import Backing, Context, Fees, Floats, Intervals, Market, ReserveProduct, Site, Storage
from voltbid_strategies.shared.reserve_history import expected_deployment

COLUMNS = 9
UP_MW, DOWN_MW, CALLED_MW, HELD_MWH, ROOM_MWH, SOLD_MW, SOLD_PRICE = range(7)
IMPORT_FEE, EXPORT_FEE = range(7, COLUMNS)


def obligation_per_mw(
    context: Context, market: Market, storage: Storage, product: ReserveProduct, day: date
) -> Floats:
    """The row for one MW of a reserve. Rows add up."""
    called = expected_deployment(market, context.history, day, product.name)
    due = Backing.of(storage, day, [(product, 1.0, called)], market.rules.real_time_minutes / 60)
    row = np.zeros(COLUMNS)
    row[:SOLD_MW] = due.up_mw, due.down_mw, due.called_mw, due.held_mwh, due.room_mwh
    # A reserve must also stay out of a taper, the further the more of the power it takes.
    if (taper := storage.discharge_taper) and taper.from_mw:
        depth_mwh = taper.from_soc * storage.energy_mwh - storage.min_soc_mwh
        row[HELD_MWH] += due.up_mw * max(depth_mwh, 0.0) / taper.from_mw
    if (taper := storage.charge_taper) and taper.from_mw:
        depth_mwh = storage.max_soc_mwh - taper.from_soc * storage.energy_mwh
        row[ROOM_MWH] += due.down_mw * max(depth_mwh, 0.0) / taper.from_mw
    return row


def standing_obligations(
    context: Context, site: Site, storage: Storage, intervals: Intervals
) -> Floats:
    """What outages take, as if reserves held it, and the fees. A row for each of ``intervals``."""
    rows, available = (
        np.zeros((intervals.size, COLUMNS)),
        context.history.availability(storage, intervals),
    )
    rows[:, UP_MW] = storage.max_discharge_mw - available.discharge_mw
    rows[:, DOWN_MW] = storage.max_charge_mw - available.charge_mw
    rows[:, ROOM_MWH] = storage.max_soc_mwh - available.ceiling_mwh
    rows[:, IMPORT_FEE], rows[:, EXPORT_FEE] = Fees.of(site, context.history, intervals)
    return rows


def backing_in(obligations: Floats) -> Backing:
    """Calls both ways have cancelled in the table, so what is left counts as raising."""
    up_mw, down_mw, called_mw, held_mwh, room_mwh = obligations[:, :SOLD_MW].T
    return Backing(up_mw, down_mw, called_mw, 0.0, held_mwh, room_mwh)


def awarded_obligations(context: Context, market: Market, storage: Storage, day: date) -> Floats:
    """A row for each real-time interval of ``day``. What an outage strands is left out."""
    awards = context.awards(day)
    rows = np.zeros((awards.intervals.size, COLUMNS))
    available = context.history.availability(storage, awards.intervals)
    due = Backing.of_awards(storage, awards, market.products.values()) if available.varies else None
    for name, product in market.products.items():
        if (mw := awards.mw_of(storage.name, name)).any():
            if due and product.direction == "up":
                mw = mw * np.minimum(available.discharge_mw / np.maximum(due.up_mw, 1e-9), 1)
            elif due:
                mw = mw * np.minimum(available.charge_mw / np.maximum(due.down_mw, 1e-9), 1)
            rows += np.outer(mw, obligation_per_mw(context, market, storage, product, day))
    prices = context.history["day_ahead"].on(awards.intervals)
    rows[:, SOLD_MW] = awards.mw_of(storage.name).clip(0) * ~np.isnan(prices)
    rows[:, SOLD_PRICE] = np.nan_to_num(prices)
    return rows.repeat(awards.intervals.step_s // market.clock.real_time_step_s, axis=0)
