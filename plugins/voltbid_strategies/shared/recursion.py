"""The value of charge on a Markov chain of prices, by dynamic programming.

It tries every move between the edges of equal segments of charge, so nothing needs to be concave.
Awards, outages, fees, tapers, plants and the owner's limits are all limits or rewards by interval.
What is left of a daily cycle limit is a second state, counted in the same segments.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from voltbid import Flags, Floats, Storage, drawn_mwh, output_drawing_mw, tapered_range_mw
from voltbid_forecasting.compiling import compiled, inlined
from voltbid_forecasting.trading.chain import PricePaths

IMPOSSIBLE = -1e7
"""The earnings of an output that is ruled out."""
# Per MWh and hour of charge that an award lacks, in multiples of a usual price. It is above what
# a trade usually gains, so that no plan counts on failing.
_SHORTFALL_COST = 3.0
# A larger limit is valued as this many cycles, which keeps the table small.
_MOST_CYCLES = 4


class Bounds(NamedTuple):
    """What a storage may do. Each field is a number, or has a value for each interval."""

    low_mw: Any = -math.inf
    high_mw: Any = math.inf
    held_mwh: Any = 0.0
    """The charge to keep above the floor."""
    room_mwh: Any = 0.0
    kinks_mw: Sequence[Any] = ()
    """Outputs at which a MW changes its worth."""
    earnings: Callable[[Floats, Floats], Floats] = lambda prices, mw: (
        mw[..., None] * prices[:, None]
    )
    """From prices by interval and band, and MW by interval and move: the money per hour for each
    interval, move and band, beyond that of standing still and before wear."""


FREE = Bounds()


def charge_values(
    storage: Storage,
    hours: float,
    paths: PricePaths,
    closing: Floats,
    bounds: Bounds = FREE,
    day_starts: Sequence[int] = (),
    first: int = 0,
) -> Floats:
    """By edge of the intervals from ``first``, of the limit left and of charge, and by state.

    ``closing`` is by edge of the charge, and by state if that matters. The cycle limit starts anew
    at ``day_starts``. Values are measured from that of an empty store with no limit left.
    """
    size, segments, prices = len(paths.prices), len(closing) - 1, paths.prices
    per_mwh, edges = segments / storage.usable_mwh, np.arange(segments + 1.0)

    def column(values: Any) -> Floats:
        return np.broadcast_to(values, size)[:, None]

    def moved(mw: Any) -> Any:
        return -drawn_mwh(storage, mw, hours) * per_mwh

    ratings_mw = -storage.max_charge_mw, storage.max_discharge_mw
    up, down = (min(math.ceil(abs(moved(mw)) - 1e-9), segments) for mw in ratings_mw)
    whole_mw = output_drawing_mw(storage, np.arange(-up, down + 1) / per_mwh, hours)
    mw = np.hstack([np.tile(whole_mw, (size, 1)), *map(column, bounds.kinks_mw)])
    mw = mw.clip(column(bounds.low_mw), column(bounds.high_mw)).clip(*ratings_mw)
    costs = np.maximum(storage.wear_cost * mw, -storage.charge_cost * mw)
    rewards = hours * (bounds.earnings(prices, mw) - costs[..., None])

    floor, top = column(bounds.held_mwh) * per_mwh, segments - column(bounds.room_mwh) * per_mwh
    low_mw, high_mw = tapered_range_mw(storage, storage.min_soc_mwh + edges / per_mwh, hours)
    lows = np.maximum(floor - edges, moved(high_mw)).clip(max=0)
    highs = np.minimum(top - edges, moved(low_mw)).clip(0)
    fine = _SHORTFALL_COST * (np.median(np.abs(prices)) + storage.wear_cost) * hours / per_mwh
    fines = fine * ((floor - edges).clip(0) + (edges - top).clip(0))

    cycles, kind = min(storage.max_daily_cycles or 0, _MOST_CYCLES), paths.transitions.dtype
    shape = (
        size + 1 - first,
        math.ceil(cycles * segments) + 1,
        segments + 1,
        paths.transitions.shape[1],
    )
    values = np.empty(shape, kind)
    values[-1] = closing.reshape(segments + 1, -1)
    renews, retention = np.isin(np.arange(size), day_starts), storage.retention(hours)
    steps, rewards, fines = moved(mw[first:]), rewards[first:].astype(kind), fines.astype(kind)
    limits = lows[first:], highs[first:], fines[first:], retention, renews[first:]
    _fill_backwards(steps, rewards, *limits, paths.transitions, paths.regimes[first:], values)
    return values


@compiled
def _fill_backwards(
    steps: Floats,
    rewards: Floats,
    lows: Floats,
    highs: Floats,
    fines: Floats,
    retention: float,
    renews: Flags,
    transitions: Floats,
    regimes: Any,
    values: Floats,
) -> None:
    """A step is in segments gained. One that passes ``lows`` or ``highs`` earns its share."""
    _, lefts, edges, states = values.shape
    tables, real = values.reshape(len(values), lefts * edges, states), values.dtype.type
    gains, best = np.empty((steps.shape[1], states), values.dtype), np.empty_like(tables[0])
    empty = np.empty(states, values.dtype)
    for t in range(len(steps) - 1, -1, -1):
        later, bands = tables[t + 1], rewards.shape[2]
        for move in range(len(gains)):
            for first in range(0, states, bands):
                for k in range(bands):
                    # Unsigned, or the check for a negative index keeps a loop from running wide.
                    gains[move, np.uint64(first + k)] = rewards[t, move, k]
        best[:] = -np.inf
        for row in range(len(best)):
            left, edge = divmod(row, edges)
            low = max(lows[t, edge], -left) if lefts > 1 else lows[t, edge]
            for move in range(len(gains)):
                step = min(max(steps[t, move], low), highs[t, edge])
                share = real(step / steps[t, move] if steps[t, move] else 1.0)
                # A sale spends the cycle limit with the charge.
                stride, whole = 1 if step > 0 else -1 - edges * (lefts > 1), int(abs(step))
                part, near = real(abs(step) - whole), row + whole * stride
                start, end = np.uint64(near), np.uint64(near + (part > 0) * stride)
                for z in range(states):
                    reached = later[start, z] + part * (later[end, z] - later[start, z])
                    best[row, z] = max(best[row, z], reached + share * gains[move, z])
        _open(best, fines[t], retention, renews[t], empty)
        np.dot(best, transitions[regimes[t]].T, tables[t])


@inlined
def _open(best: Floats, fines: Floats, retention: float, renews: bool, empty: Floats) -> None:
    """Step back over the interval's start, with its self-discharge, its fines and any new day."""
    edges, states = len(fines), len(empty)
    for row in range(len(best) - 1 if retention < 1 else 0, 0, -1):
        kept = row - row % edges * (1 - retention)
        below, above = int(kept), min(int(kept) + 1, row)
        for z in range(states):
            best[row, z] = best[below, z] + (kept - below) * (best[above, z] - best[below, z])
    for row in range(len(best) - edges if renews else 0):
        for z in range(states):
            best[row, z] = best[len(best) - edges + row % edges, z]
    # Small totals keep single precision exact enough.
    for z in range(states):
        empty[z] = best[0, z] - fines[0]
    for row in range(len(best)):
        fine = fines[row % edges]
        for z in range(states):
            best[row, z] -= empty[z] + fine
