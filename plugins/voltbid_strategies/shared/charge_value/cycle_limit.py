"""What a daily cycle limit adds to the price of a sale, and takes from the value of charge.

What is left of the day's limit joins the charge as a second state of a dynamic program on the
chain. Its difference from the same program without a limit corrects the values.
"""

import math

import numpy as np

from voltbid import Context, Floats, Storage
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.charge_value.interface import PriceStates
from voltbid_strategies.shared.charge_value.timeline import reference_end
from voltbid_strategies.shared.charge_value.valuer import Valuer
from voltbid_strategies.shared.recursions.compiling import compiled, inlined
from voltbid_strategies.shared.recursions.kernel import StepLimits

# A larger limit is valued as this many cycles, which keeps the table small.
_MOST_CYCLES = 4


class CycleLimit:
    """For one storage. It solves each day again when more day-ahead prices are published."""

    def __init__(self, storage: Storage, valuer: Valuer) -> None:
        self._storage, self._valuer = storage, valuer
        self._key: object = None

    def applied(self, context: Context, worth: ChargeValues, start: int, end: int) -> ChargeValues:
        """``worth``, which is for the period from ``start`` to ``end``, within the cycle limit."""
        storage = self._storage
        if storage.max_daily_cycles is None:
            return worth
        if (key := (context.day, reference_end(context.history))) != self._key:
            self._day = day = context.history.clock.real_time_intervals(context.day)
            price_states = self._valuer.price_states(context, day.start, day.end)
            self._limited = cycle_limited_values(
                storage, day.step_hours, price_states, storage.max_daily_cycles
            )
            self._free = np.diff(
                cycle_limited_values(storage, day.step_hours, price_states)[:, :, 0], axis=1
            )
            self._key = key
        row = (self._day.position_of(start) + self._day.position_of(end - 1)) // 2 + 1
        limited, free = self._limited[row], self._free[row]
        per_mwh = len(free) / storage.usable_mwh
        left_mwh = context.discharge_left_mwh(storage)
        left = left_mwh / storage.discharge_efficiency * per_mwh
        position = (context.soc_mwh(storage) - storage.min_soc_mwh) * per_mwh
        # A sale spends the limit with the charge, so it moves along the table's diagonal.
        buying = _read(np.diff(limited, axis=0), np.full(len(free), left))
        left_at = np.arange(len(free), dtype=np.float64) + (left - position)
        selling = _read(limited[1:, 1:] - limited[:-1, :-1], left_at)
        return worth._replace(
            values=worth.shifted((buying - free).T * per_mwh),
            sale_values=worth.shifted((selling - free).T * per_mwh),
        )


def _read(table: Floats, columns: Floats) -> Floats:
    """Each row of ``table`` at its own fractional column, or the nearest that there is."""
    rows, last = np.arange(len(table)), table.shape[1] - 1
    columns = columns.clip(0, last)
    below = columns.astype(np.int64)
    low, high = table[rows, below], table[rows, np.minimum(below + 1, last)]
    read: Floats = low + (columns - below)[:, None] * (high - low)
    return read


def cycle_limited_values(
    storage: Storage, hours: float, price_states: PriceStates, cycles: float | None = None
) -> Floats:
    """By boundary of the intervals, edge of charge, edge of the limit left and price state.

    The limit is counted in segments of charge. Without ``cycles`` it has one edge, and lasts.
    """
    states, segments = price_states.end_values.shape
    segment_mwh = storage.usable_mwh / segments
    most_left = 0 if cycles is None else math.ceil(min(cycles, _MOST_CYCLES) * segments)
    values = np.zeros((len(price_states.prices) + 1, segments + 1, most_left + 1, states))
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
    edges, limit_edges, states = values.shape[1:]
    spent = 1 if limit_edges > 1 else 0
    for t in range(len(prices) - 1, -1, -1):
        later = values[t + 1]
        best = later.copy()
        buying = -(prices[t] + charge_cost) * (segment_mwh / charge_efficiency)
        selling = (prices[t] - wear_cost) * (segment_mwh * discharge_efficiency)
        for edge in range(edges):
            for left in range(limit_edges):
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
