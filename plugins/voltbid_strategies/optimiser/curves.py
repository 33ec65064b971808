"""From the value of charge to a bid curve."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from voltbid import Availability, Context, Curve, Fees, Floats, Market, Storage, tapered_range_mw
from voltbid_forecasting.compiling import compiled
from voltbid_strategies.optimiser.earnings import Earnings

_LEAST_MW = 1e-6
_FAR_PRICE = 5000.0
_PAID_NOW = 0.999
_PLAIN, _NO_LOSSES = Earnings(Fees()), np.zeros((0, 0))
_PATH_QUANTILES = (np.arange(5) + 0.5) / 5


class ChargeValues(NamedTuple):
    """How a period's real-time price may turn out, and what stored energy is then worth."""

    prices: Floats
    """Rising."""
    probabilities: Floats
    values: Floats
    """Per MWh in store, after an interval at each price. A column is an equal part of the usable
    charge, from empty to full."""
    sale_values: Floats | None = None
    """What a sale gives up, where that is more: it also spends the cycle limit."""
    least_offer: float = -math.inf
    """The values assume that nothing is sold at or below this price."""

    @property
    def mean_price(self) -> float:
        return float(self.probabilities @ self.prices)

    @property
    def mean_values(self) -> Floats:
        """By part of the usable charge, before the price is known."""
        return self.probabilities @ self.values

    def break_even(self, storage: Storage, segment: int | slice) -> tuple[Floats, Floats]:
        """After each price: what a MWh bought would be worth, and what a MWh sold would cost."""
        given_up = self.values if self.sale_values is None else self.sale_values
        return (
            self.values[:, segment] * storage.charge_efficiency - storage.charge_cost,
            given_up[:, segment] / storage.discharge_efficiency + storage.wear_cost,
        )

    def without_price(self) -> "ChargeValues":
        """For a decision that cannot wait for the price."""
        sale_values = (
            None if self.sale_values is None else self.probabilities[None] @ self.sale_values
        )
        prices = np.array([self.mean_price])
        values = self.mean_values[None]
        return self._replace(
            prices=prices, probabilities=np.ones(1), values=values, sale_values=sale_values
        )


