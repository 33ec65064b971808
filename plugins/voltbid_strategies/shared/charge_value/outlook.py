"""From the last known prices to the chances and values of the states in a coming period.

Storms are a slow state beside the chain's fast one. The chain expects real time to rejoin the day-
ahead price within hours. When prices are far above the usual, a gap that has lasted half a day
tends to last longer, so the whole outlook is scaled.
"""

import math

import numpy as np

from voltbid import Floats, Ints
from voltbid_strategies.shared.recursions.compiling import compiled, inlined

LEVEL_HOURS = 12
_AHEAD_HOURS = 8
# A storm has prices of this many times the usual, lately or in the coming hours.
_STORM_MULTIPLE = 4.0
# In the logarithm of the ratio. A smaller gap is the chain's and the network's to deal with.
_ORDINARY_GAP = 0.15
LEAST_USUAL_PRICE = 10.0


@compiled
def outlook(
    opening: Floats, transitions: Floats, trends: Floats, regimes: Ints, values: Floats
) -> tuple[Floats, Floats]:
    """Each state's probability, and the values that it brings, in the intervals of ``values``.

    ``opening`` holds the chances by trend and state before the first of ``regimes``, and the
    intervals of ``values`` are the last of those.
    """
    intervals, layers, states, segments = values.shape
    probabilities, means = np.zeros((intervals, states)), np.zeros((intervals, states, segments))
    chances, arriving = opening.copy(), np.zeros((layers, states))
    for step, regime in enumerate(regimes):
        _move_on(chances, transitions[regime], trends, arriving)
        t = step - len(regimes) + intervals
        for state in range(states if t >= 0 else 0):
            for layer in range(layers):
                probabilities[t, state] += chances[layer, state]
            for layer in range(layers):
                weight = chances[layer, state] / probabilities[t, state]
                for j in range(segments if weight else 0):
                    means[t, state, j] += weight * values[t, layer, state, j]
    return probabilities, means


@inlined
def _move_on(chances: Floats, transitions: Floats, trends: Floats, arriving: Floats) -> None:
    layers, states = chances.shape
    arriving[:] = 0.0
    for layer in range(layers):
        for state in range(states):
            chance, chances[layer, state] = chances[layer, state], 0.0
            for following in range(states if chance else 0):
                arriving[layer, following] += chance * transitions[layer, state, following]
    for layer in range(layers):
        for state in range(states):
            lower = int(trends[layer, state])
            share = trends[layer, state] - lower
            chances[lower, state] += (1 - share) * arriving[layer, state]
            chances[min(lower + 1, layers - 1), state] += share * arriving[layer, state]


@compiled
def pooled(prices: Floats, probabilities: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """One curve serves all of a period's intervals, so each state is averaged over them."""
    intervals, states, segments = values.shape
    mean_prices, chances = np.zeros(states), np.zeros(states)
    mean_values = np.zeros((states, segments))
    for t in range(intervals):
        for state in range(states):
            chances[state] += probabilities[t, state] / intervals
            mean_prices[state] += prices[t, state] / intervals
            for j in range(segments):
                mean_values[state, j] += values[t, state, j] / intervals
    return mean_prices, chances, mean_values


@compiled
def storm_ratio(
    real_time: Floats, day_ahead: Floats, known: int, per_hour: int, usual: float
) -> float:
    """Real-time over day-ahead prices in the last half day of a storm, and 1 at any other time.

    ``real_time`` ends at the position ``known`` of ``day_ahead``.
    """
    size, usual = LEVEL_HOURS * per_hour, max(usual, LEAST_USUAL_PRICE)
    recent, threshold = real_time[-size:], _STORM_MULTIPLE * usual
    if len(recent) < size:
        return 1.0
    highs, is_coming = 0, False
    for price in recent:
        if math.isnan(price):
            return 1.0
        highs += price > threshold
    for price in day_ahead[known : known + _AHEAD_HOURS * per_hour]:
        is_coming |= price > threshold
    if not (is_coming or 2 * highs > size):
        return 1.0
    # The median passes over single spikes, and the offset over prices near zero.
    gaps = np.empty(size)
    for n, expected in enumerate(day_ahead[known - size : known]):
        gaps[n] = math.log((max(recent[n], 0.0) + usual / 2) / (max(expected, 0.0) + usual / 2))
    gap = float(np.median(gaps))
    return math.exp(math.copysign(max(abs(gap) - _ORDINARY_GAP, 0.0), gap))
