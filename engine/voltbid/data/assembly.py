"""Building a site's History: which files it reads, and when each value became known."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.features import FEATURE, revised_series
from voltbid.data.history import DISPATCH, REAL_TIME_RESERVE, History
from voltbid.data.outages import ENERGY_SERIES, POWER_SERIES, UNLIMITED
from voltbid.data.readers.joining import onto_grid
from voltbid.data.readers.loading import read_source
from voltbid.data.readers.reading import Content, PriceReader, Reading
from voltbid.data.series import Series
from voltbid.errors import InputError
from voltbid.intervals import MINUTE_S, Intervals, format_utc
from voltbid.market.clock import MarketClock, days_between
from voltbid.market.stages import DAY_AHEAD
from voltbid.site.data_source import DataSource, FeatureSource
from voltbid.site.model import Site

Publication: TypeAlias = Literal[
    "always", "gate", "results", "interval start", "interval end", "stated"
]


class Entry(NamedTuple):
    """One data entry of a site. A name that ends in a colon gives a series for each column."""

    name: str
    """The name of the series in ``History``."""
    source: DataSource
    """The files, and how to read them."""
    publication: Publication
    """When each value counts as known."""
    scale: float = 1.0
    """A factor on every value."""

    @property
    def content(self) -> Content:
        """Whether the entry needs a file's price, one other column, or all of its columns."""
        if self.name.endswith(":") and self.name.count(":") == 1:
            return "all columns"
        return "price" if self.name in ("day_ahead", "real_time") else "one column"


def data_entries(site: Site, location: str | None) -> Iterator[Entry]:
    data = site.data
    wanted: list[tuple[str, DataSource | None, Publication]] = [
        ("day_ahead", data.day_ahead_prices, "results"),
        ("real_time", data.real_time_prices, "interval end"),
        ("reserve:", data.reserve_prices, "results"),
        (REAL_TIME_RESERVE, data.real_time_reserve_prices, "interval end"),
        ("intraday:", data.intraday_prices, "results"),
        ("deployment:", data.reserve_deployment, "interval end"),
        (FEATURE, data.day_ahead_features, "gate"),
        *((FEATURE, source, "stated") for source in data.features or ()),
    ]
    for name, source, publication in wanted:
        if source:
            located = source.model_copy(update={"location": source.location or location})
            yield Entry(name, located, publication)
    for metered in (*site.renewable, *site.load):
        yield Entry(f"output:{metered.name}", metered.output, "interval end", metered.scale)
        if metered.forecast:
            scale = metered.forecast_scale or metered.scale
            yield Entry(f"output_forecast:{metered.name}", metered.forecast, "gate", scale)
    for storage in site.storage:
        if storage.auxiliary_series:
            yield Entry(f"auxiliary:{storage.name}", storage.auxiliary_series, "interval end")
    for fee in site.fee:
        if fee.series:
            yield Entry(f"fee:{fee.name}", fee.series, "always")
    for table in site.availability:
        for prefix, source in ((POWER_SERIES, table.power_mw), (ENERGY_SERIES, table.energy_mwh)):
            if source:
                yield Entry(
                    prefix + table.resource, source, "interval start" if table.forced else "always"
                )


def read_entries(entries: Iterable[Entry], readers: list[PriceReader]) -> dict[Entry, Reading]:
    return {entry: read_source(entry.source, readers, entry.content) for entry in entries}


def build_series(
    readings: Mapping[Entry, Reading], clock: MarketClock, warn: Callable[[str], None]
) -> dict[str, Series]:
    series: dict[str, Series] = {}
    features = feature_names(readings)
    for entry, reading in readings.items():
        for warning in reading.provenance.warnings:
            warn(warning)
        if entry.name == FEATURE:
            columns = {name: column for name, (own, column) in features.items() if own is reading}
            built = {n: _feature_series(entry, reading, c, clock) for n, c in columns.items()}
        else:
            built = dict(_series_of(entry, reading, clock))
            _warn_of_resolution(entry, reading, clock, DISPATCH in built, warn)
        # An intraday auction may sell only part of the day, and may be cancelled.
        if entry.name != "intraday:" and entry.publication != "stated":
            _warn_of_gaps(entry.source.path, [built[n] for n in built if n != DISPATCH], warn)
        series |= built
    return series


