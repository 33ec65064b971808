"""A real-time curve for one gate, from the value of charge."""

import numpy as np

from voltbid import Context, Curve, Intervals, Market, Storage, follow, tapered_range_mw
from voltbid_strategies.shared.charge_value.curves import ChargeValues, bid_curve

_PATH_QUANTILES = (np.arange(5) + 0.5) / 5


def real_time_curve(
    context: Context,
    market: Market,
    storage: Storage,
    worth: ChargeValues,
    firm: bool = False,
    mw_range: tuple[float, float] | None = None,
    soc_range_mwh: tuple[float, float] | None = None,
    position: int = 0,
) -> Curve:
    """``bid_curve`` for this gate: its lead, its period, the cycle limit and the market's rules.

    Outages and fees are those of the gate's interval at ``position``.
    """
    rules, period = market.rules, context.intervals
    hours = (period.end - period.start) / 3600
    low_mw, high_mw = mw_range or (-storage.max_charge_mw, storage.max_discharge_mw)
    interval_hours = rules.real_time_minutes / 60
    soc_mwh = opening_charges(context, storage, worth)
    is_certain = hours == interval_hours and len(soc_mwh) == 1
    firm = firm or is_certain or not (rules.real_time_curves and rules.dispatches_within_charge)
    if (available := context.availability(storage)).varies:
        there = available.by_interval(period.size)[position]
        low_mw, high_mw = np.clip((low_mw, high_mw), -there.charge_mw, there.discharge_mw).tolist()
        floor_mwh, top_mwh = soc_range_mwh or (there.floor_mwh, there.ceiling_mwh)
        soc_range_mwh = floor_mwh, min(top_mwh, there.ceiling_mwh)
        soc_mwh = [min(each, there.ceiling_mwh) for each in soc_mwh]
    if storage.taper_lines:
        lows_mw, highs_mw = tapered_range_mw(
            storage, np.array(soc_mwh), hours if firm else interval_hours
        )
        low_mw, high_mw = np.clip((low_mw, high_mw), np.max(lows_mw), np.min(highs_mw)).tolist()
    if storage.max_daily_cycles is not None:
        left_mwh = context.discharge_left_mwh(storage)
        high_mw = max(min(high_mw, left_mwh / (hours if firm else interval_hours)), low_mw)
    if not rules.real_time_curves:
        worth = worth.without_price()
    curve = bid_curve(
        storage,
        worth,
        soc_mwh,
        # A price that clears a block seldom lasts the period.
        hours if firm else (hours + interval_hours) / 2,
        rules.curve_points,
        mw_range=(low_mw, high_mw),
        soc_range_mwh=soc_range_mwh,
        firm=firm,
        fees=context.fees().at(position) if market.site.fee else None,
    )
    return curve if rules.real_time_curves else Curve.fixed(curve.mw_at(worth.mean_price))


def opening_charges(context: Context, storage: Storage, worth: ChargeValues) -> list[float]:
    """Equally likely charges at the period's start, as the standing bids clear high or low."""
    measured_at, soc_mwh = context.measured_soc(storage)
    if measured_at >= context.intervals.start:
        return [soc_mwh]
    standing = context.standing_curves(storage.name)
    waiting = Intervals(
        measured_at, context.intervals.start, context.history.clock.real_time_step_s
    )
    curves = [standing.get(start) for start in waiting.starts.tolist()]
    if not any(curves):
        return [context.soc_mwh(storage)]
    prices = worth.prices[worth.probabilities.cumsum().searchsorted(_PATH_QUANTILES)].tolist()
    paths = [tuple(curve.mw_at(price) if curve else 0.0 for curve in curves) for price in prices]
    available = context.history.availability(storage, waiting)
    ends = {
        mw: follow(storage, soc_mwh, mw, waiting.step_hours, available=available).soc_mwh.item(-1)
        for mw in set(paths)
    }
    return [ends[mw] for mw in paths]
