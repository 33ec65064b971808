"""A solved plan's trades, on the market's ticks."""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid import drawn_mwh, round_mw
from voltbid.modelling import net_mw, values_of
from voltbid_strategies.optimiser.day import NOISE, Trades
from voltbid_strategies.optimiser.holdings import Stake


def rounded_trades(block: Any, stake: Stake) -> Trades:
    """Each period takes the tick that keeps the charge in its range, and near the plan."""
    storage, hours, decimals = stake.storage, stake.hours, stake.mw_decimals
    exact_mw, planned_mw = values_of(block.sold_mw) - values_of(block.bought_mw), net_mw(block)
    free_mw, path_mwh = np.full((2, len(planned_mw)), math.inf), values_of(block.soc_mwh)
    for side, t, room_mw in block.rooms:
        free_mw[side, t] = min(free_mw[side, t], max(pyo.value(room_mw), 0.0))
    planned_mwh, tick_mw = drawn_mwh(storage, planned_mw, hours), 10.0**-decimals
    output_mw, mw, ranges, error_mwh = planned_mw.copy(), [], [], 0.0
    for period, exact, (low_mw, high_mw) in zip(
        stake.periods, exact_mw.tolist(), stake.trade_range_mw, strict=True
    ):
        in_mw, out_mw = free_mw[:, period].min(axis=1).tolist()
        low_mw = round_mw(max(low_mw, min(exact, 0.0) - in_mw), decimals)
        high_mw = round_mw(min(high_mw, max(exact, 0.0) + out_mw), decimals)
        ranges.append((low_mw, high_mw))
        nearest, soc_mwh = round(exact / tick_mw), path_mwh[period.stop - 1]
        least_mwh, most_mwh = (each.item(period.stop - 1) - soc_mwh for each in stake.soc_range_mwh)
        is_within = min(least_mwh, 0.0) - NOISE <= error_mwh <= max(most_mwh, 0.0) + NOISE
        if is_within and abs(nearest * tick_mw - exact) < 1e-9:
            mw.append(round(exact, decimals) + 0.0)
            continue
        choices = ((nearest + np.array([0, -1, 1, -2, 2])) * tick_mw).clip(low_mw, high_mw)
        outputs = planned_mw[period] + (choices - exact)[:, None]
        errors = error_mwh + (planned_mwh[period] - drawn_mwh(storage, outputs, hours)).sum(1)
        beyond_mwh = np.maximum(least_mwh - errors, errors - most_mwh).clip(NOISE)
        best = np.lexsort((np.abs(errors).clip(stake.margin_mwh), beyond_mwh))[0]
        mw.append(round(choices[best], decimals) + 0.0)
        output_mw[period], error_mwh = outputs[best], errors[best]
    drift_mwh = (planned_mwh - drawn_mwh(storage, output_mw, hours)).cumsum()
    return Trades(np.array(mw), ranges, output_mw, path_mwh + drift_mwh)