def _series_of(entry: Entry, reading: Reading, clock: MarketClock) -> Iterator[tuple[str, Series]]:
    rules, path, grid = clock.rules, entry.source.path, _grid_for(entry, reading, clock)
    if entry.content != "all columns" and len(reading.columns) > 1:
        raise InputError(
            f"{path} has several value columns: {', '.join(reading.columns)}. Give one."
        )
    auctions = {a.price_series(p): a.name for a in clock.auctions.values() for p in a.products}
    steps_s = {name: clock.auction_step_s(auction) for name, auction in auctions.items()}
    interims_s = {stage.price_series: stage.minutes * MINUTE_S for stage in rules.interims}
    is_real_time = entry.name in ("real_time", REAL_TIME_RESERVE)
    run_s = (rules.real_time_on(clock.day_of(grid.end - 1)).dispatch_minutes or 0) * MINUTE_S
    # Prices follow the dispatch runs, if the last day has them and the file has one for each.
    by_run = run_s and not grid.step_s % run_s and max(resolution_s(reading), run_s) < grid.step_s
    for column, values in reading.columns.items():
        name, origin = entry.name, str(path)
        if entry.content == "all columns":
            name, origin = name + column, f"{path} ({column})"
        wanted_s = {name: (steps_s | interims_s).get(name, grid.step_s)}
        if is_real_time and by_run:
            wanted_s = {DISPATCH: run_s} | wanted_s if name == "real_time" else {name: run_s}
        for key, step_s in wanted_s.items():
            own = grid.with_step(step_s)
            on_grid = onto_grid(reading.starts, reading.ends, values * entry.scale, own)
            if name.startswith((POWER_SERIES, ENERGY_SERIES)):
                _fill_with_no_limit(on_grid)
            if entry.publication == "interval end" or name in interims_s:
                delay_s = (
                    rules.real_time_delay_minutes * MINUTE_S * (is_real_time or name in interims_s)
                )
                yield key, Series.build(origin, own, on_grid, _row_ends(reading, own) + delay_s)
            else:
                auction = auctions.get(name, DAY_AHEAD)
                yield key, published_series(origin, clock, own, on_grid, entry.publication, auction)


def _warn_of_resolution(
    entry: Entry, reading: Reading, clock: MarketClock, by_run: bool, warn: Callable[[str], None]
) -> None:
    grid, minutes = _grid_for(entry, reading, clock), resolution_s(reading) / MINUTE_S
    own = grid.step_s // MINUTE_S
    published = {
        "day_ahead": clock.rules.contract_minutes_on(clock.day_of(grid.end - 1)),
        "real_time": clock.rules.real_times[0].dispatch_minutes,
    }
    if minutes not in (own, published.get(entry.name, minutes)):
        warn(
            f"{entry.source.path}: {minutes:g}-minute prices are "
            f"{'averaged' if minutes < own else 'repeated'} to fit the market's {own}-minute "
            "intervals." + " Where dispatch is that fine, it follows each." * by_run
        )


def feature_names(readings: Mapping[Entry, Reading]) -> dict[str, tuple[Reading, str]]:
    """The reading and the column behind each feature's series."""
    found: dict[str, tuple[Reading, str]] = {}
    for entry, reading in readings.items():
        for column in reading.columns if entry.name == FEATURE else ():
            # Two entries may share a column's name, as a forecast and its outcome often do.
            names = (FEATURE + column + f"_{number}" * (number > 1) for number in count(1))
            found[next(name for name in names if name not in found)] = reading, column
    return found


def _feature_series(entry: Entry, reading: Reading, column: str, clock: MarketClock) -> Series:
    source, values = entry.source, reading.columns[column]
    origin, days = f"{source.path} ({column})", _grid_for(entry, reading, clock)
    delay = source.delay_minutes if isinstance(source, FeatureSource) else None
    if reading.published is not None:
        if (delay := delay or 0) < 0:
            raise InputError(
                f"{source.path}: no value is known before its published_at_utc. Remove the "
                "negative delay_minutes."
            )
        return revised_series(origin, days, reading, values, reading.published + delay * MINUTE_S)
    if delay is not None:
        return revised_series(origin, days, reading, values, reading.ends + delay * MINUTE_S)
    if entry.publication != "gate":
        raise InputError(
            f"{source.path} does not say when its values were known. Add a column "
            "published_at_utc, or give its entry delay_minutes, counted from the end of each "
            "interval. If the day-ahead gate knew them, give it as day_ahead_features."
        )
    on_grid = onto_grid(reading.starts, reading.ends, values, days)
    return published_series(origin, clock, days, on_grid, "gate")


