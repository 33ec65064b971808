"""Finding a feature that is the answer: a copy of prices that comes before they do."""

from collections.abc import Iterator, Mapping

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.assembly import Entry, feature_names
from voltbid.data.history import History
from voltbid.data.readers.misreads import Misread, Part
from voltbid.data.readers.reading import Reading
from voltbid.data.series import Series
from voltbid.intervals import HOUR_S, Intervals
from voltbid.market.clock import days_between
from voltbid.tables.findings import DataFinding
from voltbid.tables.text import printable

_PRICES = ("day_ahead", "real_time", "intraday:", "reserve:")
# A copy's error, as a share of the price's change from one day to the next, by days of data. The
# best published forecasts have about a half. Over a few days, real features come nearer by chance.
_DAYS, _COPY_ERRORS = (3, 10, 14, 28), (0.03, 0.12, 0.2, 0.28)
# Close to delivery an honest forecast comes far nearer, so only an exact copy shows.
_LEAD_HOURS = (3, 12)
_LEAST_HOURS = 24 * _DAYS[0] - 1


def leaks(readings: Mapping[Entry, Reading], history: History) -> Iterator[Misread]:
    """Each feature that follows a price too closely, on any scale and at any shift in time."""
    read = tuple(entry.name for entry in readings if entry.name.startswith(_PRICES))
    prices = [name for name in history.names() if name.startswith(read)]
    prices += ["spread"] * ({"day_ahead", "real_time"} <= {*read})
    for feature, (reading, column) in feature_names(readings).items():
        for version in _versions(history, feature):
            matches = [(*_match(version, history[name]), name) for name in prices]
            # Prices resemble each other, so only the nearest says what was copied.
            misfit, hours, name = min(matches, default=(np.inf, 0, ""))
            if misfit < 1 and _is_foreseen(version, history[name], hours):
                moved = f", moved {abs(hours)} hours {'earlier' if hours > 0 else 'later'}"
                finding = DataFinding(
                    "identical",
                    reading.provenance.place,
                    f"the feature {printable(column)} is a copy of the series {name}"
                    f"{moved * bool(hours)}, so a strategy knows prices before they are published",
                    "Give only what was known at the time, or correct when it was published.",
                )
                yield Misread(finding, Part(reading, column, np.ones(len(reading.starts), bool)))
                break


def _versions(history: History, name: str) -> Iterator[Series]:
    """A feature's last values and, if it is revised, those at each gate and at delivery.

    In each, ``known_at`` is a time by which that very value was known, in no order.
    """
    feature, clock = history[name], history.clock
    known_at = feature.known_at.copy()
    np.maximum.at(known_at, *feature.revisions[:, [1, 0]].astype(np.int64).T)
    yield feature._replace(known_at=known_at)
    if len(feature.revisions):
        starts = _starts(feature)
        days = days_between(clock.day_of(feature.start), clock.day_of(feature.end))
        gates = np.array([clock.day_ahead_gate(day).at for day in days])
        day_index = np.searchsorted([clock.day_start(day) for day in days], starts, "right") - 1
        for instants in (gates[day_index], starts):
            yield feature._replace(values=feature.known_then(starts, instants), known_at=instants)


def _match(feature: Series, price: Series) -> tuple[float, int]:
    """The misfit, below 1 for a copy, and the hours that the feature runs ahead of the price."""
    start, end = max(feature.start, price.start), min(feature.end, price.end)
    if (size := (end - start) // HOUR_S) < _LEAST_HOURS:
        return np.inf, 0
    grid = Intervals(start, start + size * HOUR_S, HOUR_S)
    given = feature.published_on(grid)
    hours = _best_shift(given, price.published_on(grid))
    actual, day_before = (
        price.published_on(Intervals(grid.start + shift_s, grid.end + shift_s, HOUR_S))
        for shift_s in (hours * HOUR_S, (hours - 24) * HOUR_S)
    )
    known = ~np.isnan(given + actual)
    given, actual, change = given[known], actual[known], np.abs(actual - day_before)
    change = change[~np.isnan(change)]
    if len(given) < _LEAST_HOURS or not change.size:
        return np.inf, 0
    if not all((np.median(change), np.ptp(given), np.ptp(actual))):
        return np.inf, 0  # There is nothing to foresee, or nothing to foresee it with.
    # Rank for rank, which undoes any scale and cares nothing for spikes.
    order, levels = np.argsort(given, kind="stable"), np.sort(actual)
    error = min(np.median(np.abs(actual[order] - each)) for each in (levels, levels[::-1]))
    # Noise that is slight beside the spikes leaves them as plain as ever.
    unexplained = np.std(actual) * np.sqrt(max(1 - np.corrcoef(given, actual)[0, 1] ** 2, 0))
    swing = min(np.std(actual), np.sqrt(np.mean(change**2)))
    shares = error / np.median(change), 2 * unexplained / swing
    lead_hours = np.median(_starts(feature) - feature.known_at) / HOUR_S + max(hours, 0)
    errors = _COPY_ERRORS[0], np.interp(len(given) / 24, _DAYS, _COPY_ERRORS)
    return float(min(shares) / np.interp(lead_hours, _LEAD_HOURS, errors)), hours


def _best_shift(given: Floats, actual: Floats) -> int:
    """Where the two agree best on what the day before did not foretell."""
    size = 1 << (2 * len(given)).bit_length()
    first, second = (np.fft.rfft(_ranked_changes(each), size) for each in (given, actual))
    best = int(np.abs(np.fft.irfft(first.conj() * second, size)).argmax())
    return best if best < size // 2 else best - size


def _ranked_changes(values: Floats) -> Floats:
    changes = np.nan_to_num(values[24:] - values[:-24])
    ranks: Floats = np.sign(changes) * np.abs(changes).argsort().argsort()
    return ranks


def _starts(series: Series) -> Ints:
    return Intervals(series.start, series.end, series.step_s).starts


def _is_foreseen(feature: Series, price: Series, hours: int) -> bool:
    rows = (_starts(feature) + hours * HOUR_S - price.start) // price.step_s
    inside = (rows >= 0) & (rows < len(price.values)) & ~np.isnan(feature.values)
    # A gap or a change of the clocks delays a few prices.
    return bool(np.mean(price.known_at[rows[inside]] > feature.known_at[inside]) > 0.02)
