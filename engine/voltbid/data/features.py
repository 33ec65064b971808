"""Features: series whose entry, or whose own rows, say when each value was known."""

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.readers.reading import Reading
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.intervals import MINUTE_S, Intervals, format_utc

FEATURE = "feature:"


def revised_series(
    origin: str, days: Intervals, reading: Reading, values: Floats, known_at: Ints
) -> Series:
    """One column of rows that may repeat an interval. An empty cell revises nothing.

    Gaps stay open, since filling one would rest on values that are revised later.
    """
    rows = np.flatnonzero(~np.isnan(values))
    if not rows.size:
        raise InputError(f"{origin} holds no values. Check the file and its column.")
    edges_s = np.array([reading.starts[rows], reading.ends[rows]]) - days.start
    if (is_odd := (edges_s % MINUTE_S).any(axis=0)).any():
        raise InputError(
            f"{origin}: the row at {format_utc(int(reading.starts[rows[is_odd][0]]))} does not "
            "start and end on a whole minute. Correct its times."
        )
    step_s = int(np.gcd.reduce(edges_s.ravel(), initial=days.step_s))
    first, beyond = edges_s // step_s
    # An issue for each row and each interval that it covers, with an interval's newest last.
    rows = np.repeat(rows, beyond - first)
    positions = np.arange(len(rows)) + np.repeat(beyond - (beyond - first).cumsum(), beyond - first)
    order = np.lexsort((known_at[rows], positions))
    positions, issued_at, issued = positions[order], known_at[rows[order]], values[rows[order]]

    is_first = np.diff(positions, prepend=-1) > 0
    is_last = np.append(is_first[1:], True)
    latest = np.full(positions[-1] + 1, np.nan)
    latest[positions[is_last]] = issued[is_last]
    # The series reaches as far as any value has been published, even if earlier ones come later.
    reached_at = np.full(len(latest), np.iinfo(np.int64).max)
    reached_at[positions[is_first]] = issued_at[is_first]
    reached_at = np.minimum.accumulate(reached_at[::-1])[::-1].copy()

    replaced = np.where(is_first, np.nan, np.roll(issued, 1))
    is_change = (issued_at > reached_at[positions]) & (issued != replaced)
    revisions = np.column_stack([issued_at, positions, replaced])[is_change]
    revisions = revisions[np.argsort(revisions[:, 0], kind="stable")]
    filled = np.zeros(len(latest), dtype=bool)
    for array in (latest, reached_at, filled, revisions):
        array.flags.writeable = False
    return Series(origin, days.start, step_s, latest, reached_at, filled, revisions)
