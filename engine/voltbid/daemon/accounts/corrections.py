"""Finding the published values that have changed, and the settled days that rest on them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from voltbid.daemon.files.feed import CorrectedValue
from voltbid.daemon.state.codec import sha256
from voltbid.data.history import History
from voltbid.intervals import Intervals, format_utc

# No money follows from these, and forecasts change all the time.
_UNSETTLED = ("spread", "feature:", "output_forecast:")


def unrecorded(
    replaced: Iterable[CorrectedValue], recorded: Iterable[Sequence[Any]]
) -> list[CorrectedValue]:
    """Those that came while the daemon was stopped are found only in this way."""
    known = {(series, start, round(new, 6)) for series, start, _, new, *_ in recorded}
    return [
        each
        for each in replaced
        if not each.series.startswith(_UNSETTLED)
        and (each.series, each.interval_start, round(each.new, 6)) not in known
    ]


def corrections(before: History, after: History) -> Iterator[CorrectedValue]:
    """A gap that was filled, or a value that was removed, is no correction."""
    for name in (each for each in _settled_series(before) if each in after):
        series = before[name]
        grid = Intervals(series.start, series.end, series.step_s)
        old, new = series.published_on(grid), after[name].published_on(grid)
        for n in np.flatnonzero(np.abs(new - old) > 1e-9).tolist():
            yield CorrectedValue(name, grid.start + n * grid.step_s, old.item(n), new.item(n))


def describe(found: Sequence[CorrectedValue]) -> str:
    largest = max(found, key=lambda each: abs(each.new - each.old))
    more = f", the largest of {len(found):,} corrections" * (len(found) > 1)
    return (
        f"{largest.series} at {format_utc(largest.interval_start)} was corrected from "
        f"{largest.old:g} to {largest.new:g}{more}. The new values are in use."
    )


def day_inputs(history: History, day: date) -> dict[str, tuple[int, str]]:
    """For each series and for the outages, how many values the day has, and their digest."""
    intervals, inputs = history.clock.real_time_intervals(day), {}
    for name in _settled_series(history):
        values = history[name].published_on(intervals)
        known = values[~np.isnan(values)]
        inputs[name] = len(known), sha256((known.round(9) + 0.0).tobytes())[:16]
    outages = sorted(
        (each.resource, max(each.start, intervals.start), min(each.end, intervals.end), *each[4:])
        for each in history.outages
        if each.start < intervals.end and each.end > intervals.start
    )
    return inputs | {"outages": (0, sha256(repr(outages).encode())[:16])}


def changed_inputs(settled_on: Mapping[str, Any], history: History, day: date) -> list[str]:
    """Old price files may be cleared away, so a day with fewer values is left as it was."""
    return [
        name
        for name, (count, digest) in (day_inputs(history, day) if settled_on else {}).items()
        if name in settled_on and count >= settled_on[name][0] and digest != settled_on[name][1]
    ]


def _settled_series(history: History) -> list[str]:
    return [name for name in history.names() if not name.startswith(_UNSETTLED)]
