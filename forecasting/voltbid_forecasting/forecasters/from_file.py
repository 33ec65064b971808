"""The ``file`` forecaster: your own or a vendor's forecasts."""

import pkgutil
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import field_validator
from scipy.special import ndtri

from voltbid import (
    QUANTILE_LEVELS,
    Floats,
    Forecast,
    Forecaster,
    ForecastError,
    History,
    InputError,
    Intervals,
    Ints,
    Market,
    Settings,
    SitePath,
    View,
    format_utc,
)
from voltbid.data import DataSource, Table, like_placeholders, publication_times
from voltbid_forecasting.plugin import register_forecasters
from voltbid_forecasting.probabilistic import FEWEST_ERROR_DAYS, DensityForecaster, DensityOptions

_HOUR_S = 3600
_MINUTE_S = 60
_QUANTILE = re.compile(r"[qp][ _]?(\d\d?(?:\.\d+)?)\s*(?:[(\[].*)?", re.IGNORECASE)
_TARGET = re.compile(
    r"day_ahead|real_time|spread|(reserve|intraday|deployment|feature|output\w*):.+"
)
_NORMAL_SCORES = ndtri(QUANTILE_LEVELS)
# Quantiles say nothing of how intervals move together, so errors an hour apart are given this.
_HOURLY_CORRELATION = 0.85


class ForecastLayout(Settings):
    timezone: str | None = None
    """The clock of the times that give no offset."""
    day_first: bool | None = None
    """Whether 03/04/2024 is in April, if the file does not show it."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, if the file does not show it."""


class Rows(NamedTuple):
    """One file's forecasts of one target."""

    place: str
    lines: Ints
    published: Ints
    starts: Ints
    ends: Ints
    levels: Floats
    values: Floats
    """The mean, then a column for each of ``levels``. NaN where the file gives none."""


class Published(NamedTuple):
    """A column for each interval, NaN where nothing had been published."""

    mean: Floats
    quantiles: Floats


def read_forecasts(table: Table, layout: ForecastLayout, market: Market) -> dict[str, Rows]:
    published = _times(table, layout, "published_at", "published", "publication_time", "issued_at")
    starts = _times(table, layout, "interval_start", "start")
    has_ends = _find_time(table, ("interval_end", "end"))
    ends = _times(table, layout, "interval_end", "end") if has_ends else None
    levels, values = _values(table, layout)
    targets = np.array(_targets(table, market))
    found = {}
    for target in dict.fromkeys(targets.tolist()):
        mine = targets == target
        # An hour, unless the starts lie closer together.
        step_s = np.gcd.reduce(starts[mine] - starts[mine][0], initial=_HOUR_S)
        mine &= ~np.isnan(values).all(axis=1)
        times = published[mine], starts[mine], (starts + step_s if ends is None else ends)[mine]
        rows = found[target] = Rows(table.place, table.lines[mine], *times, levels, values[mine])
        if (bad := (rows.starts % _MINUTE_S > 0) | (rows.ends <= rows.starts)).any():
            raise InputError(
                f"{rows.place}, line {rows.lines[bad][0]}: an interval must start on a whole "
                "minute, and end after it starts. Correct the row."
            )
    return found


def latest_published(files: Sequence[Rows], intervals: Intervals, at: int) -> Published:
    """The newest forecast of each minute that existed at ``at``, averaged over each interval."""
    usable = [
        np.flatnonzero(
            (f.starts < intervals.end) & (f.ends > intervals.start) & (f.published <= at)
        )
        for f in files
    ]
    source = np.repeat(np.arange(len(files)), list(map(len, usable)))
    times = [
        (n, f.published[n], f.starts[n], f.ends[n]) for f, n in zip(files, usable, strict=True)
    ]
    numbers, published, *edges = np.hstack([np.zeros((4, 0), dtype=np.int64), *times])
    edges_s = np.clip(edges, *intervals.bounds) - intervals.start
    cells = intervals.with_step(int(np.gcd.reduce(edges_s.ravel(), initial=intervals.step_s)))
    first, beyond = edges_s // cells.step_s
    # An entry for each row and each cell that it covers, with a cell's newest last.
    row = np.repeat(np.arange(len(first)), beyond - first)
    cell = beyond[row] + np.arange(len(row)) - (beyond - first).cumsum()[row]
    order = np.lexsort((published[row], cell))
    row, cell = row[order], cell[order]

    @cache
    def values_of(n: int) -> Floats:
        return _completed(files[source[n]].values[numbers[n]], files[source[n]].levels)

    is_newest = np.diff(cell, append=-1) != 0
    for n in np.flatnonzero(~is_newest[:-1] & (np.diff(published[row]) == 0)).tolist():
        if not np.allclose(values_of(row[n]), values_of(later := row[n + 1]), equal_nan=True):
            rows = files[source[later]]
            raise InputError(
                f"{rows.place}, line {rows.lines[numbers[later]]}: "
                f"{format_utc(int(edges[0][later]))} has two different forecasts published at "
                f"{format_utc(int(published[later]))}. "
                "Remove the wrong row, or give each series its own target."
            )
    values = np.full((cells.size, 1 + len(QUANTILE_LEVELS)), np.nan)
    for n in np.flatnonzero(is_newest).tolist():
        values[cell[n]] = values_of(row[n])
    by_interval = values.reshape(intervals.size, -1, values.shape[1])
    # Rounding in a mean must not disturb a value that merely passes through.
    opening = by_interval[:, :1]
    means = (opening[:, 0] + (by_interval - opening).mean(axis=1)).T
    return Published(means[0], means[1:])


