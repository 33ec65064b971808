"""The paper's recursion for the marginal value of a free storage's charge, compiled.

Xu, Korpås and Botterud 2020, Theorem 4 and Proposition 5, rearranged. Let ``v(e)`` be the value a
stage later, ``B(e)`` the expected gain from buying a MWh worth ``v(e)`` whenever the price makes
that pay, and ``S(e)`` the same for selling one. Then their equation (8) is

    v(e) - B(e) + B(e + charge step) + S(e) - S(e - discharge step)

with ``B`` and ``S`` zero outside the store. Values are means over equal segments of charge, so a
step that ends inside a segment takes its share of it and nothing is rounded.
"""

from typing import NamedTuple, Self

import numpy as np

from voltbid import Floats, Storage
from voltbid_forecasting.compiling import compiled, inlined


class StepLimits(NamedTuple):
    """What a storage can do in one interval. Steps are counted in segments of charge."""

    charge_step: float
    discharge_step: float
    charge_efficiency: float
    discharge_efficiency: float
    charge_cost: float
    wear_cost: float
    retention: float

    @classmethod
    def of(cls, storage: Storage, hours: float, segments: int) -> Self:
        segments_per_mw = hours * segments / storage.usable_mwh
        return cls(
            storage.max_charge_mw * segments_per_mw * storage.charge_efficiency,
            storage.max_discharge_mw * segments_per_mw / storage.discharge_efficiency,
            float(storage.charge_efficiency),
            float(storage.discharge_efficiency),
            float(storage.charge_cost),
            float(storage.wear_cost),
            storage.retention(hours),
        )


@compiled
def independent_values(
    limits: StepLimits, knots: Floats, cdf: Floats, shortfall: Floats, values: Floats
) -> None:
    """Fill ``values`` backwards from its last row. The tables are those of ``Distributions``."""
    segments = values.shape[1]
    buying, selling, zero = np.zeros(segments), np.zeros(segments), np.zeros(1)
    for t in range(len(knots) - 1, -1, -1):
        later, mean = values[t + 1], knots[t, -1] - shortfall[t, -1]
        for j in range(segments):
            buying[j] = later[j] * limits.charge_efficiency - limits.charge_cost
            selling[j] = max(later[j] / limits.discharge_efficiency + limits.wear_cost, 0.0)
        zero[0] = 0.0
        positive = 1 - _to_shortfalls(zero, knots[t], cdf[t], shortfall[t])
        _to_shortfalls(buying, knots[t], cdf[t], shortfall[t])
        _to_shortfalls(selling, knots[t], cdf[t], shortfall[t])
        for j in range(segments):
            # An offer below zero is taken only by the positive prices.
            offer = later[j] / limits.discharge_efficiency + limits.wear_cost
            gain = selling[j] + mean - max(offer, 0.0) - min(offer, 0.0) * positive
            selling[j] = gain * limits.discharge_efficiency
            buying[j] /= limits.charge_efficiency
        _step_back(limits, later, buying, selling, values[t])


@compiled
def hindsight_values(limits: StepLimits, prices: Floats, trust: float, values: Floats) -> None:
    """Turn the ``values`` expected at the end of each interval into what the charge came to earn.

    The expected values still make the trades, since a trader who knew the prices would overrate
    energy and spare room. Each step back keeps ``trust`` of the outcome, and the rest as expected.
    """
    buying, selling = np.zeros(values.shape[1]), np.zeros(values.shape[1])
    later, expected = values[-1].copy(), values[-1].copy()
    for t in range(len(values) - 1, 0, -1):
        _gains_at(limits, prices[t], expected, buying, selling)
        for j in range(len(later)):
            surprise = later[j] - expected[j]
            buying[j] += surprise * (buying[j] > 0)
            selling[j] -= surprise * (selling[j] > 0)
            expected[j] = values[t - 1, j]
        _step_back(limits, later, buying, selling, values[t - 1])
        for j in range(len(later)):
            later[j] = trust * values[t - 1, j] + (1 - trust) * expected[j]


@compiled
def _to_shortfalls(prices: Floats, knots: Floats, cdf: Floats, shortfall: Floats) -> float:
    """Replace each of these falling prices with its shortfall, and give the CDF at the last."""
    knot, j, below = len(knots) - 1, 0, 0.0
    while j < len(prices):
        while knot >= 0 and knots[knot] > prices[j]:
            knot -= 1
        if knot < 0:
            for rest in range(j, len(prices)):
                prices[rest] = 0.0
            return 0.0
        start, level, area, density = knots[knot], cdf[knot], shortfall[knot], 0.0
        if knot + 1 < len(knots):
            density = (cdf[knot + 1] - level) / (knots[knot + 1] - start)
        while j < len(prices) and not prices[j] < start:
            beyond = prices[j] - start
            below = level + density * beyond
            prices[j] = area + beyond * (level + below) / 2
            j += 1
    return below


@inlined
def _gains_at(
    limits: StepLimits, price: float, later: Floats, buying: Floats, selling: Floats
) -> None:
    """Per MWh in store."""
    cost = (price + limits.charge_cost) / limits.charge_efficiency
    revenue = (price - limits.wear_cost) * limits.discharge_efficiency
    if revenue > cost:
        # Far below zero both trades pay. The storage takes turns, so charge moves at their mean.
        cost = revenue = (cost + revenue) / 2
    for j in range(len(later)):
        buying[j] = max(later[j] - cost, 0.0)
        selling[j] = max(revenue - later[j], 0.0)


@compiled
def _step_back(
    limits: StepLimits, later: Floats, buying: Floats, selling: Floats, now: Floats
) -> None:
    segments = len(later)
    for j in range(segments):
        now[j] = later[j] - buying[j] + selling[j]
    up, down = int(limits.charge_step), int(limits.discharge_step)
    up_share, down_share = limits.charge_step - up, limits.discharge_step - down
    _add(now, buying[up:], 1 - up_share)
    _add(now, buying[up + 1 :], up_share)
    _add(now[down:], selling, down_share - 1)
    _add(now[down + 1 :], selling, -down_share)
    if limits.retention < 1:
        _self_discharge(limits.retention, now)


@inlined
def _self_discharge(retention: float, now: Floats) -> None:
    """It slides each segment down over at most two of the others."""
    for j in range(len(now) - 1, -1, -1):
        low = j * retention
        first = int(low)
        overlap = min(first + 1 - low, retention)
        now[j] = overlap * now[first] + (retention - overlap) * now[min(first + 1, j)]


@inlined
def _add(total: Floats, terms: Floats, weight: float) -> None:
    for j in range(min(len(total), len(terms))):
        total[j] += weight * terms[j]
