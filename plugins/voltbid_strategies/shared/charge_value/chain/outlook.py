"""From the last known prices to the chances and values of the states in a coming period."""

import numpy as np

from voltbid import Floats, Ints
from voltbid_strategies.shared.recursions.compiling import compiled, inlined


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