def _completed(row: Floats, levels: Floats) -> Floats:
    """The mean and every quantile. Between and beyond those given, they follow a normal curve."""
    given = ~np.isnan(row[1:])
    if given.sum() < 2:
        return np.append(row[0], np.full(len(QUANTILE_LEVELS), np.nan))
    scores, known = ndtri(levels[given]), row[1:][given]
    below = np.clip(np.searchsorted(scores, _NORMAL_SCORES) - 1, 0, len(scores) - 2)
    slopes = np.diff(known) / np.diff(scores)
    quantiles = known[below] + slopes[below] * (_NORMAL_SCORES - scores[below])
    return np.append(quantiles.mean() if np.isnan(row[0]) else row[0], quantiles)


def _find_time(table: Table, names: Sequence[str]) -> str | None:
    return table.find(*(name + zone for name in names for zone in ("_utc", "")))


def _times(table: Table, layout: ForecastLayout, *names: str) -> Ints:
    name = _find_time(table, names) or f"{names[0]}_utc"
    if names[0] == "published_at":
        return publication_times(table.column(name), layout.timezone, layout.day_first)
    return table.times(name, layout.timezone, layout.day_first)


def _targets(table: Table, market: Market) -> list[str]:
    if not table.find("target"):
        return ["day_ahead" if market.has_day_ahead_prices else "real_time"] * len(table)
    targets = table.texts("target")
    table.column("target").check(
        np.array([not _TARGET.fullmatch(target) for target in targets]),
        "Write day_ahead, real_time, spread or reserve:PRODUCT.",
        "is not a series",
    )
    reserves = [f"reserve:{name}" for name in market.products]
    table.column("target").check(
        np.array([target.startswith("reserve:") and target not in reserves for target in targets]),
        f"This market has {', '.join(reserves) or 'none'}.",
        "is not one of the market's reserves",
    )
    return targets


def _values(table: Table, layout: ForecastLayout) -> tuple[Floats, Floats]:
    matches = filter(None, map(_QUANTILE.fullmatch, table.names))
    names = dict(sorted((float(match[1]), match[0]) for match in matches if float(match[1])))
    if names and min(names) < 1:
        raise InputError(
            f"{table.place}: column {names[min(names)]} could be a fraction or a percentage. "
            "Name quantiles in percent, from q01 to q99."
        )
    mean = table.find("mean", "price", "forecast")
    if not mean and len(names) < 2:
        raise InputError(
            f"{table.place} has no forecast among {', '.join(table.names)}. "
            "Add a column named mean, or two or more quantiles such as q05 and q95."
        )
    means = table.numbers(mean, layout.decimal) if mean else np.full(len(table), np.nan)
    values = np.column_stack([means, *(table.numbers(n, layout.decimal) for n in names.values())])
    highest = np.fmax.accumulate(values[:, 1:], axis=1)
    alone = np.isnan(means) & ((~np.isnan(values)).sum(axis=1) == 1)
    for name, quantile, so_far in zip(names.values(), values.T[1:], highest.T, strict=True):
        check = table.column(name).check
        check(quantile < so_far, "Quantiles must rise with their level.", "is below a lower one")
        check(alone & ~np.isnan(quantile), "Add a mean or another quantile.", "stands alone")
    return np.array(list(names)) / 100, values


class FileOptions(ForecastLayout, DensityOptions):
    path: SitePath
    """A file, folder or glob of forecasts: CSV, workbook, Parquet or JSON."""
    other_targets: Literal["arima-copula", "ensemble", "lear", "recent-days"] = "lear"
    """The forecaster of any series that the files never mention."""

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str | None) -> str | None:
        if name is None or re.fullmatch(r"UTC[+-](0?\d|1[0-4])(:[0-5]\d)?", name):
            return name
        try:
            return ZoneInfo(name).key
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError("unknown time zone. Use a name such as America/Chicago.") from None


