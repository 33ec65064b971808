"""Steps on an intraday curve that clear only if the price surprises.

They use the charge, room and power that the certain trades leave spare until midnight. So the day
can be delivered if every optional sale clears, if every purchase does, and in any case between.
"""

import numpy as np

from voltbid import Curve, Flags, Floats, drawn_mwh, round_mw
from voltbid_strategies.shared.scheduling.trade_plan import TradePlan
from voltbid_strategies.shared.scheduling.trades import TradeProblem

# A step clears when the price misses its forecast by this share of the usual miss.
_SURPRISE = 0.5


def curves_around(
    problem: TradeProblem, trades: TradePlan, error: Floats, is_last_chance: Flags
) -> list[Curve]:
    """A curve for each period. ``error`` is the usual miss of the forecast.

    A step is priced to be undone at a gain in a later auction. Where no later one sells the period,
    it must also gain on what the charge is worth at midnight.
    """
    prices = np.array([problem.prices[period].mean() for period in problem.periods])
    sides = []
    for sign in (-1, 1):
        spare_mwh = _spare_mwh(problem, trades, sign)
        closing_mwh = trades.soc_mwh.item(-1) - sign * spare_mwh.item(-1) / 2
        to_keep = sign * (_break_even(problem, closing_mwh, sign) - prices)
        break_even = np.where(is_last_chance, to_keep.clip(0), 0.0) + problem.hurdle
        distance = break_even + _SURPRISE * error
        # The steps with most to gain come first and, among equals, the latest.
        gain = error * np.exp(-break_even / error.clip(1e-6))
        order = np.lexsort((-np.arange(len(prices)), -gain))
        mw = _shared_out(problem, trades, sign, spare_mwh, order.tolist())
        sides.append(zip((prices + sign * distance).tolist(), mw, strict=True))
    return [
        Curve((buy, buy, sell, sell), (mw - bought, mw, mw, mw + sold))
        for mw, (buy, bought), (sell, sold) in zip(trades.mw.tolist(), *sides, strict=True)
    ]


def _spare_mwh(problem: TradeProblem, trades: TradePlan, sign: int) -> Floats:
    """By interval, how much less charge the storage could hold (1), or how much more (-1)."""
    edges_mwh, last_mwh = problem.soc_range_mwh[sign < 0], problem.closing[sign < 0]
    spare_mwh: Floats = sign * (trades.soc_mwh - edges_mwh) - problem.margin_mwh
    spare_mwh[-1] = min(spare_mwh[-1], sign * (trades.soc_mwh[-1] - last_mwh))
    if sign > 0:
        spare_mwh = np.minimum(spare_mwh, problem.discharge_spare_mwh(trades.output_mw))
    # Under a taper, a change of charge also changes the power that later trades have.
    return np.zeros_like(spare_mwh) if problem.storage.taper_lines else spare_mwh.clip(0)


def _break_even(problem: TradeProblem, closing_mwh: float, sign: int) -> Floats:
    """For each period, the price at which a trade just pays for its change to the last charge."""
    storage, fees, closing = problem.storage, problem.terms.fees, problem.terms.closing
    assert closing is not None
    worth = closing.slopes.item((closing.intercepts + closing.slopes * closing_mwh).argmin())
    prices = np.zeros(len(problem.prices)) + (
        worth / storage.discharge_efficiency + storage.wear_cost + fees.on_export
        if sign > 0
        else worth * storage.charge_efficiency - storage.charge_cost - fees.on_import
    )
    return np.array([prices[period].mean() for period in problem.periods])


def _shared_out(
    problem: TradeProblem, trades: TradePlan, sign: int, spare_mwh: Floats, order: list[int]
) -> list[float]:
    spare_mwh, mw = spare_mwh.copy(), [0.0] * len(order)
    # The most that one MW moves the charge, which is when it adds to a discharge or cancels one.
    moved_mwh = float(drawn_mwh(problem.storage, 1.0, problem.hours))
    for k in order:
        period = problem.periods[k]
        free_mw = sign * (problem.trade_range_mw[k][sign > 0] - trades.mw.item(k))
        per_mw = moved_mwh * (period.stop - period.start)
        most_mw = min(free_mw, spare_mwh[period.start :].min() / per_mw)
        mw[k] = max(round_mw(most_mw, problem.mw_decimals), 0.0)
        spare_mwh[period.start :] -= mw[k] * per_mw
    return mw