def bid_curve(
    storage: Storage,
    worth: ChargeValues,
    soc_mwh: Sequence[float],
    hours: float,
    points: int,
    *,
    mw_range: tuple[float, float] | None = None,
    soc_range_mwh: tuple[float, float] | None = None,
    firm: bool = True,
    extremes_mwh: Sequence[float] = (),
    earnings: Earnings = _PLAIN,
) -> Curve:
    """The staircase of at most ``points`` that earns most, counting the change in stored value.

    ``soc_mwh`` holds the equally likely charges at the start, and ``hours`` is how long a cleared
    quantity runs. ``mw_range`` and ``soc_range_mwh`` narrow the storage's own limits. A ``firm``
    curve can be delivered from those charges and ``extremes_mwh``; others offer all ``mw_range``.
    """
    low_mw, high_mw = mw_range or (-storage.max_charge_mw, storage.max_discharge_mw)
    floor_mwh, top_mwh = soc_range_mwh or (storage.min_soc_mwh, storage.max_soc_mwh)
    buy_mw, sell_mw = -low_mw, high_mw
    if firm:
        possible_mwh = [*soc_mwh, *extremes_mwh]
        buy_mw = min(buy_mw, (top_mwh - max(possible_mwh)) / storage.charge_efficiency / hours)
        sell_mw = min(
            sell_mw, (min(possible_mwh) - floor_mwh) * storage.discharge_efficiency / hours
        )
    if earnings.line:
        least_mw, most_mw = (np.ravel(each).item(0) for each in earnings.line.range_mw)
        buy_mw, sell_mw = min(buy_mw, -least_mw), min(sell_mw, most_mw)
    per_mwh = worth.values.shape[1] / storage.usable_mwh
    per_mw = (
        hours * storage.charge_efficiency * per_mwh,
        hours / storage.discharge_efficiency * per_mwh,
    )
    levels_mw = _levels_mw(float(buy_mw), float(sell_mw), per_mw, points // 4)
    if kinks_mw := [round(np.ravel(each).item(0), 6) for each in earnings.kinks_mw]:
        least_mw, most_mw = levels_mw[0] + _LEAST_MW, levels_mw[-1] - _LEAST_MW
        levels_mw = np.array(sorted({*levels_mw, *(k for k in kinks_mw if least_mw < k < most_mw)}))
    positions = [(each - storage.min_soc_mwh) * per_mwh for each in (floor_mwh, top_mwh, *soc_mwh)]
    curve = _priced(storage, worth, earnings, levels_mw, per_mw, np.array(positions))
    return curve if low_mw <= 0 <= high_mw else curve.within(low_mw, high_mw)


@compiled
def _levels_mw(buy_mw: float, sell_mw: float, per_mw: tuple[float, float], most: int) -> Floats:
    """Rising through zero. Each side has a block for each segment that it moves, up to ``most``."""
    buys = min(max(round(buy_mw * per_mw[0]), 1), most) * (buy_mw > _LEAST_MW)
    sales = min(max(round(sell_mw * per_mw[1]), 1), most) * (sell_mw > _LEAST_MW)
    levels_mw = np.zeros(buys + 1 + sales)
    for n in range(1, buys + 1):
        levels_mw[buys - n] = -buy_mw * n / buys
    for n in range(1, sales + 1):
        levels_mw[buys + n] = sell_mw * n / sales
    return levels_mw


def _priced(
    storage: Storage,
    worth: ChargeValues,
    earnings: Earnings,
    levels_mw: Floats,
    per_mw: tuple[float, float],
    positions: Floats,
) -> Curve:
    """A block between each two ``levels_mw``. A MW bought or sold moves ``per_mw`` segments."""
    prices, probabilities, values, sale_values, least_offer = worth
    sale_values = values if sale_values is None else sale_values
    (on_import, on_export), losses, reach = earnings.fees, _NO_LOSSES, (-math.inf, math.inf)
    if earnings.line or earnings.loss_weight:
        # Far prices too, for a block whose earnings hardly follow the price.
        reach = prices[0] - _FAR_PRICE, prices[-1] + _FAR_PRICE
        rows = np.arange(-1, len(prices) + 1).clip(0, len(prices) - 1)
        prices, probabilities, values, sale_values = (
            each[rows] for each in (prices, probabilities, values, sale_values)
        )
        prices[[0, -1]], probabilities[[0, -1]], on_import, on_export = reach, 0.0, 0.0, 0.0
        earned = earnings.of(prices[None], levels_mw[None])
        earned[np.isinf(earned)] = np.nan
        gains = (earned[:, 1:] - earned[:, :-1]) / (levels_mw[1:] - levels_mw[:-1])[:, None]
        # An outcome that cannot carry a block only stops it short. The likeliest one stands for it.
        losses = prices - np.where(np.isfinite(gains), gains, gains[:1]).mean(axis=0)
    terms = (
        float(storage.charge_efficiency),
        -storage.charge_cost - float(on_import),
        1 / storage.discharge_efficiency,
        storage.wear_cost + float(on_export),
        least_offer,
        *per_mw,
    )
    thresholds = _thresholds(
        terms, prices, probabilities, values, sale_values, positions, levels_mw, losses
    ).tolist()
    if thresholds != sorted(thresholds):
        # Blocks whose prices do not rise can only clear together, so they share their mean price.
        pooled = scipy.optimize.isotonic_regression(thresholds, weights=np.diff(levels_mw))
        thresholds = pooled.x.tolist()
    # A block that is priced out of reach is always taken, or never.
    first, last = bisect_right(thresholds, reach[0]), bisect_left(thresholds, reach[1])
    if first >= last:
        return Curve.fixed(levels_mw.item(first))
    prices_due, mw = thresholds[first:last], levels_mw[first : last + 1].tolist()
    return Curve(tuple(sorted(prices_due * 2)), tuple(sorted(mw[:-1] + mw[1:])))


@compiled
def _thresholds(
    terms: tuple[float, ...],
    prices: Floats,
    probabilities: Floats,
    values: Floats,
    sale_values: Floats,
    positions: Floats,
    levels_mw: Floats,
    losses: Floats,
) -> Floats:
    """The price of each block. Any ``losses`` are what a block earns less than the price."""
    thresholds = np.empty(len(levels_mw) - 1)
    for block in range(len(thresholds)):
        is_sale = levels_mw[block] >= 0
        table, (factor, cost) = (sale_values, terms[2:4]) if is_sale else (values, terms[:2])
        start, end = levels_mw[block : block + 2] * -terms[5 + is_sale]
        break_even = _block_values(table, positions, start, end)
        for k in range(len(prices)):
            break_even[k] = break_even[k] * factor + cost + (losses[block, k] if len(losses) else 0)
        price = _best_threshold(prices, probabilities, break_even)
        # Being paid to charge now wins a tie with being paid as much later.
        thresholds[block] = max(price, terms[4] if is_sale else price * _PAID_NOW)
    return thresholds


@compiled
def _block_values(values: Floats, positions: Floats, start: float, end: float) -> Floats:
    """For each price, the mean value of the charge that moves between these offsets.

    ``positions`` holds the floor, the top and then each opening charge, in segments. An opening
    counts only as far as it leaves room for the move.
    """
    floor, top, last = positions[0], positions[1], values.shape[1] - 1
    means, total = np.zeros(len(values)), 0.0
    for opening in positions[2:]:
        near, far = min(max(opening + start, floor), top), min(max(opening + end, floor), top)
        parts = max(round(abs(far - near)), 1)
        weight = abs(far - near) / parts + 1e-9
        for part in range(parts):
            middle = min(max(near + (far - near) * (part + 0.5) / parts - 0.5, 0.0), last)
            below = int(middle)
            above, share = min(below + 1, last), middle - below
            total += weight
            for k in range(len(values)):
                value = values[k, below] + share * (values[k, above] - values[k, below])
                means[k] += (value - means[k]) * weight / total
    return means


@compiled
def _best_threshold(prices: Floats, probabilities: Floats, break_even: Floats) -> float:
    """The price above which giving up a block of charge gains most on average.

    A high price foretells more of them, so ``break_even`` rises with the price and may cross it
    several times. A curve cannot sell at one price and hold at a higher one; it takes one crossing.
    """
    first, gain, best_gain = len(prices), 0.0, 0.0
    for k in range(len(prices) - 1, -1, -1):
        # An outcome never seen still counts for a little, so that its side is the right one.
        gain += (probabilities[k] + 1e-9) * (prices[k] - break_even[k])
        if gain > best_gain:
            first, best_gain = k, gain
    if first == len(prices):
        return float(break_even[-1])
    if first == 0:
        return float(break_even[0])
    short, over = break_even[first - 1] - prices[first - 1], prices[first] - break_even[first]
    return float(prices[first - 1] + (prices[first] - prices[first - 1]) * short / (short + over))


def real_time_curve(
    context: Context,
    market: Market,
    storage: Storage,
    worth: ChargeValues,
    there: Availability,
    earnings: Earnings,
    firm: bool,
) -> Curve:
    """``bid_curve`` for this gate: its lead, its period, the cycle limit and the market's rules.

    ``there`` is what outages and awards leave of the storage in the period.
    """
    rules, period = market.rules, context.intervals
    hours, interval_hours = (period.end - period.start) / 3600, rules.real_time_minutes / 60
    low_mw, high_mw = -there.charge_mw, there.discharge_mw
    soc_mwh, extremes_mwh = opening_charges(context, storage, worth)
    is_certain = hours == interval_hours and len(soc_mwh) == 1
    firm = firm or is_certain or not (rules.real_time_curves and rules.dispatches_within_charge)
    if (available := context.availability(storage)).varies:
        soc_mwh = [min(each, available.throughout().ceiling_mwh) for each in soc_mwh]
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
        soc_range_mwh=(there.floor_mwh, there.ceiling_mwh),
        firm=firm,
        extremes_mwh=extremes_mwh,
        earnings=earnings,
    )
    return curve if rules.real_time_curves else Curve.fixed(curve.mw_at(worth.mean_price))


def opening_charges(
    context: Context, storage: Storage, worth: ChargeValues
) -> tuple[list[float], list[float]]:
    """Equally likely charges at the period's start as the standing bids clear, and the extremes."""
    measured_at, soc_mwh = context.measured_soc(storage)
    if measured_at >= context.intervals.start:
        return [soc_mwh], []
    if not any(at < context.intervals.start for at in context.standing_curves(storage.name)):
        return [context.soc_mwh(storage)], []
    prices = worth.prices[worth.probabilities.cumsum().searchsorted(_PATH_QUANTILES)].tolist()
    charges_mwh = context.charges_mwh(storage, [*prices, -math.inf, math.inf])
    return charges_mwh[:-2], charges_mwh[-2:]
