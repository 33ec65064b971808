"""What a storage can still earn in real time while it has obligations, by dynamic programming.

``soc-policy``'s recursion gives the marginal value of a free storage's charge. Pricing an
obligation needs total values, with and without it, so this one runs over the same chain at the
segments' edges.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from voltbid import Floats, Storage, tapered_range_mw
from voltbid_strategies.shared.charge_value.interface import PriceStates
from voltbid_strategies.shared.charge_value.neighbours import SharedLine
from voltbid_strategies.shared.charge_value.obligations import (
    CALLED_MW,
    DOWN_MW,
    EXPORT_FEE,
    HELD_MWH,
    IMPORT_FEE,
    ROOM_MWH,
    SOLD_MW,
    SOLD_PRICE,
    UP_MW,
)
from voltbid_strategies.shared.recursions.compiling import compiled, inlined
from voltbid_strategies.shared.recursions.kernel import StepLimits

# Per MWh and hour of charge that an award lacks, in multiples of a usual price. It is above what
# a trade usually gains, so that no plan counts on failing.
_SHORTFALL_COST = 3.0
# What a site's plants and line add to the price is tabled at these shares of each rating.
_LEVELS = np.linspace(0, 1, 11)
_IMPOSSIBLE = -1e9


class CommittedValue(NamedTuple):
    """Values have a row for each edge, from empty to full, and a column for each price state."""

    terms: tuple[float, ...]
    segment_mwh: float
    tapered_mw: Floats
    """By edge: a row for the most that the tapers let it buy, and one for the most to sell."""

    @classmethod
    def of(
        cls,
        storage: Storage,
        hours: float,
        price_states: PriceStates,
        extra_loss_weight: float = 0.0,
        price_range: tuple[float, float] = (-math.inf, math.inf),
    ) -> Self:
        segments = price_states.end_values.shape[1]
        limits, segment_mwh = StepLimits.of(storage, hours, segments), storage.usable_mwh / segments
        shortfall_cost = _SHORTFALL_COST * (
            np.median(np.abs(price_states.prices)) + storage.wear_cost
        )
        ratings_mw = storage.max_charge_mw, storage.max_discharge_mw
        terms = (
            *ratings_mw,
            *limits[2:],
            hours,
            segment_mwh,
            shortfall_cost,
            extra_loss_weight,
            *price_range,
        )
        edges_mwh = np.linspace(storage.min_soc_mwh, storage.max_soc_mwh, segments + 1)
        tapered_mw = np.abs(
            np.broadcast_arrays(*tapered_range_mw(storage, edges_mwh, hours), edges_mwh)[:2]
        )
        return cls(tuple(map(float, terms)), segment_mwh, tapered_mw)

    def closing(self, price_states: PriceStates) -> Floats:
        """The values at the end of the price states."""
        return price_states.end_totals(self.segment_mwh)

    def solve(
        self,
        prices: Floats,
        transitions: Floats,
        obligations: Floats,
        closing: Floats,
        line: SharedLine | None = None,
    ) -> Floats:
        """The values before the first interval, and then after each."""
        extras = np.zeros((0, 0, 0))
        if line:
            mw = np.r_[-_LEVELS[:0:-1] * self.terms[0], _LEVELS * self.terms[1]]
            extras = line.earnings(prices, mw) - mw[:, None] * prices[:, None]
            extras = np.maximum(extras - extras[:, len(_LEVELS) - 1, None], _IMPOSSIBLE)
        values = np.empty((len(prices) + 1, *closing.shape))
        values[-1] = closing
        _fill_backwards(
            self.terms, self.tapered_mw, prices, transitions, obligations, extras, values
        )
        return values


@compiled
def _fill_backwards(
    terms: tuple[float, ...],
    tapered_mw: Floats,
    prices: Floats,
    transitions: Floats,
    obligations: Floats,
    extras: Floats,
    values: Floats,
) -> None:
    charge_mw, discharge_mw, stored, drawn, charge_cost, wear_cost, retention = terms[:7]
    hours, segment_mwh, shortfall_cost, extra_loss_weight, sell_from, buy_until = terms[7:]
    last, states = values.shape[1] - 1, values.shape[2]
    # The MW that move the charge by one segment.
    in_mw, out_mw = segment_mwh / stored / hours, segment_mwh * drawn / hours
    best, is_limited = np.empty((last + 1, states)), sell_from > -np.inf or buy_until < np.inf
    for t in range(len(prices) - 1, -1, -1):
        obligation, later = obligations[t], values[t + 1]
        floor, top = obligation[HELD_MWH] / segment_mwh, last - obligation[ROOM_MWH] / segment_mwh
        selling_cost, buying_cost = (
            wear_cost + obligation[EXPORT_FEE],
            charge_cost + obligation[IMPORT_FEE],
        )
        is_plain = not (
            is_limited or len(extras) or (extra_loss_weight and obligation[SOLD_MW] > 0)
        )
        for edge in range(last + 1):
            opening = edge * retention
            buy_mw = max(min(charge_mw - obligation[DOWN_MW], (top - opening) * in_mw), 0.0)
            sell_mw = max(min(discharge_mw - obligation[UP_MW], (opening - floor) * out_mw), 0.0)
            buy_mw, sell_mw = min(buy_mw, tapered_mw[0, edge]), min(sell_mw, tapered_mw[1, edge])
            fullest = _reached(opening, obligation[CALLED_MW] - buy_mw, in_mw, out_mw, last)
            emptiest = _reached(opening, obligation[CALLED_MW] + sell_mw, in_mw, out_mw, last)
            covering = _reached(opening, obligation[SOLD_MW], in_mw, out_mw, last)
            lacking = max(floor - opening, 0.0) + max(opening - top, 0.0)
            fine = shortfall_cost * lacking * segment_mwh
            best[edge] = -np.inf
            # The reward is linear between the edges, the limits, resting and covering the sale.
            lowest, highest = math.floor(emptiest), math.ceil(fullest)
            untraded = _reached(opening, obligation[CALLED_MW], in_mw, out_mw, last)
            for choice in range(lowest - (3 if is_limited else 2), highest + 1):
                target = float(choice)
                if choice < lowest:
                    target = (opening, covering, untraded)[lowest - 1 - choice]
                    if target == int(target):
                        continue
                target = min(max(target, emptiest), fullest)
                mw = (opening - target) * (out_mw if target < opening else in_mw)
                cost = fine + max(selling_cost * mw, -buying_cost * mw)
                below = min(int(target), last - 1)
                share = target - below
                if is_plain:
                    # The usual case has no branch, and so runs several states at once.
                    row = np.uint64(below)
                    for k in range(states):
                        low, high = later[row, k], later[row + np.uint64(1), k]
                        total = (prices[t, k] * mw - cost) * hours + (low + share * (high - low))
                        best[edge, k] = max(best[edge, k], total)
                    continue
                short_mw = max(obligation[SOLD_MW] - mw, 0.0) if obligation[SOLD_MW] > 0 else 0.0
                buys, sells = target > untraded + 1e-9, target < untraded - 1e-9
                steps = len(_LEVELS) - 1
                level = steps * (1 + mw / (discharge_mw if mw > 0 else charge_mw))
                lower = min(max(int(level), 0), 2 * steps - 1)
                for k in range(states):
                    if (buys and prices[t, k] >= buy_until) or (
                        sells and prices[t, k] <= sell_from
                    ):
                        continue
                    loss = short_mw * max(prices[t, k] - obligation[SOLD_PRICE], 0.0)
                    reward = (prices[t, k] * mw - cost - extra_loss_weight * loss) * hours
                    if len(extras):
                        near, far = extras[t, lower, k], extras[t, lower + 1, k]
                        reward += (near + (level - lower) * (far - near)) * hours
                    value = later[below, k] + share * (later[below + 1, k] - later[below, k])
                    best[edge, k] = max(best[edge, k], reward + value)
        np.dot(best, transitions[t].T, values[t])


@inlined
def _reached(opening: float, mw: float, in_mw: float, out_mw: float, last: int) -> float:
    return min(max(opening - mw / (out_mw if mw > 0 else in_mw), 0.0), last)