def build_history(series: Mapping[str, Series], clock: MarketClock) -> History:
    """Add the derived series. Without real-time prices, deviations settle at day-ahead ones."""
    if (day_ahead := series.get("day_ahead")) is None:
        return History(clock, series)
    real_time = series.get("real_time", day_ahead)
    grid = Intervals(real_time.start, real_time.end, clock.real_time_step_s)
    real_time_prices = real_time.published_on(grid)
    rows = (grid.starts - real_time.start) // real_time.step_s
    known_at = np.maximum(grid.starts + grid.step_s, real_time.known_at[rows])
    derived = {
        "real_time": real_time_prices,
        "spread": real_time_prices - day_ahead.published_on(grid),
    }
    built = {name: Series.build(real_time.origin, grid, v, known_at) for name, v in derived.items()}
    return History(clock, built | dict(series))


def published_series(
    origin: str,
    clock: MarketClock,
    grid: Intervals,
    values: Floats,
    publication: Publication,
    auction: str = DAY_AHEAD,
) -> Series:
    """Build a series that knows when each of its values became known.

    Args:
        origin: Where the values came from, for messages.
        clock: The market's clock.
        grid: The intervals that the values are for.
        values: One for each interval. NaN is a missing value.
        publication: A value is known ``always``, at its day's ``gate`` or ``results``, or at its
            ``interval start`` or ``interval end``.
        auction: The auction whose gate or results are meant.
    """
    if publication == "interval end":
        return Series.build(origin, grid, values, grid.starts + grid.step_s)
    if publication in ("always", "interval start"):
        return Series.build(origin, grid, values, grid.starts * (publication != "always"))
    days = days_between(clock.day_of(grid.start), clock.day_of(grid.end - 1))
    times = [
        clock.results_time(day, auction)
        if publication == "results"
        else clock.auction_gate(auction, day).at
        for day in days
    ]
    day_index = np.searchsorted([clock.day_start(day) for day in days], grid.starts, "right") - 1
    return Series.build(origin, grid, values, np.array(times, dtype=np.int64)[day_index])


def resolution_s(reading: Reading) -> int:
    """The usual length of the latest rows."""
    return int(np.quantile((reading.ends - reading.starts)[-24:], 0.5, method="higher"))


def _fill_with_no_limit(values: Floats) -> None:
    """An availability file may list its derates alone."""
    if (present := np.flatnonzero(~np.isnan(values))).size:
        np.nan_to_num(values[: present[-1]], copy=False, nan=UNLIMITED)


def _row_ends(reading: Reading, grid: Intervals) -> Ints:
    """When each interval is known. The quarters of an hourly row wait for the hour's end."""
    ends = grid.starts + grid.step_s
    last_row = np.maximum(np.searchsorted(reading.starts, ends) - 1, 0)
    return np.maximum(ends, reading.ends[last_row])


def _grid_for(entry: Entry, reading: Reading, clock: MarketClock) -> Intervals:
    days = clock.day_of(int(reading.starts[0])), clock.day_of(int(reading.ends.max()) - 1)
    if entry.publication not in ("gate", "results", "stated"):
        return clock.real_time_intervals(*days)
    return clock.day_ahead_intervals(*days)


def _warn_of_gaps(origin: Path, columns: Sequence[Series], warn: Callable[[str], None]) -> None:
    """One warning for all the columns of a file."""
    short, long, firsts = 0, 0, []
    for series in columns:
        missing = np.isnan(series.values)
        if missing.all():
            raise InputError(f"{series.origin} holds no values. Check the file and its column.")
        missing[: np.argmin(missing)] = False
        short, long = short + series.filled.sum(), long + missing.sum()
        gaps = np.flatnonzero(missing | series.filled)
        firsts += (series.start + gaps[:1] * series.step_s).tolist()
    treatments = [
        f"{number:,} missing values {treatment}"
        for number, treatment in (
            (short, "in short gaps are interpolated for training, never for settlement"),
            (long, "in long gaps are left out of training"),
        )
        if number
    ]
    if treatments:
        across = f", {len(columns)} columns" * (len(columns) > 1)
        warn(f"{origin}{across}: {'; '.join(treatments)} (first: {format_utc(min(firsts))}).")
