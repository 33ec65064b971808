"""The backward recursion for the marginal value of charge, compiled.

Xu, Korpås and Botterud 2020, Theorem 4 and Proposition 5, rearranged. Let ``v(e)`` be the value a
stage later, ``B(e)`` the expected gain from buying a MWh worth ``v(e)`` whenever the price makes
that pay, and ``S(e)`` the same for selling one. Then their equation (8) is

    v(e) - B(e) + B(e + charge step) + S(e) - S(e - discharge step)

with ``B`` and ``S`` zero outside the store. Values are means over equal segments of charge, so a
step that ends inside a segment takes its share of it and nothing is rounded.
"""

from typing import NamedTuple, Self

import numpy as np

from voltbid import Flags, Floats, Ints, Storage
from voltbid_strategies.shared.recursions.compiling import compiled, inlined

MOST_STATES = 20
_LANES = 8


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


def markov_values(
    limits: StepLimits,
    prices: Floats,
    transitions: Floats,
    which: Ints,
    trends: Floats,
    closing: Floats,
) -> Floats:
    """The values before the first interval and after each, by trend, state and segment.

    Interval ``t`` moves by ``transitions[which[t], trend]`` to a state, has ``prices[t, state]``,
    and leaves the trend at ``trends[trend, state]``, which may lie between two. The work is done in
    the precision of ``transitions``, which may have up to ``MOST_STATES``.
    """
    layers, states, segments = closing.shape
    if spare := MOST_STATES - states:
        prices, trends = (np.pad(each, ((0, 0), (0, spare))) for each in (prices, trends))
        transitions = np.pad(transitions, ((0, 0), (0, 0), (0, spare), (0, spare)))
    # Zeros between the rows stand for what is outside the store, so one flat loop steps them all.
    reach = min(int(max(limits.charge_step, limits.discharge_step)), segments) + 1
    width = -(-(segments + reach) // _LANES) * _LANES
    values = np.empty((len(prices) + 1, layers, MOST_STATES, width), transitions.dtype)
    values[-1] = 0.0
    values[-1, :, :states, :segments] = closing
    nearness = np.zeros((layers, *values.shape[1:]), values.dtype)
    nearness[..., :segments] = (1 - abs(trends[:, None] - np.c_[:layers])).clip(0)[..., None]
    mixes = nearness.reshape(layers, layers, -1)
    is_mixed = mixes.max(axis=2) > 0
    _fill_markov(limits, prices, transitions, which, mixes, is_mixed, segments, values)
    return values[:, :, :states, :segments]


@compiled
def _fill_markov(
    limits: StepLimits,
    prices: Floats,
    transitions: Floats,
    which: Ints,
    mixes: Floats,
    is_mixed: Flags,
    segments: int,
    values: Floats,
) -> None:
    """``mixes[layer, other]`` is the part of ``other``'s values that follows ``layer``'s states."""
    _, layers, states, width = values.shape
    size, real, zero = states * width, values.dtype.type, values.dtype.type(0)
    up, down = min(int(limits.charge_step), segments), min(int(limits.discharge_step), segments)
    up_share, down_share = real(limits.charge_step % 1), real(limits.discharge_step % 1)
    flat, opening = np.zeros((5, size + 2 * width), values.dtype), np.zeros_like(values[0, 0])
    later, buying, selling, costs, revenues = flat[0], flat[1], flat[2, width:], flat[3], flat[4]
    fuller, fullest = flat[1, up:], flat[1, up + 1 :]
    emptier, emptiest = flat[2, width - down :], flat[2, width - down - 1 :]
    now, ending = opening.ravel(), values.reshape(len(values), layers, size)
    for n in range(size):
        costs[n], revenues[n] = np.inf, -np.inf
    for t in range(len(prices) - 1, -1, -1):
        for state in range(states):
            cost, revenue = _cost_and_revenue(limits, prices[t, state])
            for j in range(segments):
                # Unsigned, or the check for a negative index would keep the loop from running wide.
                place = np.uint64(state * width + j)
                costs[place], revenues[place] = cost, revenue
        for layer in range(layers):
            later[:] = zero
            for other in range(layers):
                for n in range(size if is_mixed[layer, other] else 0):
                    later[n] += mixes[layer, other, n] * ending[t + 1, other, n]
            for n in range(size):
                buying[n] = max(later[n] - costs[n], zero)
                selling[n] = max(revenues[n] - later[n], zero)
            for n in range(size):
                bought = fuller[n] + up_share * (fullest[n] - fuller[n]) - buying[n]
                sold = emptier[n] + down_share * (emptiest[n] - emptier[n]) - selling[n]
                now[n] = later[n] + bought - sold
            for state in range(states if limits.retention < 1 else 0):
                _self_discharge(limits.retention, opening[state, :segments])
            _multiply(transitions[which[t], layer], opening, values[t, layer])


@inlined
def _multiply(chances: Floats, outcomes: Floats, means: Floats) -> None:
    """At this size, a loop of fixed length is twice as quick as BLAS."""
    for state in range(len(means)):
        for j in range(means.shape[1]):
            total = means.dtype.type(0)
            for following in range(MOST_STATES):
                total += chances[state, following] * outcomes[following, j]
            means[state, j] = total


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
def _cost_and_revenue(limits: StepLimits, price: float) -> tuple[float, float]:
    """Per MWh in store."""
    cost = (price + limits.charge_cost) / limits.charge_efficiency
    revenue = (price - limits.wear_cost) * limits.discharge_efficiency
    if revenue > cost:
        # Far below zero both trades pay. The storage takes turns, so charge moves at their mean.
        cost = revenue = (cost + revenue) / 2
    return cost, revenue


@inlined
def _gains_at(
    limits: StepLimits, price: float, later: Floats, buying: Floats, selling: Floats
) -> None:
    cost, revenue = _cost_and_revenue(limits, price)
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