class FromFile(DensityForecaster):
    """Your own or a vendor's forecasts, each used only from the time it was published."""

    Options = FileOptions
    options: FileOptions
    fewest_point_days = 0

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._files: dict[tuple[Path, int, int], dict[str, Rows]] = {}
        self._news: dict[str, Ints] = {}
        self.reads_features = options.other_targets in ("lear", "ensemble")
        self._read_changes()

    def predict(self, history: History, day: date, target: str) -> Forecast:
        self._read_changes()
        if target not in self._news:
            return self._other.predict(history, day, target)
        published = self._published(history, day, target)
        if np.isnan(published.mean).any():
            raise ForecastError(
                f"{self.options.path} had published no forecast of the whole day in time"
            )
        self._refuse_misreads(published.mean, history, day, target)
        if np.isnan(published.quantiles).any():
            return replace(super().predict(history, day, target), mean=published.mean)
        intervals = self.clock.day_ahead_intervals(day)
        hours = np.arange(intervals.size) * intervals.step_hours
        correlation = _HOURLY_CORRELATION ** np.abs(hours[:, None] - hours)
        drawn = self.draw(published.quantiles, correlation, day, target)
        return Forecast(intervals, *published, *self.reduce(drawn))

    def has_view(self, target: str) -> bool:
        self._read_changes()
        return target in self._news

    def view(self, history: History, day: date, target: str) -> View:
        """The rows as they stand. They may be finer than day-ahead, and cover part of the day."""
        intervals = self.clock.day_ahead_intervals(day).with_step(history[target].step_s)
        mean, quantiles = latest_published(self._rows_of(target), intervals, history.at)
        if np.isnan(mean).all():
            raise ForecastError(f"{self.options.path} had published no forecast of the day")
        self._refuse_misreads(mean[~np.isnan(mean)], history, day, target)
        return View(intervals, mean, None if np.isnan(quantiles).all() else quantiles)

    def last_news(self, history: History, day: date, target: str) -> int:
        self._read_changes()
        times = self._news.get(target, np.zeros(0, dtype=np.int64))
        until = min(history.at, self.clock.day_ahead_intervals(day).end)
        return int(times[: times.searchsorted(until, "right")][-1:].sum())

    def point(self, history: History, day: date, target: str) -> Floats:
        intervals = self.clock.day_ahead_intervals(day)
        positions = (self.clock.slot_starts(day) - intervals.start) // intervals.step_s
        return self._published(history, day, target).mean[positions]

    def track_record(self, history: History, day: date, target: str) -> tuple[Floats, Floats]:
        points, outcomes = super().track_record(history, day, target)
        if len(points) >= FEWEST_ERROR_DAYS:
            return points, outcomes
        # Until the files have a record, their errors are taken to be those of "as yesterday".
        days = history.recent_days(target, day, 14)
        return days[:-1], days[1:]

    def _published(self, history: History, day: date, target: str) -> Published:
        intervals = self.clock.day_ahead_intervals(day)
        actual = history[target].on(intervals)
        forecast = latest_published(self._rows_of(target), intervals, history.at)
        if np.isnan(actual).any():
            return forecast
        return Published(actual, np.broadcast_to(actual, forecast.quantiles.shape))

    def _rows_of(self, target: str) -> list[Rows]:
        return [file[target] for file in self._files.values() if target in file]

    def _refuse_misreads(self, mean: Floats, history: History, day: date, target: str) -> None:
        sizes = np.abs(history[target].values[-500:])
        is_price = target in ("day_ahead", "real_time") and not np.isnan(sizes).all()
        is_small = is_price and np.abs(mean).max() < min(np.nanmedian(sizes) / 100, 1)
        if like_placeholders(mean, self.clock.rules.currency).any():
            check, problem = "placeholder", "holds a placeholder. Remove that row"
        elif is_small and np.ptp(mean):
            check, problem = "scale", "seems to be per kWh. Give it per MWh"
        else:
            return
        if check not in self.market.site.checks.silence:
            raise InputError(
                f"{self.options.path}: the {target} forecast for {day} {problem}. If it is right "
                f'as it stands, add "{check}" to silence under [checks]. [{check}]'
            )

    def _read_changes(self) -> None:
        """A running daemon meets new files and new rows."""
        stamps = []
        for path in DataSource(path=self.options.path).files():
            status = path.stat()
            stamps.append((path, status.st_mtime_ns, status.st_size))
        if stamps != list(self._files):
            self._files = {
                stamp: self._files.get(stamp)
                or read_forecasts(self.market.read_table(stamp[0]), self.options, self.market)
                for stamp in stamps
            }
            self._news = {
                target: np.unique(np.hstack([rows.published for rows in self._rows_of(target)]))
                for file in self._files.values()
                for target in file
            }
            self._past_points.clear()
            self.edition += 1

    @cached_property
    def _other(self) -> Forecaster:
        place = register_forecasters()[self.options.other_targets]
        kind: type[Forecaster] = pkgutil.resolve_name(place)
        return kind(self.market, kind.Options())
