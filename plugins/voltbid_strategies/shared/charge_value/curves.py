"""From the value of charge to a bid curve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from voltbid import (
    Context,
    Curve,
    Fees,
    Floats,
    Intervals,
    Market,
    Storage,
    drawn_mwh,
    follow,
    tapered_range_mw,
)
from voltbid_strategies.shared.charge_value.neighbours import SharedLine
from voltbid_strategies.shared.recursions.compiling import compiled

_LEAST_MW = 1e-6
_FAR_PRICE = 5000.0
_PAID_NOW = 0.999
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
    line: SharedLine | None = None
    """Beside plants or loads: what each MW earns the site, fees included."""
    least_offer: float = -math.inf
    """The values assume that nothing is sold at or below this price."""

    @property
    def mean_price(self) -> float:
        return float(self.probabilities @ self.prices)

    @property
    def mean_values(self) -> Floats:
        """By part of the usable charge, before the price is known."""
        return self.probabilities @ self.values

    def shifted(self, shifts: Floats) -> Floats:
        """``values`` plus ``shifts``, which have a row for each state of the model's chain.

        Where prices are drawn afresh, the states are coarser than ``prices``, and all alike.
        """
        return self.values + (shifts if len(shifts) == len(self.values) else shifts[0])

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
    fees: Fees | None = None,
) -> Curve:
    """The staircase of at most ``points`` that earns most, counting the change in stored value.

    ``soc_mwh`` holds the equally likely charges at the start, and ``hours`` is how long a cleared
    quantity runs. ``mw_range`` and ``soc_range_mwh`` narrow the storage's own limits. A ``firm``
    curve can be delivered from every one of those charges; any other offers all of ``mw_range``.
    """
    low_mw, high_mw = mw_range or (-storage.max_charge_mw, storage.max_discharge_mw)
    floor_mwh, top_mwh = soc_range_mwh or (storage.min_soc_mwh, storage.max_soc_mwh)
    buy_mw, sell_mw = -low_mw, high_mw
    if firm:
        buy_mw = min(buy_mw, (top_mwh - max(soc_mwh)) / storage.charge_efficiency / hours)
        sell_mw = min(sell_mw, (min(soc_mwh) - floor_mwh) * storage.discharge_efficiency / hours)
    segments = worth.values.shape[1]
    per_mwh, empty_mwh = segments / storage.usable_mwh, storage.min_soc_mwh
    buy_mw, sell_mw = buy_mw * (buy_mw > _LEAST_MW), sell_mw * (sell_mw > _LEAST_MW)
    terms = (
        buy_mw * hours * storage.charge_efficiency * per_mwh,
        sell_mw * hours / storage.discharge_efficiency * per_mwh,
        float(storage.charge_efficiency),
        float(storage.discharge_efficiency),
        storage.charge_cost + (float(fees.on_import) if fees else 0.0),
        storage.wear_cost + (float(fees.on_export) if fees else 0.0),
    )
    positions = np.array([(each - empty_mwh) * per_mwh for each in (floor_mwh, top_mwh, *soc_mwh)])
    sale_values = worth.values if worth.sale_values is None else worth.sale_values
    if worth.line:
        curve = _beside_plants(storage, worth, positions, hours, (-buy_mw, sell_mw), worth.line)
    else:
        bids, offers = _block_prices(
            terms, *worth[:3], sale_values, positions, points // 4, worth.least_offer
        )
        prices = [*bids[::-1].tolist(), *offers.tolist()]
        sizes_mw = [buy_mw / len(bids) for _ in range(len(bids))]
        sizes_mw += [sell_mw / len(offers) for _ in range(len(offers))]
        blocks = list(zip(_rising(prices, sizes_mw), sizes_mw, strict=True))
        curve = Curve.from_blocks(blocks[: len(bids)][::-1], blocks[len(bids) :])
    if low_mw <= 0 <= high_mw:
        return curve
    return Curve(curve.prices, tuple(min(max(mw, low_mw), high_mw) for mw in curve.mw))


def _beside_plants(
    storage: Storage,
    worth: ChargeValues,
    positions: Floats,
    hours: float,
    range_mw: tuple[float, float],
    line: SharedLine,
) -> Curve:
    """Blocks that end where the line fills or the meter turns, each priced by what it earns."""
    least_mw, most_mw = (np.ravel(each).item(0) for each in line.range_mw)
    low_mw, high_mw = min(max(range_mw[0], least_mw), 0.0), max(min(range_mw[1], most_mw), 0.0)
    wanted_mw = [low_mw, low_mw / 2, 0.0, high_mw / 2, high_mw, *line.kinks_mw()]
    levels_mw = np.unique(np.clip(np.round(wanted_mw, 6), low_mw, high_mw))
    # Far prices too, for a block whose earnings hardly follow the price.
    prices = np.r_[worth.prices[0] - _FAR_PRICE, worth.prices, worth.prices[-1] + _FAR_PRICE]
    probabilities, rows = np.r_[0.0, worth.probabilities, 0.0], np.r_[0, : len(worth.prices), -1]
    earnings = line.earnings(prices[None], levels_mw)
    gains = (
        np.diff(np.where(np.isinf(earnings), np.nan, earnings), axis=1)
        / np.diff(levels_mw)[:, None]
    )
    # An outcome that cannot carry a block only stops it short. The likeliest one stands for it.
    gains = np.where(np.isfinite(gains), gains, gains[:1]).mean(axis=0)
    places = -drawn_mwh(storage, levels_mw, hours) * worth.values.shape[1] / storage.usable_mwh
    sale_values = worth.values if worth.sale_values is None else worth.sale_values
    thresholds = []
    for block, gain in enumerate(gains):
        if levels_mw[block] < 0:
            stored = _block_values(worth.values, positions, places[block + 1], places[block])
            cost = stored * storage.charge_efficiency - storage.charge_cost
        else:
            stored = _block_values(sale_values, positions, places[block], places[block + 1])
            cost = stored / storage.discharge_efficiency + storage.wear_cost
        thresholds.append(_best_threshold(prices, probabilities, prices - gain + cost[rows]))
    sizes_mw, buys = np.diff(levels_mw).tolist(), int((levels_mw < 0).sum())
    thresholds[buys:] = [max(price, worth.least_offer) for price in thresholds[buys:]]
    blocks = [
        (
            price if prices[0] < price < prices[-1] else math.copysign(math.inf, price - prices[1]),
            mw,
        )
        for price, mw in zip(_rising(thresholds, sizes_mw), sizes_mw, strict=True)
    ]
    return Curve.from_blocks(blocks[:buys], blocks[buys:])


def _rising(prices: list[float], sizes_mw: list[float]) -> list[float]:
    """Blocks whose prices do not rise can only clear together, so they share their mean price."""
    if prices == sorted(prices):
        return prices
    pooled: list[float] = isotonic_regression(prices, weights=sizes_mw).x.tolist()
    return pooled


@compiled
def _block_prices(
    terms: tuple[float, ...],
    prices: Floats,
    probabilities: Floats,
    values: Floats,
    sale_values: Floats,
    positions: Floats,
    most_blocks: int,
    least_offer: float,
) -> tuple[Floats, Floats]:
    """The prices of equal blocks to buy and to sell, each from 0 MW outwards."""
    up, down, charge_efficiency, discharge_efficiency, charge_cost, wear_cost = terms
    bids = np.zeros(min(max(round(up), 1), most_blocks) if up > 0 else 0)
    offers = np.zeros(min(max(round(down), 1), most_blocks) if down > 0 else 0)
    for block in range(len(offers)):
        size = -down / len(offers)
        worth = _block_values(sale_values, positions, block * size, (block + 1) * size)
        break_even = _linear(worth, 1 / discharge_efficiency, wear_cost)
        offers[block] = max(_best_threshold(prices, probabilities, break_even), least_offer)
    for block in range(len(bids)):
        size = up / len(bids)
        worth = _block_values(values, positions, block * size, (block + 1) * size)
        break_even = _linear(worth, charge_efficiency, -charge_cost)
        price = _best_threshold(prices, probabilities, break_even)
        # Being paid to charge now wins a tie with being paid as much later.
        bids[block] = max(price, price * _PAID_NOW)
    return bids, offers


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
def _linear(values: Floats, factor: float, offset: float) -> Floats:
    for k in range(len(values)):
        values[k] = values[k] * factor + offset
    return values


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
