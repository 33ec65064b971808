"""Building a site's History: which files it reads, and when each value became known."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Floats, Ints
from voltbid.data.features import FEATURE, feature_name, revised_series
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
    auctions = {a.price_series(p): a.name for a in clock.auctions.values() for p in a.products}
    interims = {stage.price_series: stage for stage in clock.rules.interims}
    for entry, reading in readings.items():
        for warning in reading.provenance.warnings:
            warn(warning)
        if entry.name == FEATURE:
            names = [name for name, (own, _) in features.items() if own is reading]
            series |= {n: _feature_series(entry, reading, features[n][1], clock) for n in names}
            if entry.publication == "gate":
                _warn_of_gaps(entry.source.path, [series[name] for name in names], warn)
            continue
        grid = _grid_for(entry, reading, clock)
        row_s = resolution_s(reading)
        is_real_time_price = entry.name in ("real_time", REAL_TIME_RESERVE)
        delay_s = clock.rules.real_time_delay_minutes * MINUTE_S * is_real_time_price
        runs = _dispatch_runs(grid, row_s, clock) if is_real_time_price else None
        contract_minutes = clock.rules.contract_minutes_on(clock.day_of(grid.end - 1))
        is_contract = entry.name == "day_ahead" and row_s == contract_minutes * MINUTE_S
        is_run = (
            entry.name == "real_time"
            and row_s / MINUTE_S == clock.rules.real_times[0].dispatch_minutes
        )
        is_as_published = row_s == grid.step_s or is_contract or is_run
        if entry.name in ("day_ahead", "real_time") and not is_as_published:
            warn(
                f"{entry.source.path}: {row_s / MINUTE_S:g}-minute prices are "
                f"{'averaged' if row_s < grid.step_s else 'repeated'} to fit the market's "
                f"{grid.step_s // MINUTE_S}-minute intervals."
                + (" Where dispatch is that fine, it follows each." if runs else "")
            )
        columns = _named_columns(entry, reading)
        for name, (origin, values) in columns.items():
            auction = auctions.get(name, DAY_AHEAD)
            own = grid.with_step(clock.auction_step_s(auction)) if name in auctions else grid
            if interim := interims.get(name):
                own = grid.with_step(interim.minutes * MINUTE_S)
                on_grid = onto_grid(reading.starts, reading.ends, values * entry.scale, own)
                late_s = clock.rules.real_time_delay_minutes * MINUTE_S
                series[name] = Series.build(origin, own, on_grid, _row_ends(reading, own) + late_s)
                continue
            if runs and name == "real_time":
                by_run = onto_grid(reading.starts, reading.ends, values * entry.scale, runs)
                known_at = _row_ends(reading, runs) + delay_s
                series[DISPATCH] = Series.build(origin, runs, by_run, known_at)
            elif runs:
                own = runs
            on_grid = onto_grid(reading.starts, reading.ends, values * entry.scale, own)
            if name.startswith((POWER_SERIES, ENERGY_SERIES)):
                _fill_with_no_limit(on_grid)
            series[name] = (
                Series.build(origin, own, on_grid, _row_ends(reading, own) + delay_s)
                if entry.publication == "interval end"
                else published_series(origin, clock, own, on_grid, entry.publication, auction)
            )
        # An intraday auction may sell only part of the day, and may be cancelled.
        if entry.name != "intraday:":
            _warn_of_gaps(entry.source.path, [series[name] for name in columns], warn)
    return series


def feature_names(readings: Mapping[Entry, Reading]) -> dict[str, tuple[Reading, str]]:
    """The reading and the column behind each feature's series."""
    found: dict[str, tuple[Reading, str]] = {}
    for entry, reading in readings.items():
        for column in reading.columns if entry.name == FEATURE else ():
            found[feature_name(column, found)] = reading, column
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
    return History(
        clock,
        {
            name: Series.build(real_time.origin, grid, values, known_at)
            for name, values in derived.items()
        }
        | dict(series),
    )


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


def _dispatch_runs(grid: Intervals, row_s: int, clock: MarketClock) -> Intervals | None:
    """The grid of the dispatch runs, if its last day has them and a file has a price for each."""
    stage = clock.rules.real_time_on(clock.day_of(grid.end - 1))
    run_s = (stage.dispatch_minutes or 0) * MINUTE_S
    is_finer = run_s and not grid.step_s % run_s and max(row_s, run_s) < grid.step_s
    return grid.with_step(run_s) if is_finer else None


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


def _named_columns(entry: Entry, reading: Reading) -> dict[str, tuple[str, Floats]]:
    path, columns = entry.source.path, reading.columns
    if entry.content == "all columns":
        return {entry.name + name: (f"{path} ({name})", v) for name, v in columns.items()}
    if len(columns) > 1:
        raise InputError(f"{path} has several value columns: {', '.join(columns)}. Give one.")
    return {entry.name: (str(path), next(iter(columns.values())))}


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
        f"{count:,} missing values {treatment}"
        for count, treatment in (
            (short, "in short gaps are interpolated for training, never for settlement"),
            (long, "in long gaps are left out of training"),
        )
        if count
    ]
    if treatments:
        across = f", {len(columns)} columns" * (len(columns) > 1)
        warn(f"{origin}{across}: {'; '.join(treatments)} (first: {format_utc(min(firsts))}).")
