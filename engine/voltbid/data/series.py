"""A series on a regular grid that knows when each of its values was published."""

from __future__ import annotations

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from voltbid.arrays import Flags, Floats, Ints
from voltbid.errors import InputError
from voltbid.intervals import HOUR_S, Intervals, format_utc

LONGEST_FILLED_GAP_S = 6 * HOUR_S
_NEVER_REVISED = np.zeros((0, 3))
# Above any instant, so that a position and an instant make one key to sort by.
_KEY_S = 2**40


class Series(NamedTuple):
    """Read-only values from ``start``, one every ``step_s`` seconds. NaN is a missing value."""

    origin: str
    """Where it came from, for messages."""
    start: int
    """When the first interval starts, in UTC seconds."""
    step_s: int
    """The length of each interval, in seconds."""
    values: Floats
    """One for each interval. Energy prices are per MWh, and reserve prices per MW and hour."""
    known_at: Ints
    """When each value became known, or when a later one did if that was sooner, in UTC seconds."""
    filled: Flags
    """True where a short gap was interpolated."""
    revisions: Floats = _NEVER_REVISED
    """A row for each later change, oldest first: its time, the position, and the value before."""

    @classmethod
    def build(cls, origin: str, intervals: Intervals, values: Floats, known_at: Ints) -> Series:
        """A series with its short gaps filled.

        A gap counts as known only with the value that closes it, so filling cannot leak.
        """
        present = np.flatnonzero(~np.isnan(values))
        size = present[-1] + 1 if present.size else 0
        values, filled = values[:size].copy(), np.zeros(size, dtype=bool)
        closing = np.searchsorted(present, np.arange(size))
        if size:
            gap_s = (present[closing] - present[closing - 1] - 1) * intervals.step_s
            filled = np.isnan(values) & (closing > 0) & (gap_s <= LONGEST_FILLED_GAP_S)
            values[filled] = np.interp(np.flatnonzero(filled), present, values[present])
        known_at = np.maximum.accumulate(known_at[present[closing]])
        for array in (values, known_at, filled):
            array.flags.writeable = False
        return cls(origin, intervals.start, intervals.step_s, values, known_at, filled)

    @property
    def end(self) -> int:
        """When the last interval ends, in UTC seconds."""
        return self.start + len(self.values) * self.step_s

    @property
    def edition(self) -> tuple[int, int]:
        """It changes whenever a value is added at the end, or is revised."""
        return self.end, len(self.revisions)

    def as_of(self, instant: int) -> Series:
        """The series as it was known at ``instant``, in UTC seconds."""
        size = self.known_at.searchsorted(instant, "right")
        values, revisions = self.values[:size], self.revisions
        if len(revisions):
            count = bisect_right(revisions[:, 0], instant)
            revisions, later = revisions[:count], revisions[count:]
            undone = later[np.flatnonzero(later[:, 1] < size)]
            positions, firsts = np.unique(undone[:, 1].astype(np.int64), return_index=True)
            values = values.copy()
            values[positions] = undone[firsts, 2]
            values.flags.writeable = False
        return Series(
            self.origin,
            self.start,
            self.step_s,
            values,
            self.known_at[:size],
            self.filled[:size],
            revisions,
        )

    def known_then(self, times: Ints, instants: Ints) -> Floats:
        """The value at each of ``times``, as it was known at the matching one of ``instants``.

        Both are in UTC seconds. A value that was not known then is NaN.
        """
        positions, instants = np.broadcast_arrays((times - self.start) // self.step_s, instants)
        known = (positions >= 0) & (positions < self.known_at.searchsorted(instants, "right"))
        values = np.full(positions.shape, np.nan)
        if not known.any():
            return values
        positions, instants = positions[known], instants[known]
        found = self.values[positions]
        later = self.revisions[bisect_right(self.revisions[:, 0], instants.min()) :]
        later = later[later[:, 1] <= positions.max()]
        if len(later):
            keys = later[:, 1].astype(np.int64) * _KEY_S + later[:, 0].astype(np.int64)
            order = np.argsort(keys, kind="stable")
            after = keys.searchsorted(positions * _KEY_S + instants, "right", sorter=order)
            changes = later[order[np.minimum(after, len(keys) - 1)]]
            is_undone = (changes[:, 1] == positions) & (changes[:, 0] > instants)
            found = np.where(is_undone, changes[:, 2], found)
        values[known] = found
        return values

    def settled_at(self, start: int) -> float:
        """``for_settlement`` for the one interval from ``start``, without building arrays."""
        position = (start - self.start) // self.step_s
        if 0 <= position < len(self.values) and not self.filled[position]:
            value = self.values.item(position)
            if not math.isnan(value):
                return value
        return self.for_settlement(Intervals(start, start + self.step_s, self.step_s)).item()

    def on(self, intervals: Intervals) -> Floats:
        """The values on other intervals, averaged or repeated. NaN where any part is unknown."""
        return self._sample(self.values, intervals)

    def published_on(self, intervals: Intervals) -> Floats:
        """Like ``on``, but NaN where a gap was filled."""
        return np.where(self._sample(self.filled, intervals) == 0, self.on(intervals), np.nan)

    def for_settlement(self, intervals: Intervals) -> Floats:
        """Like ``on``, but money depends on these, so a gap is an error."""
        values = self.published_on(intervals)
        missing = intervals.starts[np.isnan(values)]
        if missing.size:
            raise InputError(
                f"{self.origin}: {missing.size} of the intervals to settle have no value, "
                f"from {format_utc(int(missing[0]))} to {format_utc(int(missing[-1]))}. "
                "Add the missing rows, or choose days without gaps."
            )
        return values

    def first_of(self, flags: Flags) -> tuple[float, str] | None:
        """For messages: the first value with a flag that was not filled in, and its time."""
        for row in np.flatnonzero(flags & ~self.filled)[:1].tolist():
            return self.values.item(row), format_utc(self.start + row * self.step_s)
        return None

    def _sample(self, source: Floats | Flags, intervals: Intervals) -> Floats:
        step_s = math.gcd(self.step_s, intervals.step_s)
        positions = (intervals.with_step(step_s).starts - self.start) // self.step_s
        first, beyond = positions.searchsorted((0, len(source)))
        sampled = np.full(len(positions), np.nan)
        sampled[first:beyond] = source.take(positions[first:beyond])
        if step_s == intervals.step_s:
            return sampled
        means: Floats = sampled.reshape(intervals.size, intervals.step_s // step_s).mean(axis=1)
        return means
