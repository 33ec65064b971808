"""A dynamic program with two states: the charge, and what a daily cycle limit still allows."""

import math

import numpy as np

from voltbid import Floats, Storage
from voltbid_strategies.shared.charge_value.price_states import PriceStates
from voltbid_strategies.shared.recursions.compiling import compiled, inlined
from voltbid_strategies.shared.recursions.kernel import StepLimits

# A larger allowance is valued as this many cycles, which keeps the table small.
_MOST_CYCLES = 4


def allowance_values(
    storage: Storage, hours: float, price_states: PriceStates, cycles: float | None = None
) -> Floats:
    """By boundary of the intervals, edge of charge, edge of allowance and price state.

    Allowance is counted in segments of charge. Without ``cycles`` it has one edge, and lasts.
    """
    states, segments = price_states.end_values.shape
    segment_mwh = storage.usable_mwh / segments
    allowance = 0 if cycles is None else math.ceil(min(cycles, _MOST_CYCLES) * segments)
    values = np.zeros((len(price_states.prices) + 1, segments + 1, allowance + 1, states))
    values[-1] = price_states.end_totals(segment_mwh)[:, None]
    limits = StepLimits.of(storage, hours, segments)
    _fill_backwards(
        tuple(limits), segment_mwh, price_states.prices, price_states.transitions, values
    )
    return values


@compiled
def _fill_backwards(
    limits: tuple[float, ...],
    segment_mwh: float,
    prices: Floats,
    transitions: Floats,
    values: Floats,
) -> None:
    up, down, charge_efficiency, discharge_efficiency, charge_cost, wear_cost, _ = limits
    edges, allowances, states = values.shape[1:]
    spent = 1 if allowances > 1 else 0
    for t in range(len(prices) - 1, -1, -1):
        later = values[t + 1]
        best = later.copy()
        buying = -(prices[t] + charge_cost) * (segment_mwh / charge_efficiency)
        selling = (prices[t] - wear_cost) * (segment_mwh * discharge_efficiency)
        for edge in range(edges):
            for left in range(allowances):
                _try_moves(best, later, edge, left, 1, 0, min(up, edges - 1 - edge), buying)
                reach = min(down, edge, left) if spent else min(down, edge)
                _try_moves(best, later, edge, left, -1, -spent, reach, selling)
        np.dot(best.reshape(-1, states), transitions[t].T, values[t].reshape(-1, states))


@inlined
def _try_moves(
    best: Floats,
    later: Floats,
    edge: int,
    left: int,
    edge_step: int,
    left_step: int,
    reach: float,
    rewards: Floats,
) -> None:
    """Every whole number of segments up to ``reach``, and ``reach`` itself."""
    for far in range(1, math.ceil(reach) + 1):
        size = min(far, reach)
        far_edge, far_left = edge + far * edge_step, left + far * left_step
        for k in range(len(rewards)):
            reached = later[far_edge, far_left, k]
            nearer = later[far_edge - edge_step, far_left - left_step, k]
            value = reached + (far - size) * (nearer - reached) + size * rewards[k]
            best[edge, left, k] = max(best[edge, left, k], value)
