"""What the learned model sees. Training and bidding build their rows with the same functions."""

import math
from typing import NamedTuple, Self

import numpy as np

from voltbid import Floats, Ints
from voltbid_forecasting.compiling import compiled, inlined
from voltbid_forecasting.trading.real_time import MEMORY_DAYS
from voltbid_forecasting.trading.timeline import Timeline

_DEVIATION, _RISES, _FALLS, _GAP = range(4)
# What is averaged, and over how many hours before the last known price. Zero is that one alone.
_RECENT = np.array(
    [(_DEVIATION, hours) for hours in (0, 1, 3, 8, 24, 168)]
    + [(_RISES, hours) for hours in (2, 24, 168)]
    + [(_FALLS, hours) for hours in (2, 24)]
    + [(_GAP, hours) for hours in (1, 24)]
)
# Spans of day-ahead prices, in hours from the interval, short enough to be published by its gate.
_SPANS = ((0, 1), (1, 2), (2, 4), (4, 8), (-2, 0), (-168, 0))
# The deviation before the last, the lead, and two about the coming hours on earlier days.
_MORE_RECENT = 4
_PROBED_SEGMENTS = np.array([0, 8, 23])


class FixedFeatures(NamedTuple):
    """The part of a timeline that no real-time price changes."""

    base: Floats
    scale: Floats
    features: Floats
    per_hour: int

    @classmethod
    def of(cls, timeline: Timeline, scale: Floats) -> Self:
        base, per_hour = timeline.base, round(1 / timeline.intervals.step_hours)
        totals, now = np.append(0, base.cumsum()), np.arange(len(base))
        columns = [np.log(scale), timeline.weekend]
        for first, last in _SPANS:
            start = np.clip(now + first * per_hour, 0, len(base) - 1)
            end = np.clip(now + last * per_hour, start + 1, len(base))
            mean = (totals[end] - totals[start]) / (end - start)
            columns.append(np.arcsinh(3 * (mean - base) / scale))
        for period_hours in (24, 12, 1):
            angle = timeline.hour * (2 * np.pi / period_hours)
            columns += (np.sin(angle), np.cos(angle))
        return cls(base, scale, np.column_stack(columns), per_hour)


@compiled
def shared_features(
    base: Floats,
    scale: Floats,
    features: Floats,
    per_hour: int,
    real_time: Floats,
    first: int,
    intervals: Ints,
    known: Ints,
) -> Floats:
    """A row for each of ``intervals``, from the real-time prices before its ``known``.

    Both are positions on the timeline, where ``real_time`` starts at ``first``. The first four
    arguments are a ``FixedFeatures``, which numba takes far more quickly in pieces.
    """
    totals = _running_totals(base[first:], scale[first:], real_time)
    fixed = features.shape[1]
    rows = np.zeros((len(intervals), fixed + len(_RECENT) + _MORE_RECENT))
    for index, t in enumerate(intervals):
        row, end = rows[index], known[index] - first
        for column in range(fixed):
            row[column] = features[t, column]
        for column in range(len(_RECENT)):
            kind, hours = _RECENT[column, 0], _RECENT[column, 1]
            mean = _mean(totals, kind, end - max(hours * per_hour, 1), end)
            if kind == _GAP:
                mean = _squashed(mean / scale[t])
            elif kind != _DEVIATION:
                mean = math.sqrt(max(mean, 0.0))
            row[fixed + column] = mean
        row[-4] = _mean(totals, _DEVIATION, end - 2, end - 1)
        row[-3] = (t - known[index]) / per_hour
        for days in range(MEMORY_DAYS, 0, -1):
            # The coming four hours on earlier days: yesterday's, and the mean of the week's.
            start = t - first - days * 24 * per_hour
            row[-2] = _mean(totals, _DEVIATION, start, min(start + 4 * per_hour, end))
            row[-1] += row[-2] / MEMORY_DAYS
    return rows


@compiled
def outcome_features(base: Floats, scale: Floats, prices: Floats, values: Floats) -> Floats:
    """For each of an interval's ``prices``: that price, and the chain's ``values`` after it.

    The values are measured both from the day-ahead price and from that price.
    """
    probes = len(_PROBED_SEGMENTS)
    features = np.empty((*prices.shape, 1 + 2 * probes))
    for t in range(len(prices)):
        for state in range(prices.shape[1]):
            features[t, state, 0] = (prices[t, state] - base[t]) / scale[t]
            for n in range(probes):
                value = values[t, state, _PROBED_SEGMENTS[n]]
                features[t, state, 1 + n] = (value - base[t]) / scale[t]
                features[t, state, 1 + probes + n] = (prices[t, state] - value) / scale[t]
    flat = features.ravel()
    for n in range(len(flat)):
        flat[n] = _squashed(flat[n])
    return features


@compiled
def _running_totals(base: Floats, scale: Floats, real_time: Floats) -> Floats:
    totals = np.zeros((len(real_time) + 1, 4))
    for index, price in enumerate(real_time):
        gap = 0.0 if math.isnan(price) else price - base[index]
        deviation = _squashed(gap / scale[index])
        totals[index + 1, _DEVIATION] = totals[index, _DEVIATION] + deviation
        totals[index + 1, _RISES] = totals[index, _RISES] + max(deviation, 0.0) ** 2
        totals[index + 1, _FALLS] = totals[index, _FALLS] + min(deviation, 0.0) ** 2
        totals[index + 1, _GAP] = totals[index, _GAP] + gap
    return totals


@inlined
def _squashed(deviation: float) -> float:
    """Like asinh, it keeps spikes in order without letting them rule, but it is far quicker."""
    size = math.sqrt(math.sqrt(1 + 6 * abs(deviation))) - 1
    return math.copysign(2 * size, deviation)


@inlined
def _mean(totals: Floats, kind: int, start: int, end: int) -> float:
    start = max(start, 0)
    return (totals[end, kind] - totals[start, kind]) / (end - start) if end > start else 0.0
